//! Paths that a cancelled or failed write may yet change.
//!
//! To forget one early would let stale bytes into the cache, so they are not cache entries. When
//! there are too many to list, every path is in doubt instead.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use object_store::path::Path;

/// How long a write whose outcome is unknown may still take effect. By default, object_store's
/// clients give up on a request after 30 seconds.
const DOUBT: Duration = Duration::from_secs(60);

/// How many paths are told apart for certain. The list holds up to twice as many, so that it is
/// seldom searched for those that have expired.
const MOST_PATHS: usize = 1500;

#[derive(Default)]
pub struct Doubts {
    hasher: RandomState,
    deadlines: Mutex<Deadlines>,
}

#[derive(Default)]
struct Deadlines {
    by_hash: HashMap<u64, Duration>,
    of_all: Duration,
    latest: Duration,
}

impl Doubts {
    pub fn add(&self, path: &Path, now: Duration) {
        let mut deadlines = self.lock(now);
        deadlines.latest = deadlines.latest.max(now.saturating_add(DOUBT));
        let Deadlines { by_hash, of_all, latest } = &mut *deadlines;
        by_hash.insert(self.hasher.hash_one(path), *latest);
        if by_hash.len() > 2 * MOST_PATHS {
            by_hash.retain(|_, deadline| now < *deadline);
            if by_hash.len() > MOST_PATHS {
                (*by_hash, *of_all) = (HashMap::new(), *latest);
            }
        }
    }

    pub fn contains(&self, path: &Path, now: Duration) -> bool {
        let deadlines = self.lock(now);
        let own = deadlines.by_hash.get(&self.hasher.hash_one(path));
        now < deadlines.of_all || own.is_some_and(|&deadline| now < deadline)
    }

    fn lock(&self, now: Duration) -> MutexGuard<'_, Deadlines> {
        let mut deadlines = self.deadlines.lock().unwrap_or_else(PoisonError::into_inner);
        if deadlines.latest <= now {
            deadlines.by_hash = HashMap::new();
        }
        deadlines
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn path(number: usize) -> Path {
        Path::from(number.to_string())
    }

    #[test]
    fn a_flood_loses_no_doubt_and_takes_bounded_memory() {
        let (doubts, count) = (Doubts::default(), 10 * MOST_PATHS);
        for number in 0..count {
            doubts.add(&path(number), Duration::ZERO);
            assert!(doubts.lock(Duration::ZERO).by_hash.len() <= 2 * MOST_PATHS);
        }
        assert!((0..count).all(|number| doubts.contains(&path(number), DOUBT / 2)));
        assert!((0..count).all(|number| !doubts.contains(&path(number), DOUBT)));
        assert_eq!(doubts.lock(DOUBT).by_hash.capacity(), 0);
    }

    #[test]
    fn a_trickle_never_puts_other_paths_in_doubt() {
        let doubts = Doubts::default();
        for number in 1..10 * MOST_PATHS {
            let now = Duration::from_millis(100) * number as u32;
            doubts.add(&path(number), now);
            assert!(doubts.contains(&path(number), now) && !doubts.contains(&path(0), now));
        }
    }
}
