//! What is kept, and the switch.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use blockwash::query::Outcome::{Disabled, Hit, MetNewerData, NoRoom, RegionChanged};
use blockwash::query::Outcome::{Stored, TooCheap, TooLarge};
use blockwash::query::{Computed, KeyRange, Query, QueryCache, Region};
use blockwash::{Clock, Pool, Quota};

use super::engine::{Engine, WHOLE, describe, ok, outcomes, slow, whole};

#[test]
fn a_scan_that_met_a_newer_version_or_a_lock_is_not_stored() {
    let engine = Engine::new(1);
    let run = |met| engine.run_first(|| slow("sum").met_newer_data(met));
    assert_eq!([true, true, false, false].map(run), [MetNewerData, MetNewerData, Stored, Hit]);
}

#[test]
fn an_old_read_that_met_newer_versions_leaves_the_current_result_alone() {
    let engine = Engine::new(1);
    engine.run_whole();
    let old = Query::new(b"plan", WHOLE, 50);
    let parts = engine.cache.run(old, &engine.regions, |_| ok(slow("old").met_newer_data(true)));
    assert_eq!(&parts.unwrap()[0][..], b"old");
    assert_eq!(engine.run_whole(), [Hit]);
}

#[test]
fn results_up_to_ten_mebibytes_are_admitted_by_default() {
    for (len, expected) in
        [(0, [Stored, Hit]), (10 << 20, [Stored, Hit]), ((10 << 20) + 1, [TooLarge; 2])]
    {
        let engine = Engine::new(1);
        for expected in expected {
            let Ok(parts) = engine.cache.run(whole(), &engine.regions, |_| ok(slow(vec![7; len])));
            assert!(parts[0].outcome() == expected && parts[0][..] == vec![7; len]);
        }
    }
}

#[test]
fn results_that_took_five_milliseconds_are_admitted_by_default() {
    let engine = Engine::new(1);
    let run = |micros| {
        engine.run_first(|| {
            engine.clock.advance(Duration::from_micros(micros));
            Computed::new("sum")
        })
    };
    assert_eq!([4999, 4999, 5000, 0].map(run), [TooCheap, TooCheap, Stored, Hit]);
}

#[test]
fn a_reported_time_replaces_the_measured_one() {
    let engine = Engine::new(1);
    let outcome = engine.run_first(|| {
        engine.clock.advance(Duration::from_secs(1));
        Computed::new("queued for long").compute_time(Duration::from_millis(1))
    });
    assert_eq!(outcome, TooCheap);
}

#[test]
fn both_thresholds_can_be_set() {
    let mut engine = Engine::new(1);
    let builder = QueryCache::builder(&engine.tenant, "picky").max_result_size(3);
    engine.cache = builder.min_compute_time(Duration::ZERO).create().unwrap();
    let run = |result| engine.run_first(|| Computed::new(result));
    assert_eq!(["four", "two"].map(run), [TooLarge, Stored]);
}

#[test]
fn results_stay_within_the_quota_and_a_full_pool_fails_no_query() {
    let engine = Engine::new(20);
    engine.tenant.set_quota(Quota::new(0, 2 << 20)).unwrap();
    let run = |len: usize| {
        let plan = len.to_le_bytes();
        let compute = |_| ok(slow(vec![7; len]));
        let Ok(parts) = engine.cache.run(Query::new(&plan, WHOLE, 1), &engine.regions, compute);
        assert!(parts.iter().all(|part| part[..] == vec![7; len]));
        assert!(engine.cache.stats().bytes() <= 2 << 20);
        outcomes(&parts)
    };
    assert_eq!(run(200 << 10), [Stored; 20]);
    assert_eq!(run(3 << 20), [NoRoom; 20]);
    engine.tenant.pool().remove_tenant("t");
    assert_eq!(run(10), [NoRoom; 20]);
}

#[test]
fn switched_off_it_uses_neither_the_pool_nor_the_clock() {
    #[derive(Default)]
    struct Counting(AtomicUsize);

    impl Clock for Counting {
        fn now(&self) -> Duration {
            Duration::from_secs(self.0.fetch_add(1, Relaxed) as u64)
        }
    }

    let clock = Arc::new(Counting::default());
    let pool = Pool::builder(64 << 20).background_washer(false).clock(clock.clone()).build();
    let tenant = pool.unwrap().add_tenant("t", Quota::new(0, 64 << 20)).unwrap();
    let cache = QueryCache::new(&tenant, "results").unwrap();
    let region = Region::new(&tenant, KeyRange::ALL).unwrap();
    let run = || cache.run(whole(), [&region], describe).unwrap()[0].outcome();
    assert_eq!([run(), run()], [Stored, Hit]);

    cache.set_enabled(false);
    let activity = || (cache.stats().hits(), cache.stats().misses(), clock.0.load(Relaxed));
    let before = activity();
    assert_eq!([run(), run()], [Disabled; 2]);
    assert_eq!((activity(), cache.stats().entries(), cache.is_enabled()), (before, 0, false));
}

#[test]
fn it_can_be_switched_on_in_the_middle_of_an_apply() {
    let engine = Engine::new(1);
    engine.cache.set_enabled(false);
    let applying = engine.regions[0].begin_apply().unwrap();
    engine.cache.set_enabled(true);
    assert_eq!(engine.run_whole(), [RegionChanged]);
    drop(applying);
    assert_eq!([engine.run_whole(), engine.run_whole()], [[Stored], [Hit]]);
}
