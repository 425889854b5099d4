//! The engine's hooks, and data versions.

use std::panic::{AssertUnwindSafe, catch_unwind};

use blockwash::query::Outcome::{Hit, RegionChanged, Stored};
use blockwash::query::{Error, KeyRange, Region, Target};

use super::engine::{Engine, range, slow, whole};

fn warm(regions: u8) -> Engine {
    let engine = Engine::new(regions);
    engine.run_whole();
    engine
}

#[test]
fn an_apply_closes_its_own_region_and_leaves_its_results_invalid() {
    let engine = warm(3);
    let applying = engine.regions[1].begin_apply().unwrap();
    for _ in 0..2 {
        assert_eq!(engine.run_whole(), [Hit, RegionChanged, Hit]);
    }
    drop(applying);
    assert_eq!(engine.run_whole(), [Hit, Stored, Hit]);
    assert_eq!(engine.run_whole(), [Hit; 3]);
}

#[test]
fn a_region_opens_only_after_the_last_of_overlapping_applies() {
    let engine = warm(1);
    let [first, second] = [(); 2].map(|()| engine.regions[0].begin_apply().unwrap());
    drop(first);
    engine.regions[0].invalidate();
    assert_eq!(engine.run_whole(), [RegionChanged]);
    drop(second);
    assert_eq!(engine.run_whole(), [Stored]);
}

#[test]
fn an_apply_that_panics_invalidates_and_opens_again() {
    let engine = warm(1);
    let panicked = catch_unwind(AssertUnwindSafe(|| {
        let _applying = engine.regions[0].begin_apply().unwrap();
        panic!("half written");
    }));
    assert!(panicked.is_err());
    assert_eq!([engine.run_whole(), engine.run_whole()], [[Stored], [Hit]]);
}

#[test]
fn a_computation_that_overlapped_an_apply_in_any_way_is_not_stored() {
    // Whether the apply begins before the computation does, and whether it ends after.
    for (begins_before, ends_after) in [(false, false), (false, true), (true, false), (true, true)]
    {
        let engine = Engine::new(1);
        let begin = || engine.regions[0].begin_apply().unwrap();
        let applying = std::cell::Cell::new(begins_before.then(begin));
        let outcome = engine.run_first(|| {
            applying.set(Some(applying.take().unwrap_or_else(begin)).filter(|_| ends_after));
            slow("torn")
        });
        drop(applying);
        assert_eq!((outcome, engine.cache.stats().inserts()), (RegionChanged, 0));
        assert_eq!(engine.run_whole(), [Stored]);
    }
}

#[test]
fn a_leader_change_invalidates_without_touching_any_result() {
    let engine = warm(2);
    let before = engine.cache.stats();
    engine.regions[0].invalidate();
    let after = engine.cache.stats();
    assert_eq!((after.entries(), after.misses()), (before.entries(), before.misses()));
    assert_eq!(engine.run_whole(), [Stored, Hit]);
}

#[test]
fn a_split_and_a_merge_back_revive_nothing() {
    let engine = warm(1);
    let parent = &engine.regions[0];
    let halves = parent.split(&[4]).unwrap();
    assert_eq!(halves.each_ref().map(Region::bounds), [range(&[0], &[4]), range(&[4], &[10])]);
    assert_eq!(engine.run(whole(), &halves), [Stored; 2]);

    let merged = halves[0].merge(&halves[1]).unwrap();
    assert_eq!(merged.bounds(), parent.bounds());
    assert_eq!(engine.run(whole(), [&merged]), [Stored]);
    for retired in [parent, &halves[0], &halves[1]] {
        assert!(matches!(retired.begin_apply(), Err(Error::Retired)));
        retired.invalidate();
        assert_eq!(engine.run(whole(), [retired]), [RegionChanged]);
    }
    assert!(matches!(parent.split(&[5]), Err(Error::Retired)));
}

#[test]
fn a_computation_that_overlapped_a_split_is_not_stored() {
    let engine = Engine::new(1);
    let outcome = engine.run_first(|| {
        engine.regions[0].split(&[4]).unwrap();
        slow("of keys that have left")
    });
    assert_eq!(outcome, RegionChanged);
}

#[test]
fn a_refused_split_or_merge_changes_nothing() {
    let engine = warm(3);
    let ([left, middle, right], charged) =
        (engine.regions.as_array().unwrap(), engine.tenant.stats().charged_bytes());
    for outside in [0, 10, 20, 21] {
        assert!(matches!(middle.split(&[outside]), Err(Error::SplitOutsideRegion)));
    }
    for (first, second) in [(left, right), (middle, left), (left, left)] {
        assert!(matches!(first.merge(second), Err(Error::NotAdjacent)));
    }
    let applying = middle.begin_apply().unwrap();
    assert!(matches!(middle.split(&[15]), Err(Error::Applying)));
    assert!(matches!(left.merge(middle), Err(Error::Applying)));
    assert!(matches!(middle.merge(right), Err(Error::Applying)));
    drop(applying);
    assert_eq!(engine.run_whole(), [Hit, Stored, Hit]);
    assert_eq!(engine.tenant.stats().charged_bytes(), charged);
}

#[test]
fn regions_are_charged_until_they_are_dropped() {
    let mut engine = Engine::new(20);
    assert!(engine.tenant.stats().charged_bytes() >= 20 * 64);
    engine.regions.clear();
    assert_eq!(engine.tenant.stats().charged_bytes(), 0);
}

#[test]
fn without_hooks_a_result_is_valid_for_one_version_of_one_region() {
    let engine = warm(1);
    let run =
        |(id, version)| engine.run(whole(), [Target::versioned(id, KeyRange::ALL, version)])[0];
    assert_eq!(
        [(1, 7), (1, 7), (1, 8), (2, 8), (7, 1)].map(run),
        [Stored, Hit, Stored, Stored, Stored]
    );
    // A caller that lags does not displace the newer result.
    assert_eq!([(1, 6), (1, 8)].map(run), [Stored, Hit]);
}

#[test]
fn a_versioned_region_never_finds_a_hooked_ones_results() {
    let engine = warm(1);
    let bounds = engine.regions[0].bounds();
    let twins = (0..5000).map(|id| Target::versioned(id, bounds, 0));
    assert!(!engine.run(whole(), twins).contains(&Hit));
}
