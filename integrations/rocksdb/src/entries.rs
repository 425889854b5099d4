//! One object cache of RocksDB's items, in memory and perhaps on disk.

use std::ptr;

use blockwash::{Error, Hint, ObjectCache, ObjectHandle, ObjectRef, Refused, Restart, Tenant};

use crate::ffi::Maker;
use crate::handle::Item;
use crate::key::{self, Key};
use crate::key_list::KeyList;

pub struct Entries {
    pub cache: ObjectCache<Key, Item>,
    keys: Option<KeyList>,
}

pub enum Fetched<'a> {
    Cached(ObjectRef<'a, Item>),
    /// It is from disk, and memory had no room for it.
    Refused(ObjectHandle<Item>),
}

impl Entries {
    pub fn new(
        tenant: &Tenant,
        name: &str,
        priority: u32,
        disk: Option<Restart>,
    ) -> Result<Self, Error> {
        let weigh =
            |key: &Key, item: &Item| weight(key, item).saturating_add(KeyList::bytes_for(key));
        let mut builder = tenant.object_cache_builder(name, weigh);
        if let Some(restart) = disk {
            // Only a lookup has what it takes to make an object.
            builder = builder.on_disk(restart, encode, |_| None);
        }
        let cache = builder.priority(priority).remove_on_drop().create()?;
        Ok(Self { cache, keys: Some(KeyList::default()) })
    }

    /// RocksDB never walks a row cache, so nothing would prune a list of its keys once it is idle.
    pub fn for_rows(tenant: &Tenant, name: &str) -> Result<Self, Error> {
        let cache = tenant.object_cache_builder(name, weight).remove_on_drop().create()?;
        Ok(Self { cache, keys: None })
    }

    pub fn insert(
        &self,
        key: &Key,
        item: Item,
        hint: Hint,
    ) -> Result<ObjectHandle<Item>, Refused<Item>> {
        self.cache.entry(key).hint(hint).insert_and_get(item).inspect(|_| self.list(key))
    }

    /// From memory, or else from disk.
    #[inline]
    pub fn fetch(&self, key: &Key, maker: Maker<'_>) -> Option<Fetched<'_>> {
        let mut is_new = false;
        let item = self.cache.entry(key).fetch_with(|record| {
            is_new = true;
            let (object, charge) = maker.make(record.strip_prefix(&key[..])?)?;
            Some((key.clone(), Item::new(object, charge)))
        })?;
        if is_new {
            self.list(key);
            if !self.cache.peek(key).is_some_and(|cached| ptr::eq(&*cached, &*item)) {
                return Some(Fetched::Refused(item.into()));
            }
        }
        Some(Fetched::Cached(item))
    }

    fn list(&self, key: &[u8]) {
        self.keys.iter().for_each(|keys| keys.add(key, |key| self.cache.contains(key)));
    }

    /// Those in memory. With a list, the cost goes by their number and not by the pool's size.
    pub fn items(&self) -> Box<dyn Iterator<Item = (Key, ObjectRef<'_, Item>)> + '_> {
        let Some(keys) = &self.keys else {
            return Box::new(self.cache.iter().map(|(key, item)| (Key::clone(&key), item)));
        };
        let keys = keys.iter(|key| self.cache.contains(key));
        Box::new(keys.filter_map(|key| self.cache.peek(&key).map(|item| (key, item))))
    }
}

fn weight(key: &Key, item: &Item) -> usize {
    item.charge().saturating_add(if key.spilled() { 3 * key.len() } else { 0 })
}

/// A record is a key, and what its object's helper saves.
fn encode(key: &Key, item: &Item, out: &mut Vec<u8>) {
    out.extend_from_slice(key);
    if !(key::is_in_file(key) && item.object.save(out)) {
        out.clear();
    }
}
