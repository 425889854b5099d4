//! What the washer knows about the cache that an entry came from.

use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use super::lower::Lower;
use super::sampler::Sampler;
use crate::arena::ChargeGuard;
use crate::clock::TimeSum;
use crate::notify::Listener;
use crate::policy::{Forecast, Lifetime, MissCost, Scorer, Tick};

/// Shared by all generations of one cache. It keeps nothing in the pool alive, so blocks can own it.
pub struct CacheMeta {
    pub name: Box<str>,
    pub priority: AtomicU32,
    miss_cost: MissCost,
    pub lifetime: Lifetime,
    /// Whether its tenant's maximum is zero, so that it stores nothing.
    pub is_off: AtomicBool,
    pub listener: Option<Box<Listener>>,
    /// Set before anybody can use the cache, if it is on disk.
    pub lower: OnceLock<Box<dyn Lower>>,
    pub sampler: Arc<Sampler>,
    /// Its partition's.
    pub ended_groups: Arc<AtomicUsize>,
    pub evictions: AtomicU64,
    pub eviction_age: TimeSum,
    pub expiries: AtomicU64,
    pub rescued_bytes: AtomicU64,
    /// For the cache's bookkeeping. Its tenant owns that, and so does each generation that has entries.
    pub charge: Weak<ChargeGuard>,
}

impl CacheMeta {
    pub fn new(
        name: &str,
        (priority, miss_cost): (u32, MissCost),
        lifetime: Lifetime,
        listener: Option<Box<Listener>>,
        (ended_groups, charge): (&Arc<AtomicUsize>, Weak<ChargeGuard>),
    ) -> Self {
        Self {
            name: name.into(),
            priority: AtomicU32::new(priority),
            miss_cost,
            lifetime,
            is_off: false.into(),
            listener,
            lower: OnceLock::new(),
            sampler: Arc::default(),
            ended_groups: Arc::clone(ended_groups),
            evictions: AtomicU64::new(0),
            eviction_age: TimeSum::default(),
            expiries: AtomicU64::new(0),
            rescued_bytes: AtomicU64::new(0),
            charge,
        }
    }

    pub fn scorer<'a>(&self, now: Tick, shared: &'a Forecast) -> Scorer<'a> {
        self.sampler.scorer(now, shared, (self.priority.load(Relaxed), self.miss_cost))
    }

    /// For entries of a block that was opened so long ago.
    pub fn count_evictions(&self, evictions: u64, age: Duration) {
        if evictions > 0 {
            self.evictions.fetch_add(evictions, Relaxed);
            self.eviction_age.add(age, evictions);
        }
    }

    #[inline(always)]
    pub fn lower(&self) -> Option<&dyn Lower> {
        self.lower.get().map(|lower| &**lower)
    }

    /// Whether dropping it runs user code.
    pub fn has_code(&self) -> bool {
        self.listener.is_some() || self.lower().is_some_and(|it| it.decoder().is_some())
    }
}
