//! The order of replies: an older one never replaces a newer one.
//!
//! Comparing with the cached entry is not enough, since that may be washed while a slow lookup is
//! under way. So each lookup keeps a copy of the entry that it began with, and is told of every
//! write until it ends.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use super::record::{Location, Placement, age};
use crate::Cache;
use crate::lsm::key::Key;
use crate::lsm::lock;
use crate::lsm::value::Value;

pub struct Store {
    /// It has no time to live of its own: an expired entry still tells which replies are older.
    pub cache: Cache<Key, [u64]>,
    time_to_live: Duration,
    /// Its lock is held for every write. With no time to live, listener or load on a partition's
    /// key, publishing and removing call no user code.
    lookups: Mutex<Lookups>,
}

#[derive(Default)]
struct Lookups {
    /// By partition and serial number, the lowest epoch that the reply may be cached with. `None`
    /// once it may not be cached at all.
    least_epochs: BTreeMap<(u64, u64), Option<u64>>,
    serial: u64,
}

impl Lookups {
    fn overtake(&mut self, partition: u64, least: Option<u64>) {
        for (_, own) in self.least_epochs.range_mut((partition, 0)..=(partition, u64::MAX)) {
            *own = own.zip(least).map(|(own, least)| own.max(least));
        }
    }
}

impl Store {
    pub fn new(cache: Cache<Key, [u64]>, time_to_live: Duration) -> Self {
        Self { cache, time_to_live, lookups: Mutex::default() }
    }

    #[inline]
    pub fn now(&self) -> Duration {
        self.cache.tenant().pool().now()
    }

    #[inline]
    pub fn get(&self, partition: u64) -> Option<Location<'_>> {
        let found = self.cache.entry(Key::of(&[partition])).get_if(|record| self.is_live(record));
        found.map(Value::Cached).map(Location)
    }

    /// Like `get`, but counts as neither hit nor miss.
    pub fn peek(&self, partition: u64) -> Option<Location<'_>> {
        self.live_or_expired(partition).filter(|found| self.is_live(&found.0))
    }

    /// Returns whether the reply was no older than what is cached.
    pub fn update(&self, partition: u64, reply: Placement) -> bool {
        self.write(partition, &reply.fetched_at(self.now()), None).is_some()
    }

    pub fn remove(&self, partition: u64) -> bool {
        let mut lookups = lock(&self.lookups);
        lookups.overtake(partition, None);
        self.cache.remove(Key::of(&[partition]))
    }

    pub fn begin_lookup(&self, partition: u64) -> Lookup<'_> {
        let began = self.now();
        let mut lookups = lock(&self.lookups);
        lookups.serial += 1;
        let id = (partition, lookups.serial);
        lookups.least_epochs.insert(id, Some(0));
        let before = self.live_or_expired(partition).map(|before| before.checked_again(began));
        Lookup { store: self, id, began, before }
    }

    #[inline]
    fn is_live(&self, record: &[u64]) -> bool {
        age(record, self.now()) < self.time_to_live
    }

    fn live_or_expired(&self, partition: u64) -> Option<Location<'_>> {
        self.cache.entry(Key::of(&[partition])).peek().map(Value::Cached).map(Location)
    }

    /// Caches `new` if there is room, and returns it. `None` if something newer is known.
    fn write(
        &self,
        partition: u64,
        new: &Location<'_>,
        lookup: Option<(u64, u64)>,
    ) -> Option<Location<'static>> {
        // Looking for room can cost the cached entry, which an older reply must not do.
        self.may_write(&lock(&self.lookups), partition, new, lookup)?;
        // Finding room may wash, and so call other caches' listeners.
        let room =
            self.cache.entry(Key::of(&[partition])).without_waiting().reserve(size_of_val(&*new.0));
        let mut lookups = lock(&self.lookups);
        let checked = self.may_write(&lookups, partition, new, lookup)?;
        // Of two replies with one epoch, the one that was overtaken is the older.
        lookups.overtake(partition, new.epoch().checked_add(1));
        let new = new.checked_again(checked);
        if let Ok(mut room) = room {
            room.copy_from_slice(bytemuck::cast_slice(&new.0));
            drop(room.publish());
        } else {
            self.cache.remove(Key::of(&[partition]));
        }
        Some(new)
    }

    /// The earliest time at which `new` may count as checked. `None` if something newer is known.
    fn may_write(
        &self,
        lookups: &Lookups,
        partition: u64,
        new: &Location<'_>,
        lookup: Option<(u64, u64)>,
    ) -> Option<Duration> {
        let least = lookup.map_or(Some(0), |id| lookups.least_epochs[&id])?;
        let (epoch, checked) = self.live_or_expired(partition).map_or((0, Duration::ZERO), |old| {
            (old.epoch(), old.checked_at() + Duration::from_nanos(1))
        });
        (new.epoch() >= least.max(epoch)).then_some(checked)
    }
}

/// A lookup that is under way.
pub struct Lookup<'a> {
    store: &'a Store,
    id: (u64, u64),
    began: Duration,
    before: Option<Location<'static>>,
}

impl<'a> Lookup<'a> {
    /// Returns the newest that is known of the partition and has not expired.
    pub fn finish(mut self, reply: Placement) -> Location<'a> {
        let (store, partition) = (self.store, self.id.0);
        let reply = reply.fetched_at(self.began);
        let best = match self.before.take().filter(|before| before.epoch() > reply.epoch()) {
            // The source lags. Noting that it was asked keeps everyone else from asking again.
            Some(before) if store.is_live(&before.0) => before,
            Some(_) => return store.peek(partition).unwrap_or(reply),
            None => reply,
        };
        (store.write(partition, &best, Some(self.id)))
            .or_else(|| store.peek(partition))
            .unwrap_or(best)
    }
}

impl Drop for Lookup<'_> {
    fn drop(&mut self) {
        lock(&self.store.lookups).least_epochs.remove(&self.id);
    }
}
