//! Whether the driver is answering, and so which requests are made that the cache can do without.
//!
//! A caller that has an old route gains nothing by waiting long for a better one. Its request has
//! a time limit, and while the driver is away only one such request is made at a time.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const SECOND: u64 = 1_000_000_000;
/// The limit is twice what the last request took, within these, so a slow driver is still heard.
const LIMITS: [u64; 2] = [SECOND, 16 * SECOND];
/// After a failure the driver is left alone for as long as that took, up to this.
const LONGEST_REST: u64 = 2 * SECOND;
const ANSWERING: u64 = u64::MAX;

/// Advice only. Threads race on it, and at worst ask once too often.
pub struct Outage {
    /// When the next optional request may be made, or `ANSWERING`.
    rest_until: AtomicU64,
    limit: AtomicU64,
}

impl Default for Outage {
    fn default() -> Self {
        Self { rest_until: AtomicU64::new(ANSWERING), limit: AtomicU64::new(LIMITS[0]) }
    }
}

impl Outage {
    /// The time limit of an optional request, if one may be made.
    pub fn admit(&self, now: u64) -> Option<u64> {
        let limit = self.limit.load(Relaxed);
        let probe = |until| (until <= now).then(|| now.saturating_add(limit));
        match self.rest_until.try_update(Relaxed, Relaxed, probe) {
            Ok(_) | Err(ANSWERING) => Some(limit),
            Err(_) => None,
        }
    }

    pub fn record(&self, is_answered: bool, took: u64, now: u64) {
        self.limit.store(took.saturating_mul(2).clamp(LIMITS[0], LIMITS[1]), Relaxed);
        let rest = now.saturating_add(took.min(LONGEST_REST));
        self.rest_until.store(if is_answered { ANSWERING } else { rest }, Relaxed);
    }
}
