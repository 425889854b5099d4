//! What the washer knows about the cache that an entry came from.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::Shelf;
use super::listener::Listener;
use super::study::Study;
use crate::policy::{Appraiser, Lifetime, Tick};

/// Shared by all scopes of one cache. It refers to nothing in the pool, so blocks can own it.
pub struct Source {
    pub name: Box<str>,
    pub priority: AtomicU32,
    pub lifetime: Lifetime,
    pub listener: Option<Listener>,
    pub study: Arc<Study>,
    /// Its shelf's.
    pub ended_groups: Arc<AtomicUsize>,
    pub evictions: AtomicU64,
    pub expiries: AtomicU64,
    pub rescued_bytes: AtomicU64,
    pub listener_panics: AtomicU64,
}

impl Source {
    pub fn new(
        name: &str,
        priority: u32,
        lifetime: Lifetime,
        listener: Option<Listener>,
        shelf: &Shelf,
    ) -> Self {
        Self {
            name: name.into(),
            priority: AtomicU32::new(priority),
            lifetime,
            listener,
            study: Arc::default(),
            ended_groups: Arc::clone(&shelf.ended_groups),
            evictions: AtomicU64::new(0),
            expiries: AtomicU64::new(0),
            rescued_bytes: AtomicU64::new(0),
            listener_panics: AtomicU64::new(0),
        }
    }

    pub fn appraiser(&self, now: Tick, usual_size: f32) -> Appraiser {
        let priority = self.priority.load(Relaxed) as f32;
        let (forecast, pulse) = self.study.forecast(now);
        Appraiser { forecast, pulse, priority, now, usual_size }
    }
}
