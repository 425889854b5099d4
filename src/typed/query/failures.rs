//! Lets those who waited for a computation tell that it failed.
//!
//! They get no result either if it may not be shared. But then each has to compute its own, whereas
//! after a failure one can do so for all.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU32;

/// Keys that share a count cost each other a wait, and no more.
const COUNTS: usize = 32;

/// The end of the load orders a count before its waiters' second look.
#[derive(Default)]
pub struct Failures {
    counts: [AtomicU32; COUNTS],
    hasher: RandomState,
}

impl Failures {
    /// It rises with each failure for `key`.
    pub fn count_of(&self, key: &[u8]) -> &AtomicU32 {
        &self.counts[self.hasher.hash_one(key) as usize % COUNTS]
    }
}
