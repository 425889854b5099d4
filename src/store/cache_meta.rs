//! What the washer knows about the cache that an entry came from.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::Partition;
use super::listener::Listener;
use super::sampler::Sampler;
use crate::policy::{Lifetime, Scorer, Tick};

/// Shared by all generations of one cache. It refers to nothing in the pool, so blocks can own it.
pub struct CacheMeta {
    pub name: Box<str>,
    pub priority: AtomicU32,
    pub lifetime: Lifetime,
    pub listener: Option<Listener>,
    pub sampler: Arc<Sampler>,
    /// Its partition's.
    pub ended_groups: Arc<AtomicUsize>,
    pub evictions: AtomicU64,
    pub expiries: AtomicU64,
    pub rescued_bytes: AtomicU64,
    pub listener_panics: AtomicU64,
}

impl CacheMeta {
    pub fn new(
        name: &str,
        priority: u32,
        lifetime: Lifetime,
        listener: Option<Listener>,
        partition: &Partition,
    ) -> Self {
        Self {
            name: name.into(),
            priority: AtomicU32::new(priority),
            lifetime,
            listener,
            sampler: Arc::default(),
            ended_groups: Arc::clone(&partition.ended_groups),
            evictions: AtomicU64::new(0),
            expiries: AtomicU64::new(0),
            rescued_bytes: AtomicU64::new(0),
            listener_panics: AtomicU64::new(0),
        }
    }

    pub fn scorer(&self, now: Tick, usual_size: f32) -> Scorer {
        let priority = self.priority.load(Relaxed) as f32;
        let (forecast, pulse) = self.sampler.forecast(now);
        Scorer { forecast, pulse, priority, now, usual_size }
    }
}
