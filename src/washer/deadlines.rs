//! The time that washes go by, and which tenant has entries that expire next.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::shard::Shard;
use crate::clock::PoolTime;
use crate::profile::timed;
use crate::sync::{Mutex, lock};

pub struct Deadlines {
    /// The last reading of the pool's clock. That is user code, and other threads wait for a wash, so
    /// it is read before one begins.
    now: AtomicU64,
    /// Keeps a clock that inserts from being read again inside that insert.
    is_reading: AtomicBool,
    /// By time and id, and the first of those times.
    tenants: Mutex<BTreeMap<(u64, u64), Weak<Shard>>>,
    next: AtomicU64,
}

impl Deadlines {
    pub fn new() -> Self {
        Self {
            now: 0.into(),
            is_reading: false.into(),
            tenants: Mutex::default(),
            next: u64::MAX.into(),
        }
    }

    pub fn now(&self) -> u64 {
        self.now.load(Relaxed)
    }

    pub fn next(&self) -> Option<u64> {
        Some(self.next.load(Relaxed)).filter(|&next| next < u64::MAX)
    }

    /// Moves a tenant from one time to another, where `u64::MAX` is none. Returns whether it now comes
    /// first.
    pub fn list(&self, id: u64, shard: &Weak<Shard>, old: u64, new: u64) -> bool {
        let mut tenants = timed(lock(&self.tenants));
        tenants.remove(&(old, id));
        tenants.extend((new < u64::MAX).then(|| ((new, id), Weak::clone(shard))));
        let first = tenants.first_key_value().map_or(u64::MAX, |((due, _), _)| *due);
        first < self.next.swap(first, Relaxed)
    }

    /// Like [`Self::read`], unless that is under way already.
    pub fn refresh(&self, time: &PoolTime, most: usize) {
        if !time.is_users() {
            self.read(time, most);
        } else if !self.is_reading.swap(true, Relaxed) {
            self.read(time, most);
            self.is_reading.store(false, Relaxed);
        }
    }

    /// Reads the clock, and tells up to `most` tenants that are due. If it panics, its last reading stands.
    pub fn read(&self, time: &PoolTime, most: usize) {
        let reading = catch_unwind(AssertUnwindSafe(|| time.now())).map_err(std::mem::forget);
        let now = reading.map_or(0, |it| self.now.fetch_max(it, Relaxed).max(it));
        for shard in std::iter::from_fn(|| self.take_due(now)).take(most) {
            shard.upgrade().inspect(|shard| shard.note_due());
        }
    }

    fn take_due(&self, now: u64) -> Option<Weak<Shard>> {
        self.next().filter(|&next| next <= now)?;
        let mut tenants = timed(lock(&self.tenants));
        let shard = tenants.first_entry().filter(|it| it.key().0 <= now)?.remove();
        self.next.store(tenants.first_key_value().map_or(u64::MAX, |((due, _), _)| *due), Relaxed);
        Some(shard)
    }
}
