//! One object cache of RocksDB's items, in memory and perhaps on disk.

use blockwash::{Error, Hint, ObjectCache, ObjectHandle, ObjectRef, Refused, Restart, Tenant};

use crate::ffi::Maker;
use crate::handle::Item;
use crate::key::{self, Key};
use crate::key_list::KeyList;

pub struct Entries {
    pub cache: ObjectCache<Key, Item>,
    keys: KeyList,
}

impl Entries {
    pub fn new(
        tenant: &Tenant,
        name: &str,
        priority: u32,
        disk: Option<Restart>,
    ) -> Result<Self, Error> {
        let weigh = |key: &Key, item: &Item| {
            let on_heap = if key.spilled() { 3 * key.len() } else { 0 };
            item.charge().saturating_add(on_heap + KeyList::bytes_for(key))
        };
        let mut builder = tenant.object_cache_builder(name, weigh);
        if let Some(restart) = disk {
            // Only a lookup has what it takes to make an object.
            builder = builder.on_disk(restart, encode, |_| None);
        }
        let cache = builder.priority(priority).remove_on_drop().create()?;
        Ok(Self { cache, keys: KeyList::default() })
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
    pub fn fetch(&self, key: &Key, maker: Maker<'_>) -> Option<ObjectRef<'_, Item>> {
        let mut is_new = false;
        let item = self.cache.entry(key).fetch_with(|record| {
            is_new = true;
            let (object, charge) = maker.make(record.strip_prefix(&key[..])?)?;
            Some((key.clone(), Item::new(object, charge)))
        })?;
        if is_new {
            self.list(key);
        }
        Some(item)
    }

    fn list(&self, key: &[u8]) {
        self.keys.add(key, |key| self.cache.contains(key));
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.keys.iter(|key| self.cache.contains(key))
    }

    /// Those in memory, at a cost that goes by their number.
    pub fn items(&self) -> impl Iterator<Item = (Key, ObjectRef<'_, Item>)> {
        self.keys().filter_map(|key| self.cache.peek(&key).map(|item| (key, item)))
    }
}

/// A record is a key, and what its object's helper saves.
fn encode(key: &Key, item: &Item, out: &mut Vec<u8>) {
    out.extend_from_slice(key);
    if !(key::is_in_file(key) && item.object.save(out)) {
        out.clear();
    }
}
