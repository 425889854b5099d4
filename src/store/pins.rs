//! How much of a tenant's memory its handles hold.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::policy::{self, Quota};

/// The bytes of a tenant's blocks that have counted pins, and what its limit depends on.
pub struct Pins {
    pub bytes: AtomicUsize,
    min: AtomicUsize,
    max: AtomicUsize,
    /// Each tenant's equal part of what no minimum covers.
    unreserved: Arc<AtomicUsize>,
}

impl Pins {
    pub fn new(unreserved: &Arc<AtomicUsize>) -> Self {
        let zero = AtomicUsize::default;
        Self { bytes: zero(), min: zero(), max: zero(), unreserved: Arc::clone(unreserved) }
    }

    pub fn set_quota(&self, quota: Quota) {
        self.min.store(quota.min(), Relaxed);
        self.max.store(quota.max(), Relaxed);
    }

    pub fn limit(&self) -> usize {
        let quota = Quota::new(self.min.load(Relaxed), self.max.load(Relaxed));
        policy::pin_limit(quota, self.unreserved.load(Relaxed))
    }
}
