//! One cache's part of the disk, behind a lock of its own. It can outlast the cache, and precede it.
//!
//! What the rest of the tier needs to know of a store is published whenever that lock is released. The lock
//! may be taken under an index bucket's, and no I/O is done under it.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;

use super::codec::{checksum, derive};
use super::contents::Contents;
use super::filter::Filter;
use super::item::{Identity, Keeping};
use super::tenant::{Tenant, Usage};
use crate::policy::{Forecast, MissCost, Scorer, Tick};
use crate::store::{DiskStats, Generation, Partition, Sampler};
use crate::sync::{Mutex, MutexGuard, lock};

/// Memory is published in steps of this, so that most changes write nothing that stores share.
const STEP: usize = 1 << 10;

pub struct Store {
    pub identity: Identity,
    pub tenant: Arc<Tenant>,
    pub seed: u64,
    /// Watches keys from their eviction until they are next looked for.
    pub sampler: Arc<Sampler>,
    pub priority: AtomicU32,
    pub miss_cost: AtomicUsize,
    pub blocks: AtomicUsize,
    /// The bytes that have been evicted from memory since its tenant's clock was last moved.
    pub offered: AtomicUsize,
    /// Whether it is in the writer's list of those that have anything for it.
    pub is_listed: AtomicBool,
    /// Whether it has been written to since memory was last searched for entries to copy.
    pub has_new_entries: AtomicBool,
    /// Whether a copy has become stale since the close, and the manifest has yet to say so.
    pub is_outdated: AtomicBool,
    /// Where its cache's entries are in memory.
    pub source: std::sync::Mutex<(Weak<Generation>, Weak<Partition>)>,
    /// Unlike its other counts, it is not under the lock, which an entry that finds the queue full never takes.
    pub drops: AtomicU64,
    filter: ArcSwapOption<Filter>,
    state: Mutex<State>,
}

/// It has cache lines of its own, since every write of its cache reads the fields beside it.
#[repr(align(128))]
struct State {
    contents: Contents,
    /// Both as they were last published.
    usage: Usage<usize>,
    filter: Option<Arc<Filter>>,
}

impl Store {
    pub fn new(identity: Identity, tenant: &Arc<Tenant>, seed: u64, id: u64) -> Arc<Self> {
        Arc::new(Self {
            seed: checksum(checksum(seed, identity.tenant.as_bytes()), identity.cache.as_bytes()),
            state: Mutex::new(State {
                contents: Contents::new(id, identity.keeping == Keeping::Always),
                usage: Usage::default(),
                filter: None,
            }),
            identity,
            tenant: Arc::clone(tenant),
            sampler: Arc::default(),
            priority: 1.into(),
            miss_cost: MissCost::DEFAULT.0.into(),
            blocks: 0.into(),
            offered: 0.into(),
            is_listed: false.into(),
            has_new_entries: false.into(),
            is_outdated: false.into(),
            source: Default::default(),
            drops: 0.into(),
            filter: ArcSwapOption::empty(),
        })
    }

    pub fn lock(&self) -> Locked<'_> {
        Locked { store: self, state: lock(&self.state) }
    }

    /// `None` if the key has no copy. That is exact for a caller that holds the key's bucket lock.
    #[inline]
    pub fn lock_for(&self, fingerprint: u32) -> Option<Locked<'_>> {
        let may_have = self.filter.load().as_ref().is_some_and(|it| it.may_have(fingerprint));
        may_have.then(|| self.lock())
    }

    #[inline]
    pub fn fingerprint(&self, key: &[u8]) -> u32 {
        (checksum(self.seed, key) >> 32) as u32
    }

    /// What samples and ghosts go by. A wash knows only the fingerprint.
    #[inline]
    pub fn policy_hash(&self, fingerprint: u32) -> u64 {
        derive(self.seed, fingerprint.into())
    }

    pub fn scorer<'a>(&self, now: Tick, shared: &'a Forecast) -> Scorer<'a> {
        let (priority, miss_cost) =
            (self.priority.load(Relaxed), MissCost(self.miss_cost.load(Relaxed)));
        self.sampler.scorer(now, shared, (priority, miss_cost))
    }

    pub fn is_immutable(&self) -> bool {
        self.identity.keeping == Keeping::Always
    }

    pub fn stats(&self) -> DiskStats {
        let it = self.lock();
        let memory_bytes = it.index_bytes() + it.queued_bytes();
        DiskStats {
            bytes: it.log.disk_bytes,
            memory_bytes,
            entries: it.table.len(),
            drops: self.drops.load(Relaxed),
            ..it.counts
        }
    }

    /// To its tenant, since its cache has ended.
    pub fn hand_over_counts(&self) {
        let mut contents = self.lock();
        let drops = self.drops.swap(0, Relaxed);
        self.tenant.add_departed(DiskStats { drops, ..std::mem::take(&mut contents.counts) });
    }
}

pub struct Locked<'a> {
    store: &'a Store,
    state: MutexGuard<'a, State>,
}

impl Drop for Locked<'_> {
    #[inline]
    fn drop(&mut self) {
        let State { contents, usage: published, filter } = &mut *self.state;
        contents.filters.fit(&contents.table);
        if filter.as_ref().map(Arc::as_ptr) != contents.filters.current.as_ref().map(Arc::as_ptr) {
            filter.clone_from(&contents.filters.current);
            self.store.filter.store(filter.clone());
        }
        let [index, queued] =
            [contents.index_bytes(), contents.queued_bytes()].map(|it| it.next_multiple_of(STEP));
        let usage = Usage { disk: contents.log.disk_bytes, index, queued };
        if usage != *published || !contents.log.freed.is_empty() {
            self.store.blocks.store(contents.log.blocks().len(), Relaxed);
            self.store.tenant.publish(std::mem::replace(published, usage), usage);
            contents.log.freed.drain(..).for_each(|runs| self.store.tenant.totals.give_back(runs));
        }
    }
}

impl Deref for Locked<'_> {
    type Target = Contents;

    #[inline(always)]
    fn deref(&self) -> &Contents {
        &self.state.contents
    }
}

impl DerefMut for Locked<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Contents {
        &mut self.state.contents
    }
}
