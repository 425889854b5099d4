//! The end of a time to idle against a hit that puts it off, and a user's clock against itself.

use std::sync::Arc;
use std::time::Duration;

use loom_tests::sync::{AtomicU64, Ordering::Relaxed};
use loom_tests::{Clock, Pool, PoolTime, Quota, model, race};

use crate::pool::{LEN, get};
use crate::rig::{KEY, OLD};

/// Loom sees each reading.
#[derive(Default)]
struct Seconds(AtomicU64);

impl Clock for Seconds {
    fn now(&self) -> Duration {
        Duration::from_secs(self.0.load(Relaxed))
    }
}

#[test]
fn entry_that_was_found_expired_stays_so() {
    model(2, || {
        let clock = Arc::new(Seconds::default());
        let pool = Pool::builder(Pool::MIN_BUDGET).background_washer(false).clock(clock.clone());
        let tenant = pool.build().unwrap().add_tenant("t", Quota::new(0, Quota::NO_MAX)).unwrap();
        let builder = tenant.cache_builder("cache").time_to_idle(Duration::from_secs(10));
        let cache = builder.create().unwrap();
        cache.insert(&KEY, &[OLD; LEN]).unwrap();
        clock.0.store(9, Relaxed);
        let look_late = || {
            clock.0.store(10, Relaxed);
            cache.contains(&KEY)
        };
        let (_, was_there) = race(|| get(&cache), look_late);
        assert_eq!(cache.contains(&KEY), was_there);
    });
}

#[test]
fn clock_that_only_advances_gets_no_offset() {
    model(3, || {
        let clock = Arc::new(Seconds::default());
        let time = PoolTime::new(Some(Box::new(clock.clone())));
        race(|| time.now(), || (clock.0.store(10, Relaxed), time.now()));
        assert_eq!(time.now(), 10_000_000_000);
    });
}
