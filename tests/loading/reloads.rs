//! Loads that replace a rejected value, and the remaining life that refreshing ahead goes by.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use blockwash::{LoadError, ManualClock, Pool};
use futures::FutureExt;
use futures::executor::block_on;

use crate::workload::*;
use crate::{lead, loaded, never};

const SECOND: Duration = Duration::from_secs(1);

fn is_new(value: &[u8]) -> bool {
    value == b"new"
}

/// Its key 1 has the value `old`.
fn outdated() -> Rows {
    let cache = lone_rows(4 * MIB);
    cache.insert(&1, b"old").unwrap();
    cache
}

#[test]
fn an_accepted_value_is_a_hit_and_a_rejected_or_missing_one_is_loaded() {
    let cache = outdated();
    assert_eq!(cache.entry(&1).get_or_reload(|_| true, never).unwrap(), b"old");
    for key in [1, 2] {
        assert_eq!(cache.entry(&key).get_or_reload(is_new, || loaded(b"new")).unwrap(), b"new");
        assert_eq!(cache.peek(&key).unwrap(), b"new");
    }
    // Its own loader's value is not judged.
    let own = cache.entry(&1).get_or_reload_async(|_| false, async { loaded(b"own") });
    assert_eq!(block_on(own).unwrap(), b"own");
    let stats = cache.stats();
    assert_eq!((stats.hits(), stats.misses(), stats.loads(), stats.entries()), (1, 3, 3, 2));
}

#[test]
fn callers_that_reject_share_one_load_while_others_get_the_old_value() {
    let cache = outdated();
    let objects = cache.tenant().object_cache::<u64, u64>("objects", |_, _| 0).unwrap();
    objects.insert(1, 0).unwrap();
    let reload_bytes = || {
        wait_until(|| cache.stats().waits() == 3);
        assert_eq!(cache.get_or_load(&1, never).unwrap(), b"old");
        loaded(b"new")
    };
    let reload_object = || {
        wait_until(|| objects.stats().waits() == 3);
        Ok::<_, ()>(*objects.get(&1).unwrap() + 1)
    };
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                assert_eq!(cache.entry(&1).get_or_reload(is_new, reload_bytes).unwrap(), b"new")
            });
            scope.spawn(|| {
                assert_eq!(objects.entry(&1).get_or_reload(|&it| it > 0, reload_object).unwrap(), 1)
            });
        }
    });
    assert_eq!((cache.stats().loads(), objects.stats().loads()), (1, 1));
    assert!(cache.get(&1).unwrap() == b"new" && objects.get(&1).unwrap() == 1);
}

#[test]
fn the_value_of_a_load_that_began_too_early_is_rejected_too() {
    let cache = lone_tenant(4 * MIB).cache("pages").unwrap();
    let early = lead(cache.entry(b"key"));
    let mut late = pin!(cache.entry(b"key").get_or_reload_async(is_new, async { loaded(b"new") }));
    assert!(late.as_mut().now_or_never().is_none());
    early.finish(b"old").unwrap();
    assert_eq!(block_on(late).unwrap(), b"new");
    assert_eq!(cache.get(b"key").unwrap(), b"new");
}

#[test]
fn the_old_value_stays_if_the_loader_fails_or_either_closure_panics() {
    let cache = outdated();
    let failed = cache.entry(&1).get_or_reload(is_new, || Err::<Vec<u8>, _>("down"));
    assert!(matches!(failed, Err(LoadError::Loader("down"))));
    assert!(catch_unwind(|| cache.entry(&1).get_or_reload(is_new, never).is_ok()).is_err());
    let calls = AtomicU64::new(0);
    let second_call_panics = |_: &[u8]| calls.fetch_add(1, Relaxed) > 0 && panic!("in accept");
    let reload = || cache.entry(&1).get_or_reload(second_call_panics, || loaded(b"new")).is_ok();
    assert!(catch_unwind(AssertUnwindSafe(reload)).is_err());
    assert_eq!(cache.get(&1).unwrap(), b"old");
    assert_eq!(cache.entry(&1).get_or_reload(is_new, || loaded(b"new")).unwrap(), b"new");
}

