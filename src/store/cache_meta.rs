//! What the washer knows about the cache that an entry came from.

use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use super::sampler::Sampler;
use crate::arena::ChargeGuard;
use crate::notify::Listener;
use crate::policy::{Lifetime, Scorer, Tick};

/// Shared by all generations of one cache. It keeps nothing in the pool alive, so blocks can own it.
pub struct CacheMeta {
    pub name: Box<str>,
    pub priority: AtomicU32,
    pub lifetime: Lifetime,
    pub listener: Option<Box<Listener>>,
    pub sampler: Arc<Sampler>,
    /// Its partition's.
    pub ended_groups: Arc<AtomicUsize>,
    pub evictions: AtomicU64,
    pub expiries: AtomicU64,
    pub rescued_bytes: AtomicU64,
    /// For the cache's bookkeeping. Its tenant owns that, and so does each generation that has entries.
    pub charge: Weak<ChargeGuard>,
}

impl CacheMeta {
    pub fn new(
        name: &str,
        priority: u32,
        lifetime: Lifetime,
        listener: Option<Box<Listener>>,
        (ended_groups, charge): (&Arc<AtomicUsize>, Weak<ChargeGuard>),
    ) -> Self {
        Self {
            name: name.into(),
            priority: AtomicU32::new(priority),
            lifetime,
            listener,
            sampler: Arc::default(),
            ended_groups: Arc::clone(ended_groups),
            evictions: AtomicU64::new(0),
            expiries: AtomicU64::new(0),
            rescued_bytes: AtomicU64::new(0),
            charge,
        }
    }

    pub fn scorer(&self, now: Tick, usual_size: f32) -> Scorer {
        let priority = self.priority.load(Relaxed) as f32;
        let (forecast, pulse) = self.sampler.forecast(now);
        Scorer { forecast, pulse, priority, now, usual_size }
    }
}
