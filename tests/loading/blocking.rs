//! Loads on plain threads.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use blockwash::{LoadError, Pool, Quota};

use crate::workload::*;
use crate::{follow, lead, loaded, never};

const CALLERS: u64 = 8;

/// Lets a leader go on only when every caller has missed.
fn wait_for_all_callers(cache: &Rows) {
    wait_until(|| cache.stats().misses() >= CALLERS);
}

fn on_all_callers<T: Send>(call: impl Fn() -> T + Sync) -> Vec<thread::Result<T>> {
    thread::scope(|scope| {
        let callers: Vec<_> = (0..CALLERS).map(|_| scope.spawn(&call)).collect();
        callers.into_iter().map(|caller| caller.join()).collect()
    })
}

#[test]
fn a_loaded_value_is_cached_and_a_hit_runs_no_loader() {
    let cache = lone_rows(4 * MIB);
    assert_eq!(*cache.get_or_load(&1, || loaded(b"rows")).unwrap(), *b"rows");
    assert_eq!(*cache.get_or_load(&1, never).unwrap(), *b"rows");
    let stats = cache.stats();
    assert_eq!((stats.misses(), stats.hits(), stats.inserts()), (1, 1, 1));
}

#[test]
fn concurrent_misses_run_one_load() {
    let (cache, loads) = (lone_rows(4 * MIB), AtomicUsize::new(0));
    let load = || {
        loads.fetch_add(1, Relaxed);
        wait_for_all_callers(&cache);
        loaded(b"rows")
    };
    for got in on_all_callers(|| cache.get_or_load(&1, load).unwrap().to_vec()) {
        assert_eq!(got.unwrap(), b"rows");
    }
    assert_eq!(loads.into_inner(), 1);
}

#[test]
fn callers_that_race_over_many_keys_load_each_once() {
    let cache = lone_rows(16 * MIB);
    let loads: Vec<_> = (0..5000).map(|_| AtomicUsize::new(0)).collect();
    let start = Barrier::new(CALLERS as usize);
    let outcomes = on_all_callers(|| {
        start.wait();
        for (key, loads) in (0..).zip(&loads) {
            let got = cache.get_or_load(&key, || {
                loads.fetch_add(1, Relaxed);
                loaded(&value(key, 50))
            });
            assert_eq!(*got.unwrap(), *value(key, 50));
        }
    });
    assert!(outcomes.iter().all(Result::is_ok));
    assert!(loads.iter().all(|loads| loads.load(Relaxed) == 1));
}

#[test]
fn one_key_in_two_caches_or_tenants_is_two_loads() {
    let pool = threadless(4 * MIB);
    let (ours, theirs) = (rows(&pool, "ours", UNLIMITED), rows(&pool, "theirs", UNLIMITED));
    let sibling: Rows = ours.tenant().typed_cache("sibling").unwrap();
    let _stuck = lead(ours.entry(&1));
    assert_eq!(*lead(theirs.entry(&1)).finish(b"theirs").unwrap(), *b"theirs");
    assert_eq!(*lead(sibling.entry(&1)).finish(b"sibling").unwrap(), *b"sibling");
    assert!(!ours.contains(&1));
}

#[test]
fn a_loader_that_fails_or_panics_caches_nothing() {
    let cache = lone_rows(4 * MIB);
    let failed = cache.get_or_load(&1, || Err::<Vec<u8>, _>("disk"));
    assert_eq!(failed.unwrap_err(), LoadError::Loader("disk"));
    assert!(catch_unwind(AssertUnwindSafe(|| cache.get_or_load(&1, never).is_ok())).is_err());
    let half_done = cache.entry(&1).get_or_fill(4, |room| {
        room[..2].copy_from_slice(b"ro");
        Err("disk")
    });
    assert_eq!(half_done.unwrap_err(), LoadError::Loader("disk"));
    assert!(!cache.contains(&1));
    assert_eq!(*cache.get_or_load(&1, || loaded(b"rows")).unwrap(), *b"rows");
}

#[test]
fn one_waiter_takes_over_from_a_leader_that_fails_and_from_one_that_panics() {
    let (cache, loads) = (lone_rows(4 * MIB), AtomicUsize::new(0));
    let load = || {
        wait_for_all_callers(&cache);
        match loads.fetch_add(1, Relaxed) {
            0 => Err("disk"),
            1 => panic!("a bug in the loader"),
            _ => Ok(b"rows".to_vec()),
        }
    };
    let outcomes = on_all_callers(|| cache.get_or_load(&1, load).map(|got| got.to_vec()));
    let count = |wanted| outcomes.iter().flatten().filter(|&got| *got == wanted).count() as u64;
    assert_eq!(count(Err(LoadError::Loader("disk"))), 1);
    assert_eq!(count(Ok(b"rows".to_vec())), CALLERS - 2);
    assert_eq!(loads.into_inner(), 3);
}