#[test]
fn the_old_value_goes_if_the_new_one_is_not_kept() {
    let (cache, huge) = (outdated(), vec![0; 5 * MIB]);
    assert_eq!(cache.entry(&1).get_or_reload(is_new, || loaded(&huge)).unwrap().len(), huge.len());
    cache.insert(&2, b"old").unwrap();
    cache.entry(&2).time_to_live(Duration::ZERO).get_or_reload(is_new, || loaded(b"new")).unwrap();
    assert_eq!(kept(&cache, 1..3), 0);

    let objects =
        cache.tenant().object_cache::<u64, usize>("objects", |_, &weight| weight).unwrap();
    (1..3).for_each(|key| objects.insert(key, 0).unwrap());
    let reload = |key, life, weight| {
        let loader = async move { Ok::<_, ()>(weight) };
        *block_on(objects.entry(&key).time_to_live(life).get_or_reload_async(|_| false, loader))
            .unwrap()
    };
    assert_eq!((reload(1, SECOND, 5 * MIB), reload(2, Duration::ZERO, 1)), (5 * MIB, 1));
    assert_eq!(objects.iter().count(), 0);
}

#[test]
fn a_write_during_a_reload_wins() {
    let cache = outdated();
    let overtaken = || (cache.insert(&1, b"newest").unwrap(), loaded(b"new")).1;
    assert_eq!(cache.entry(&1).get_or_reload(is_new, overtaken).unwrap(), b"new");
    assert_eq!(cache.get(&1).unwrap(), b"newest");
    let removed = || (cache.remove(&1), loaded(b"new")).1;
    cache.entry(&1).get_or_reload(is_new, removed).unwrap();
    assert!(!cache.contains(&1));
}

#[test]
fn no_caller_gets_a_version_older_than_it_asked_for() {
    let cache = lone_tenant(4 * MIB).typed_cache::<u64, u64>("versions").unwrap();
    let source = AtomicU64::new(0);
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for _ in 0..2000 {
                    let wanted = source.fetch_add(1, Relaxed) + 1;
                    let read =
                        || Ok::<_, ()>(source.load(Relaxed)).inspect(|_| thread::yield_now());
                    assert!(
                        *cache.entry(&1).get_or_reload(|&it| it >= wanted, read).unwrap() >= wanted
                    );
                    assert!(*cache.get(&1).unwrap() >= wanted);
                }
            });
        }
    });
}

#[test]
fn remaining_life_is_the_nearer_limit_and_asking_is_no_use() {
    let clock = ManualClock::new();
    let pool =
        Pool::builder(4 * MIB).background_washer(false).clock(clock.clone()).build().unwrap();
    let cache = rows(&pool, "acme", UNLIMITED);
    let builder = cache.tenant().object_cache_builder::<u64, ()>("idle", |_, _| 0);
    let idle = builder.time_to_idle(4 * SECOND).time_to_live(5 * SECOND).create().unwrap();
    cache.insert(&1, b"lasting").unwrap();
    cache.entry(&2).time_to_live(5 * SECOND).insert(b"brief").unwrap();
    idle.insert(1, ()).unwrap();
    let lives = || {
        let [absent, lasting, brief] = [0, 1, 2].map(|key| cache.entry(&key).remaining_life());
        assert_eq!((absent, lasting), (None, Some(Duration::MAX)));
        [brief, idle.entry(&1).remaining_life()].map(|life| life.map(|it| it.as_secs()))
    };
    clock.advance(3 * SECOND);
    assert_eq!([lives(), lives()], [[Some(2), Some(1)]; 2]);
    idle.get(&1).unwrap();
    assert_eq!(lives(), [Some(2); 2]);
    clock.advance(2 * SECOND);
    assert_eq!(lives(), [None; 2]);
    assert_eq!((cache.tenant().stats().hits(), cache.tenant().stats().misses()), (1, 0));
}
