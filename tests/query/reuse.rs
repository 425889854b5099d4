//! Which requests share a result.

use blockwash::query::Outcome::{Hit, Stored};
use blockwash::query::{Error, KeyRange, Query, QueryCache, Region, Target};

use super::engine::{Engine, WHOLE, describe, outcomes, range, slow, whole};

#[test]
fn a_query_over_eleven_regions_of_which_ten_are_cached_computes_one() {
    let engine = Engine::new(11);
    assert_eq!(
        engine.run(whole(), engine.regions[..4].iter().chain(&engine.regions[5..])).len(),
        10
    );
    assert_eq!(engine.run_whole(), [&[Hit; 4][..], &[Stored], &[Hit; 6]].concat());
    assert_eq!(engine.run_whole(), [Hit; 11]);
}

#[test]
fn a_longer_range_computes_only_the_regions_whose_part_differs() {
    let engine = Engine::new(4);
    let days = |first, last: u8| {
        engine.run(Query::new(b"plan", &[range(&[first], &[last + 1])], 1), &engine.regions)
    };
    assert_eq!(days(1, 15), [Stored, Stored]);
    assert_eq!(days(1, 16), [Hit, Stored]);
    assert_eq!(days(1, 19), [Hit, Stored]);
    assert_eq!(days(1, 25), [Hit, Hit, Stored]);
    assert_eq!(days(0, 25), [Stored, Hit, Hit]);
    assert_eq!(days(1, 15), [Hit, Hit]);
}

#[test]
fn ranges_are_cut_to_each_region_and_parts_keep_the_order_given() {
    let engine = Engine::new(4);
    let ranges =
        [KeyRange::starting_at(&[35]), range(&[7], &[7]), range(&[5], &[20]), range(&[1], &[2])];
    let mut tasks = Vec::new();
    let parts =
        engine.cache.run(Query::new(b"plan", &ranges, 1), engine.regions.iter().rev(), |task| {
            tasks.push((task.region(), task.ranges().to_vec()));
            describe(task)
        });
    let expected = [
        (0, vec![range(&[35], &[40])]),
        (2, vec![range(&[10], &[20])]),
        (3, vec![range(&[5], &[10]), range(&[1], &[2])]),
    ];
    assert_eq!(tasks, expected);
    assert!(parts.unwrap().iter().map(|part| part.region()).eq([0, 2, 3]));
    assert_eq!(engine.run(Query::new(b"plan", &[], 1), &engine.regions), []);
}

#[test]
fn requests_that_differ_anywhere_share_nothing() {
    let engine = Engine::new(0);
    let region = Region::new(&engine.tenant, KeyRange::ALL).unwrap();
    let long = [vec![0; 100_000], [vec![0; 99_999], vec![1]].concat()];
    let requests: [(&[u8], &[KeyRange]); 11] = [
        (b"", WHOLE),
        (b"", &[KeyRange::ALL; 2]),
        (&[0; 16], WHOLE),
        (b"pa", &[range(b"b", b"c")]),
        (b"p", &[range(b"ab", b"c")]),
        (b"p", &[range(b"a", b"bc")]),
        (b"p", &[KeyRange::starting_at(b"abc")]),
        (b"p", &[range(b"a", b"b"), range(b"c", b"d")]),
        (b"p", &[range(b"c", b"d"), range(b"a", b"b")]),
        (&long[0], WHOLE),
        (&long[1], WHOLE),
    ];
    for expected in [Stored, Hit] {
        for (plan, ranges) in requests {
            assert_eq!(
                engine.run(Query::new(plan, ranges, 1), [&region]),
                [expected],
                "{ranges:?}"
            );
        }
    }
}

#[test]
fn a_result_serves_only_reads_at_or_after_its_timestamp() {
    let engine = Engine::new(1);
    let at = |timestamp| engine.run(Query::new(b"plan", WHOLE, timestamp), &engine.regions)[0];
    assert_eq!([100, 100, 101, u64::MAX].map(at), [Stored, Hit, Hit, Hit]);
    // An earlier result serves more reads, and so takes the later one's place.
    assert_eq!([99, 99, 100].map(at), [Stored, Hit, Hit]);
    assert_eq!(engine.cache.stats().entries(), 1);
}

#[test]
fn washed_results_are_computed_again_and_held_ones_stay_valid() {
    let engine = Engine::new(2);
    engine.run_first(|| slow("kept"));
    let held = engine.cache.run(whole(), &engine.regions, describe).unwrap();
    engine.tenant.clear();
    assert_eq!(engine.run_whole(), [Stored; 2]);
    drop(engine);
    assert_eq!((held[0].outcome(), &held[0][..]), (Hit, &b"kept"[..]));
}

#[test]
fn an_error_is_returned_and_the_parts_before_it_stay_cached() {
    let engine = Engine::new(4);
    let failed = engine.cache.run(whole(), &engine.regions, |task| match task.region() {
        2 => Err("not the leader"),
        _ => Ok(describe(task).unwrap()),
    });
    assert_eq!(failed.unwrap_err(), "not the leader");
    assert_eq!(engine.run_whole(), [Hit, Hit, Stored, Stored]);
}

#[test]
fn caches_share_regions_but_neither_results_nor_a_name() {
    let engine = Engine::new(1);
    let other = QueryCache::new(&engine.tenant, "other").unwrap();
    let both = || {
        let parts = other.run(whole(), &engine.regions, describe).unwrap();
        [engine.run_whole(), outcomes(&parts)].concat()
    };
    assert_eq!([both(), both()], [[Stored; 2], [Hit; 2]]);
    engine.regions[0].invalidate();
    assert_eq!(both(), [Stored; 2]);
    let again = QueryCache::new(&engine.tenant, "other");
    assert!(matches!(again, Err(blockwash::Error::DuplicateCache { .. })));
}

#[test]
fn bad_ranges_and_settings_are_refused() {
    assert!(matches!(KeyRange::new(b"b", b"a"), Err(Error::BackwardsRange)));
    let idle = QueryCache::builder(&Engine::new(0).tenant, "idle").concurrency(0).create();
    assert!(matches!(idle, Err(blockwash::Error::InvalidSetting { .. })));
}

#[test]
fn an_empty_end_is_infinity_as_in_the_region_cache() {
    let engine = Engine::new(3);
    for (start, regions) in [(&[][..], 3), (&[15], 2)] {
        let routed = blockwash::region::KeyRange::new(start, []);
        let range = KeyRange::new(routed.start(), routed.end()).unwrap();
        assert_eq!((range, range.end()), (KeyRange::try_from(&routed).unwrap(), None));
        assert_eq!(blockwash::region::KeyRange::from(range), routed);
        assert_eq!(engine.run(Query::new(b"plan", &[range], 1), &engine.regions).len(), regions);
        assert_eq!(engine.run(whole(), [Target::versioned(1, range, 1)]), [Stored]);
    }
    let backwards = blockwash::region::KeyRange::new("b", "a");
    assert!(matches!(KeyRange::try_from(&backwards), Err(Error::BackwardsRange)));
}

#[test]
fn the_priority_can_be_changed_but_not_to_zero() {
    let cache = Engine::new(0).cache;
    cache.set_priority(7).unwrap();
    assert!(matches!(cache.set_priority(0), Err(blockwash::Error::InvalidSetting { .. })));
    assert_eq!((cache.priority(), cache.stats().priority()), (7, 7));
}
