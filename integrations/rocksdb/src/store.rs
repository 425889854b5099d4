//! What a `rocksdb::Cache` does, in terms of a few object caches and a ledger.

use std::ptr;
use std::sync::{Arc, OnceLock};

use blockwash::{Error, Hint, ObjectHandle, ObjectRef, Quota, Restart, Tenant};

use crate::departed::Departed;
use crate::entries::{Entries, Fetched};
use crate::ffi::{self, Helper, IfFull, Maker, Tier};
use crate::handle::{Handle, Hold, Item};
use crate::key::{self, Key};
use crate::ledger::{Account, Ledger};

/// Beside 1 for data blocks. A miss on an index or a filter reads and parses many times as much.
const METADATA_PRIORITY: u32 = 10;

pub struct Store {
    data: Entries,
    /// A row cache has none.
    metadata: Option<Entries>,
    /// Made when the first blob comes, since most databases have none. If that fails they go with the data.
    blobs: OnceLock<Option<Entries>>,
    departed: Departed,
    ledger: Arc<Ledger>,
    tenant: Tenant,
    /// What the names of its caches start with.
    name: String,
    is_on_disk: bool,
    /// Last, so that it is dropped after the caches.
    _deleters: WashOnDrop,
}

/// The pool drops objects in batches, but a `rocksdb::Cache` has to delete its own before it ends.
struct WashOnDrop(Tenant);

impl Drop for WashOnDrop {
    fn drop(&mut self) {
        self.0.wash();
    }
}

impl Store {
    /// A cache of blocks and blobs.
    pub fn new(tenant: &Tenant, name: &str, wants_disk: bool) -> Result<Self, Error> {
        let is_on_disk = wants_disk && tenant.pool().recovery().is_some();
        // Another release may form its keys or save its blocks in another way.
        let restart = is_on_disk.then(|| Restart::immutable(ffi::rocksdb_release().to_string()));
        let entries = |kind, priority| {
            Entries::new(tenant, &format!("{name}.{kind}"), priority, restart.clone())
        };
        let (data, metadata) = (entries("data", 1)?, entries("metadata", METADATA_PRIORITY)?);
        Ok(Self::with(data, Some(metadata), name, is_on_disk))
    }

    /// A row cache. Its keys hold users' bytes, so it is kept apart from the blocks'.
    pub fn for_rows(tenant: &Tenant, name: &str) -> Result<Self, Error> {
        Ok(Self::with(Entries::for_rows(tenant, &format!("{name}.rows"))?, None, name, false))
    }

    fn with(data: Entries, metadata: Option<Entries>, name: &str, is_on_disk: bool) -> Self {
        let tenant = data.cache.tenant().clone();
        Self {
            data,
            metadata,
            blobs: OnceLock::new(),
            departed: Departed::default(),
            ledger: Ledger::new(&tenant),
            name: name.to_owned(),
            is_on_disk,
            _deleters: WashOnDrop(tenant.clone()),
            tenant,
        }
    }

    pub fn has_tenant_of(&self, other: &Self) -> bool {
        self.tenant == other.tenant
    }

    #[inline]
    fn entries_of(&self, tier: Tier) -> &Entries {
        let new_blobs = || {
            // A blob's key is of the session that reads it, so no later process could ask for it.
            let restart = self.is_on_disk.then(Restart::cold);
            Entries::new(&self.tenant, &format!("{}.blobs", self.name), 1, restart).ok()
        };
        let own = match tier {
            Tier::Data => None,
            Tier::Metadata => self.metadata.as_ref(),
            Tier::Blobs => self.blobs.get_or_init(new_blobs).as_ref(),
        };
        own.unwrap_or(&self.data)
    }

    fn tiers(&self) -> impl Iterator<Item = (Tier, &Entries)> {
        let metadata = self.metadata.iter().map(|it| (Tier::Metadata, it));
        let blobs = self.blobs.get().into_iter().flatten().map(|it| (Tier::Blobs, it));
        [(Tier::Data, &self.data)].into_iter().chain(metadata).chain(blobs)
    }

