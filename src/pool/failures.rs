//! Counting the loads of a key that fail in a row, from one flight to the next.
//!
//! A loader keeps its own count. Callers of `claim` come back and bring nothing with them, so the count
//! is also kept here until as many have come back as were waiting.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ahash::RandomState;

use crate::sync::{Mutex, lock};

/// Waiters need not come back, so all are forgotten at this many keys, or after so many calls without
/// another failure.
const MOST_KEYS: usize = 4096;
const MOST_CALLS: usize = 1 << 18;

#[derive(Default)]
pub struct FailureCounts {
    /// Spares claims the lock while nothing fails. A flight's own lock orders it for its waiters.
    has_any: AtomicBool,
    /// With the calls since the last failure.
    by_hash: Mutex<(HashMap<u64, FailureCount, RandomState>, usize)>,
}

#[derive(Default)]
struct FailureCount {
    failures: u32,
    returning: usize,
}

impl FailureCounts {
    /// A caller waits for no more loads than this, if they fail. Until then one caller takes over
    /// each time, since a passing fault must not cause a stampede.
    pub const MOST: u32 = 3;

    pub fn add(&self, hash: u64, failures: u32, waiters: usize) {
        if waiters > 0 && failures > 0 {
            let (by_hash, calls) = &mut *lock(&self.by_hash);
            *calls = 0;
            if by_hash.len() == MOST_KEYS {
                by_hash.clear();
            }
            let count = by_hash.entry(hash).or_default();
            count.failures = count.failures.max(failures.min(Self::MOST));
            count.returning += waiters;
            self.has_any.store(true, Relaxed);
        }
    }

    /// The failures that a caller who claims the key now is taken to have waited for.
    pub fn resume(&self, hash: u64) -> u32 {
        self.take(hash, 1)
    }

    pub fn clear(&self, hash: u64) {
        self.take(hash, usize::MAX);
    }

    fn take(&self, hash: u64, callers: usize) -> u32 {
        if !self.has_any.load(Relaxed) {
            return 0;
        }
        let (by_hash, calls) = &mut *lock(&self.by_hash);
        *calls += 1;
        if *calls > MOST_CALLS {
            by_hash.clear();
        }
        let FailureCount { failures, returning } = by_hash.remove(&hash).unwrap_or_default();
        if returning > callers {
            by_hash.insert(hash, FailureCount { failures, returning: returning - callers });
        }
        self.has_any.store(!by_hash.is_empty(), Relaxed);
        failures
    }
}
