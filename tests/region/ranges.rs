//! Ranges and batches of keys.

use blockwash::query;
use blockwash::region::{Error, KeyRange, Locator};

use super::rig::{AWAY, MINUTE, Presence, Rig, halves, ids, leaderless, many, name, region};

fn span(start: u64, end: u64) -> KeyRange {
    KeyRange::new(name(start), name(end))
}

fn everything() -> [KeyRange; 1] {
    [KeyRange::new("", "")]
}

#[test]
fn scans_are_batched_and_a_reply_cut_at_the_limit_is_no_hole() {
    let rig = Rig::new(many(300));
    for _ in 0..2 {
        assert_eq!(ids(&rig.locate_ranges(&[span(0, 300)]).unwrap()), Vec::from_iter(0..300));
    }
    assert_eq!(rig.script().scans, [[span(0, 300)], [span(128, 300)], [span(256, 300)]]);
    assert_eq!(rig.script().sleeps, []);
}

#[test]
fn only_the_gaps_in_the_cache_are_scanned_and_in_one_request() {
    let rig = Rig::new(many(30));
    rig.locate_ranges(&[span(5, 10)]).unwrap();
    rig.cached(Locator::Id(7)).unwrap().invalidate();
    assert_eq!(rig.locate_ranges(&[span(20, 22), span(0, 12)]).unwrap().len(), 14);
    assert_eq!(rig.script().scans[1..], [[span(0, 5), span(7, 8), span(10, 12), span(20, 22)]]);
}

#[test]
fn a_reply_with_a_hole_or_without_a_leader_is_retried_until_the_range_is_covered() {
    let (left, right) = (region(1, "", "g", 1), region(3, "p", "", 1));
    let rig = Rig::new(vec![left.clone(), region(2, "g", "p", 1), right.clone()]);
    rig.script().replies =
        [Ok(vec![right, left]), Ok(vec![]), Ok(vec![leaderless(2, "g", "p", 1)])].into();
    let found = rig.locate_ranges(&everything()).unwrap();
    assert_eq!(ids(&found), [1, 2, 3]);
    assert!(found.iter().all(|region| region.leader().is_some()));
    assert_eq!(rig.script().scans[3..], [[KeyRange::new("g", "p")]]);
    assert_eq!(rig.script().sleeps.len(), 2);
}

#[test]
fn regions_need_no_leader_from_the_driver() {
    let fresh = || Rig::new(vec![leaderless(1, "", "m", 1), leaderless(2, "m", "", 1)]);
    let rigs = [fresh(), fresh(), fresh()];
    assert_eq!(ids(&rigs[0].locate_ranges(&everything()).unwrap()), [1, 2]);
    assert_eq!(rigs[1].split_ranges(&everything()).unwrap().len(), 2);
    assert_eq!(rigs[2].group_keys(["a", "z"]).unwrap().len(), 2);
    assert!(rigs.iter().all(|rig| rig.region_calls() == 4 && rig.slept().as_millis() <= 14));
}

#[test]
fn out_of_date_regions_stand_in_while_the_driver_is_away_but_a_gap_is_an_error() {
    let rig = Rig::new(many(300));
    rig.locate_ranges(&[span(0, 200)]).unwrap();
    rig.clock.advance(20 * MINUTE);
    rig.script().presence = Presence::Refusing;
    assert_eq!(ids(&rig.locate_ranges(&[span(0, 200)]).unwrap()), Vec::from_iter(0..200));
    assert_eq!(rig.region_calls(), 3);
    assert_eq!(rig.locate_ranges(&[span(0, 201)]), Err(Error::Driver(AWAY)));
}

#[test]
fn an_older_region_that_the_driver_insists_on_replaces_newer_ones_beside_a_gap() {
    for use_scan in [false, true] {
        let rig = Rig::new(vec![region(9, "", "", 1)]);
        rig.insert(&[region(1, "", "m", 50)]).unwrap();
        let found = match use_scan {
            true => rig.locate_ranges(&everything()).unwrap(),
            false => vec![rig.locate("z").unwrap()],
        };
        assert_eq!((ids(&found), rig.cached_id("a")), (vec![9], Some(9)));
        assert!((2..3).contains(&rig.slept().as_secs()));
    }
}

#[test]
fn a_located_region_gives_the_query_cache_its_bounds() {
    let last = Rig::new(halves()).locate("z").unwrap();
    assert_eq!(query::KeyRange::from(&last), query::KeyRange::starting_at(b"m"));
}

#[test]
fn a_hole_that_stays_is_an_error() {
    let rig = Rig::new(vec![region(1, "", "m", 1)]);
    assert_eq!(rig.locate_ranges(&everything()), Err(Error::Unavailable));
}

#[test]
fn a_merge_found_in_the_middle_of_a_range_replaces_the_regions_before_it() {
    let rig = Rig::new(vec![region(9, "", "", 5)]);
    rig.insert(&[region(1, "", "c", 1), region(2, "c", "f", 1)]).unwrap();
    assert_eq!(ids(&rig.locate_ranges(&everything()).unwrap()), [9]);
    assert_eq!(rig.region_calls(), 1);
}

#[test]
fn a_boundary_that_has_moved_leaves_neither_overlap_nor_hole() {
    let rig = Rig::new(vec![region(1, "", "c", 3), region(2, "c", "", 3)]);
    rig.insert(&[region(1, "", "m", 1)]).unwrap();
    let found = rig.locate_ranges(&everything()).unwrap();
    assert!(found.iter().map(|it| it.range()).eq(rig.script().regions.iter().map(|it| it.range())));
}

#[test]
fn ranges_are_sorted_joined_and_cut_at_the_regions_bounds() {
    let rig = Rig::new(halves());
    let range = KeyRange::new;
    let asked = [("x", "y"), ("k", ""), ("c", "e"), ("a", "d"), ("g", "g"), ("a", "b")];
    let tasks = rig.split_ranges(&asked.map(|(start, end)| range(start, end))).unwrap();
    let tasks: Vec<_> = tasks.into_iter().map(|(region, parts)| (region.id(), parts)).collect();
    assert_eq!(tasks, [(1, vec![range("a", "e"), range("k", "m")]), (2, vec![range("m", "")])]);
    assert_eq!(ids(&rig.locate_ranges(&[range("a", "m")]).unwrap()), [1]);
}

#[test]
fn empty_input_needs_no_driver_and_a_backwards_range_is_refused() {
    let (rig, backwards) = (Rig::new(halves()), KeyRange::new("z", "a"));
    assert_eq!(rig.locate_ranges(&[KeyRange::new("a", "a")]), Ok(vec![]));
    assert_eq!(rig.group_keys([""; 0]), Ok(vec![]));
    let refused = rig.split_ranges(std::slice::from_ref(&backwards));
    assert!(matches!(refused, Err(Error::BackwardsRange { range, .. }) if range == backwards));
    assert_eq!(rig.region_calls(), 0);
}

#[test]
fn keys_are_grouped_in_their_order_with_one_request() {
    let rig = Rig::new(halves());
    let groups = rig.group_keys(["z", "l", "m", "", "z"]).unwrap();
    let groups: Vec<_> = groups.into_iter().map(|(region, keys)| (region.id(), keys)).collect();
    assert_eq!(groups, [(1, vec!["l", ""]), (2, vec!["z", "m", "z"])]);
    assert_eq!(rig.region_calls(), 1);
}