    fn tiers_beside<'a>(&'a self, own: &'a Entries) -> impl Iterator<Item = (Tier, &'a Entries)> {
        self.tiers().filter(move |(_, other)| !ptr::eq(*other, own))
    }

    pub fn items(&self) -> impl Iterator<Item = (Key, ObjectRef<'_, Item>)> {
        self.tiers().flat_map(|(_, entries)| entries.items())
    }

    /// The bytes that null objects reserve, for each helper.
    pub fn reservations(&self) -> impl Iterator<Item = (Helper, usize)> {
        self.ledger.reservations().into_iter()
    }

    /// `None` is a refusal, and the object has been given back.
    pub fn insert(
        &self,
        (key, item): (Key, Item),
        tier: Tier,
        hint: Hint,
        if_full: IfFull,
    ) -> Option<Handle> {
        if item.object.is_null() && key::is_for_reservation(&key) {
            return self.standalone((key, item), if_full);
        }
        let entries = self.entries_of(tier);
        // Before the insert: of two racing inserts at different priorities, one has to stay.
        self.erase_from(self.tiers_beside(entries), &key);
        let replaced = entries.cache.peek(&key).map(ObjectHandle::from);
        // One that nobody holds must not be kept from making room for its successor.
        let replaced = replaced.filter(|old| ObjectHandle::count(old) > 1);
        let inserted = entries.insert(&key, item, hint);
        replaced.into_iter().for_each(|old| self.departed.add(old));
        let hold = match inserted {
            Ok(item) => Hold::Cached { item, tier },
            Err(refused) if if_full == IfFull::Refuse => {
                refused.into_handle().object.give_back();
                return None;
            }
            // An error would fail the user's read.
            Err(refused) => self.refused(refused.into_handle()),
        };
        Some(Handle { key, hold })
    }

    fn refused(&self, item: ObjectHandle<Item>) -> Hold {
        Hold::Refused { _claim: self.ledger.claim(Account::Refused, item.charge()), item }
    }

    /// Like [`insert`](Self::insert), but no lookup finds the item, and it ends with its handle.
    pub fn standalone(&self, (key, mut item): (Key, Item), if_full: IfFull) -> Option<Handle> {
        let object = &item.object;
        let account =
            if object.is_null() { Account::Reserved(object.helper()) } else { Account::Standalone };
        let mut claim = self.ledger.claim(account, item.charge());
        match (self.ledger.settle(), if_full) {
            (true, _) | (false, IfFull::Keep) => {}
            (false, IfFull::KeepUncharged) => {
                (item, claim) = (Item::new(item.object, 0), self.ledger.claim(account, 0));
            }
            (false, IfFull::Refuse) => {
                object.give_back();
                return None;
            }
        }
        Some(Handle { key, hold: Hold::Standalone { item, _claim: claim } })
    }

    /// A lookup need not name the priority of the insert, so `likely` only says where to start. With a
    /// `maker` it looks on disk too.
    #[inline]
    pub fn lookup(&self, key: &[u8], likely: Tier, maker: Option<Maker<'_>>) -> Option<Handle> {
        let (key, entries) = (Key::from_slice(key), self.entries_of(likely));
        let found = match maker.filter(|_| self.is_on_disk) {
            Some(maker) => match entries.fetch(&key, maker) {
                Some(Fetched::Refused(item)) => {
                    return Some(Handle { hold: self.refused(item), key });
                }
                Some(Fetched::Cached(item)) => Some(item),
                None => None,
            },
            None => entries.cache.get(&key),
        };
        let (item, tier) = found.map(|item| (item, likely)).or_else(|| {
            // `contains` keeps each miss from being counted in every cache.
            let (tier, other) = self.tiers_beside(entries).find(|it| it.1.cache.contains(&key))?;
            Some((other.cache.get(&key)?, tier))
        })?;
        Some(Handle { hold: Hold::Cached { item: item.to_handle(), tier }, key })
    }

    /// Returns whether it was to erase the item, and that had no other handle.
    #[inline]
    pub fn release(&self, handle: Handle, erase_if_last: bool) -> bool {
        let Hold::Cached { item, tier } = handle.hold else { return erase_if_last };
        let has_departed = item.has_departed();
        let erases = erase_if_last && ObjectHandle::count(&item) == 1 + usize::from(has_departed);
        if has_departed {
            drop(item);
            self.departed.forget_released();
        } else if erases {
            // The key may have a newer item by now.
            self.entries_of(tier).cache.remove_if(&handle.key, |current| ptr::eq(current, &*item));
        }
        erases
    }

    pub fn erase(&self, key: &[u8]) {
        self.erase_from(self.tiers(), key);
    }

    fn erase_from<'a>(&self, tiers: impl Iterator<Item = (Tier, &'a Entries)>, key: &[u8]) {
        tiers.filter_map(|it| it.1.cache.take(key)).for_each(|old| self.departed.add(old));
    }

    /// Erases what is in memory and has no handle.
    pub fn erase_unheld(&self) {
        let unheld = self.items().filter(|(_, item)| !is_held(item));
        unheld.map(|(key, _)| key).for_each(|key| self.erase(&key));
    }

    pub fn capacity(&self) -> usize {
        self.tenant.quota().max().min(self.tenant.pool().budget())
    }

    /// Sets the tenant's maximum, as near to `capacity` as its minimum allows.
    pub fn set_capacity(&self, capacity: usize) {
        let quota = self.tenant.quota();
        // RocksDB takes no error here. A refusal changes nothing, as `capacity` then shows.
        let max = capacity.max(quota.min()).max(Quota::SMALLEST_MAX);
        _ = self.tenant.set_quota(quota.with_max(max));
    }

    pub fn usage(&self) -> usize {
        let cached: usize = self.tiers().map(|(_, it)| it.cache.stats().bytes()).sum();
        cached + self.uncached_usage()
    }

    pub fn pinned_usage(&self) -> usize {
        let held = self.items().filter(|(_, item)| is_held(item));
        held.map(|(_, item)| item.charge()).sum::<usize>() + self.uncached_usage()
    }

    fn uncached_usage(&self) -> usize {
        self.departed.bytes() + self.ledger.bytes()
    }

    pub fn entries(&self) -> usize {
        self.tiers().map(|(_, it)| it.cache.stats().entries()).sum()
    }
}

impl Drop for Store {
    /// Its pool may be closed later, and would then no longer find these blocks in memory.
    fn drop(&mut self) {
        let lasting = [&self.data].into_iter().chain(&self.metadata).filter(|_| self.is_on_disk);
        lasting.for_each(|entries| _ = entries.cache.move_to_disk(entries.items().map(|it| it.0)));
    }
}

fn is_held(item: &ObjectRef<'_, Item>) -> bool {
    ObjectHandle::count(&item.to_handle()) > 1
}