#[test]
fn a_waiter_can_give_up_on_a_stuck_leader_without_harming_it() {
    let cache = lone_rows(4 * MIB);
    let stuck = lead(cache.entry(&1));
    for limit in [Duration::ZERO, Duration::from_millis(2)] {
        let outcome = cache.entry(&1).wait_at_most(limit).get_or_load(never);
        assert_eq!(outcome.unwrap_err(), LoadError::TimedOut);
    }
    let patient = follow(cache.entry(&1)).wait_timeout(Duration::ZERO).unwrap_err();
    stuck.finish(b"late").unwrap();
    assert_eq!(*patient.wait_timeout(Duration::MAX).unwrap().unwrap(), *b"late");
    assert!(cache.contains(&1));
}

#[test]
fn a_limit_on_waiting_does_not_limit_the_callers_own_load() {
    let cache = lone_rows(4 * MIB);
    for (key, limit) in [(1, Duration::ZERO), (2, Duration::MAX)] {
        let got = cache.entry(&key).wait_at_most(limit).get_or_load(|| loaded(b"rows"));
        assert_eq!(*got.unwrap(), *b"rows");
    }
}

#[test]
fn a_loader_may_load_other_keys() {
    fn count_down(cache: &Rows, key: u64) -> Vec<u8> {
        let load = || loaded(&if key == 0 { vec![7] } else { count_down(cache, key - 1) });
        cache.get_or_load(&key, load).unwrap().to_vec()
    }
    let cache = lone_rows(4 * MIB);
    // Deep enough for some keys to share whatever lock their hashes choose.
    assert_eq!(count_down(&cache, 300), [7]);
    assert_eq!(kept(&cache, 0..301), 301);
}

#[test]
fn a_loader_may_wash_the_whole_pool() {
    let cache = lone_rows(4 * MIB);
    let got = cache.entry(&1).get_or_fill(4, |room| {
        flood(&cache, 12 * MIB);
        room.copy_from_slice(b"rows");
        Ok::<_, Infallible>(())
    });
    assert_eq!(*got.unwrap(), *b"rows");
    assert_eq!(*cache.get(&1).unwrap(), *b"rows");
}

#[test]
fn a_loader_that_asks_for_its_own_key_gets_an_error() {
    let cache = lone_rows(4 * MIB);
    let ask = || assert_eq!(cache.get_or_load(&1, never).unwrap_err(), LoadError::Recursive);
    let got = cache.get_or_load(&1, || {
        ask();
        let through_another_key = cache.entry(&2).get_or_fill(0, |_| {
            ask();
            Ok::<_, Infallible>(())
        });
        loaded(&through_another_key.unwrap())
    });
    assert!(got.is_ok() && cache.contains(&1));
}

#[test]
fn a_value_over_the_limit_reaches_the_caller_and_the_waiters_uncached() {
    let cache = rows(&threadless(4 * MIB), "small", Quota::new(0, 256 * KIB));
    fill(&cache, 10..20, KIB);
    let large = value(1, MIB);
    let (load, wait) = (lead(cache.entry(&1)), follow(cache.entry(&1)));
    assert!(*load.finish(&large).unwrap() == *large);
    assert!(*wait.wait().unwrap() == *large);
    let filled = cache.entry(&1).get_or_fill(MIB, |room| {
        room.copy_from_slice(&large);
        Ok::<_, Infallible>(())
    });
    assert!(*filled.unwrap() == *large);
    assert_eq!((cache.contains(&1), kept(&cache, 10..20)), (false, 10));
    assert_eq!(cache.stats().refusals(), 2);
}

#[test]
fn a_cache_with_everything_pinned_still_serves_loads() {
    let cache = lone_rows(Pool::MIN_BUDGET);
    let pin = |key| cache.entry(&key).insert_and_get(&value(key, 4 * KIB)).ok();
    let _pins: Vec<_> = (10..).map_while(pin).collect();
    let got = cache.get_or_load(&1, || loaded(&value(1, 8 * KIB))).unwrap();
    assert!(*got == *value(1, 8 * KIB) && got.to_handle().is_copy());
    assert!(!cache.contains(&1));
}

#[test]
fn a_removed_cache_still_serves_loads() {
    let cache = lone_rows(4 * MIB);
    cache.tenant().remove_cache("rows");
    assert_eq!(*cache.get_or_load(&1, || loaded(b"rows")).unwrap(), *b"rows");
    assert!(!cache.contains(&1));
}

#[test]
fn filled_bytes_that_are_no_value_of_the_type_are_an_error() {
    let names = lone_tenant(4 * MIB).typed_cache::<u64, str>("names").unwrap();
    let outcome = names.entry(&1).get_or_fill(2, |room| {
        room.fill(0xFF);
        Ok::<_, Infallible>(())
    });
    assert_eq!(outcome.unwrap_err(), LoadError::InvalidValue);
    assert_eq!(&*names.get_or_load(&1, || Ok::<_, Infallible>("one")).unwrap(), "one");
}

#[test]
fn a_length_that_no_memory_could_hold_is_an_error() {
    let cache = lone_rows(4 * MIB);
    for len in [usize::MAX, isize::MAX as usize / 2] {
        assert!(cache.entry(&1).get_or_fill(len, |_| Ok::<_, Infallible>(())).is_err());
    }
    assert_eq!(*cache.get_or_load(&1, || loaded(b"rows")).unwrap(), *b"rows");
}
