//! What a `rocksdb::Cache` does, in terms of two object caches and a ledger.

use std::ptr;
use std::sync::Arc;

use blockwash::{Error, Hint, ObjectCache, ObjectHandle, ObjectRef, Pool, Quota, Tenant};

use crate::ffi::{Helper, IfFull, Tier};
use crate::handle::{Handle, Hold, Item, Key};
use crate::ledger::{Account, Ledger};

/// Beside 1 for data blocks. A miss on an index or a filter reads and parses many times as much.
const METADATA_PRIORITY: u32 = 10;

pub struct Store {
    data: ObjectCache<Key, Item>,
    metadata: ObjectCache<Key, Item>,
    ledger: Arc<Ledger>,
    tenant: Tenant,
    /// Last, so that it is dropped after the caches.
    _deleters: WashOnDrop,
}

/// The pool drops objects in batches, but a `rocksdb::Cache` has to delete its own before it ends.
struct WashOnDrop(Pool);

impl Drop for WashOnDrop {
    fn drop(&mut self) {
        self.0.wash();
    }
}

impl Store {
    /// Takes the first names that are free in the tenant, so that a database keeps its names in
    /// metrics when it is opened again.
    pub fn new(tenant: &Tenant) -> Result<Self, Error> {
        let (mut prefix, mut number) = ("rocksdb".to_owned(), 1);
        loop {
            match Self::named(tenant, &prefix) {
                Err(Error::DuplicateCache { .. }) => number += 1,
                made => return made,
            }
            prefix = format!("rocksdb-{number}");
        }
    }

    fn named(tenant: &Tenant, prefix: &str) -> Result<Self, Error> {
        let weigh = |key: &Key, item: &Item| {
            item.charge.saturating_add(if key.spilled() { 2 * key.len() } else { 0 })
        };
        let cache = |kind, priority| {
            let builder = tenant.object_cache_builder(&format!("{prefix}.{kind}"), weigh);
            builder.priority(priority).remove_on_drop().create()
        };
        Ok(Self {
            data: cache("data", 1)?,
            metadata: cache("metadata", METADATA_PRIORITY)?,
            ledger: Ledger::new(tenant),
            tenant: tenant.clone(),
            _deleters: WashOnDrop(tenant.pool().clone()),
        })
    }

    pub fn has_tenant_of(&self, other: &Self) -> bool {
        self.tenant == other.tenant
    }

    fn cache(&self, tier: Tier) -> &ObjectCache<Key, Item> {
        match tier {
            Tier::Data => &self.data,
            Tier::Metadata => &self.metadata,
        }
    }

    pub fn items(&self) -> impl Iterator<Item = (ObjectRef<'_, Key>, ObjectRef<'_, Item>)> {
        self.data.iter().chain(self.metadata.iter())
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
        if item.object.is_null() {
            return self.standalone((key, item), if_full);
        }
        // Before the insert: of two racing inserts at different priorities, one has to stay.
        self.cache(tier.other()).remove(&key);
        let hold = match self.cache(tier).entry(&key).hint(hint).insert_and_get(item) {
            Ok(item) => Hold::Cached { item, tier },
            Err(refused) if if_full == IfFull::Refuse => {
                refused.into_handle().object.give_back();
                return None;
            }
            // An error would fail the user's read.
            Err(refused) => {
                let item = refused.into_handle();
                let _claim = self.ledger.claim(Account::Refused, item.charge);
                Hold::Refused { item, _claim }
            }
        };
        Some(Handle { key, hold })
    }

    /// Like [`insert`](Self::insert), but no lookup finds the item, and it ends with its handle.
    pub fn standalone(&self, (key, mut item): (Key, Item), if_full: IfFull) -> Option<Handle> {
        let Item { object, charge } = &mut item;
        let account =
            if object.is_null() { Account::Reserved(object.helper()) } else { Account::Standalone };
        let mut claim = self.ledger.claim(account, *charge);
        match (self.ledger.settle(), if_full) {
            (true, _) | (false, IfFull::Keep) => {}
            (false, IfFull::KeepUncharged) => (*charge, claim) = (0, self.ledger.claim(account, 0)),
            (false, IfFull::Refuse) => {
                object.give_back();
                return None;
            }
        }
        Some(Handle { key, hold: Hold::Standalone { item, _claim: claim } })
    }

    /// A lookup need not name the priority of the insert, so `likely` only says where to start.
    #[inline]
    pub fn lookup(&self, key: &[u8], likely: Tier) -> Option<Handle> {
        let get = |tier| Some(Hold::Cached { item: self.cache(tier).get(key)?.to_handle(), tier });
        // `contains` keeps each miss from being counted in both caches.
        let hold = get(likely)
            .or_else(|| self.cache(likely.other()).contains(key).then(|| get(likely.other()))?)?;
        Some(Handle { key: Key::from_slice(key), hold })
    }

    /// Takes the item out of its cache unless it has another handle, and returns whether it had
    /// none.
    pub fn erase_if_last(&self, handle: Handle) -> bool {
        let Hold::Cached { item, tier } = handle.hold else { return true };
        let last = ObjectHandle::count(&item) == 1;
        if last {
            // The key may have a newer item by now.
            self.cache(tier).remove_if(&handle.key, |current| ptr::eq(current, &*item));
        }
        last
    }

    pub fn erase(&self, key: &[u8]) {
        self.data.remove(key);
        self.metadata.remove(key);
    }

    pub fn clear(&self) {
        self.data.clear();
        self.metadata.clear();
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
        self.data.stats().bytes() + self.metadata.stats().bytes() + self.ledger.bytes()
    }

    pub fn pinned_usage(&self) -> usize {
        let handles = self.items().map(|(_, item)| item.to_handle());
        let held = handles.filter(|item| ObjectHandle::count(item) > 1);
        held.map(|item| item.charge).sum::<usize>() + self.ledger.bytes()
    }

    pub fn entries(&self) -> usize {
        self.data.stats().entries() + self.metadata.stats().entries()
    }
}
