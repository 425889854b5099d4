//! What each of a store's answers does to the cache and to the request.

use std::time::Duration;

use blockwash::region::StoreError::*;
use blockwash::region::{Action, Backoff, Locator, Peer, Role};

use super::rig::{Rig, halves, leaderless, region, whole};

#[track_caller]
fn assert_waits(action: Action) {
    assert!(matches!(action, Action::Backoff(wait) if !wait.is_zero()), "{action:?}");
}

#[test]
fn not_leader_naming_a_known_peer_switches_to_it_for_good() {
    let rig = Rig::new(halves());
    assert_eq!(rig.report(rig.leader_of("a"), NotLeader(Some(13))), Action::Retry);
    // A late reply with the same epoch and the old leader.
    rig.insert(&halves()).unwrap();
    assert_eq!((rig.leader_of("a").address(), rig.region_calls()), ("store3", 1));
}

#[test]
fn answers_that_disprove_the_region_invalidate_it_at_once() {
    let malformed = EpochNotMatch(vec![region(2, "m", "", 7), region(1, "z", "a", 7)]);
    for error in
        [NotLeader(Some(99)), RegionNotFound, KeyNotInRegion, EpochNotMatch(vec![]), malformed]
    {
        let rig = Rig::new(halves());
        let neighbour = rig.locate("z").unwrap();
        assert_eq!(rig.report(rig.leader_of("a"), error), Action::Relocate);
        assert_eq!((rig.cached("a"), rig.cached("z")), (None, Some(neighbour)));
        assert_eq!((rig.locate("a").unwrap().id(), rig.region_calls()), (1, 3));
    }
}

#[test]
fn not_leader_naming_none_tries_each_voter_once_and_then_reloads() {
    let voters = [1, 2, 3].map(|id| Peer::voter(id, id));
    let others = [Peer::learner(4, 4), Peer::columnar(5, 5), Peer::voter(6, 6).down()];
    let rig = Rig::new(vec![whole(1, &[voters, others].concat()).led_by(2)]);
    for peer in [2, 3, 1] {
        // Requests that fail together move on by one peer, not by one each.
        for target in [(); 3].map(|()| rig.leader_of("a")) {
            assert_eq!(target.peer().id(), peer);
            assert_waits(rig.report(target, NotLeader(None)));
        }
    }
    assert_eq!((rig.cached("a"), rig.region_calls()), (None, 1));
}

#[test]
fn store_not_match_gives_every_region_the_new_address_and_keeps_them() {
    let rig = Rig::new(halves());
    let (first, late) = (rig.leader_of("a"), rig.leader_of("z"));
    rig.script().addresses.insert(1, Some("moved"));
    assert_eq!(rig.report(first, StoreNotMatch), Action::Retry);
    assert_eq!(rig.leader_of("z").address(), "moved");
    assert_eq!(rig.report(late, StoreNotMatch), Action::Retry);
    assert_eq!(rig.leader_of("a").address(), "moved");
    assert_eq!((rig.region_calls(), rig.script().address_calls), (2, 4));
}

#[test]
fn a_store_that_is_behind_or_busy_makes_the_request_wait_and_leaves_the_cache_alone() {
    let behind = |id| EpochNotMatch(vec![leaderless(id, "", "", 1)]);
    for error in [behind(1), behind(2), ServerIsBusy, StaleCommand] {
        let rig = Rig::new(halves());
        assert_waits(rig.report(rig.leader_of("a"), error));
        assert_eq!((rig.leader_of("a").peer().id(), rig.stats().driver_calls()), (11, 4));
    }
}

#[test]
fn newer_regions_are_installed_without_the_driver_and_led_from_the_store_that_answered() {
    let rig = Rig::new(vec![region(1, "", "", 1).led_by(12)]);
    let split = vec![leaderless(5, "", "m", 2), leaderless(1, "m", "", 2)];
    assert_eq!(rig.report(rig.leader_of("a"), EpochNotMatch(split)), Action::Relocate);
    assert_eq!((rig.leader_of("a").peer().id(), rig.leader_of("z").peer().id()), (52, 12));
    assert_eq!(rig.stats().driver_calls(), 4);
}

#[test]
fn the_old_region_is_dropped_unless_it_is_among_those_listed() {
    let rig = Rig::new(halves());
    let _ = rig.report(rig.leader_of("a"), EpochNotMatch(halves()));
    assert_eq!(rig.cached_id("a"), Some(1));
    let _ = rig.report(rig.leader_of("a"), EpochNotMatch(vec![leaderless(7, "x", "", 3)]));
    assert_eq!((rig.cached(Locator::Id(1)), rig.cached_id("x")), (None, Some(7)));
}

#[test]
fn an_entry_that_is_too_large_fails() {
    let rig = Rig::new(halves());
    assert_eq!(rig.report(rig.leader_of("a"), RaftEntryTooLarge), Action::Fail);
    assert_eq!(rig.cached_id("a"), Some(1));
}

#[test]
fn an_unreachable_store_is_bumped_once_and_only_the_regions_that_it_leads_reload() {
    let led_elsewhere = region(3, "p", "", 1).led_by(32);
    let rig = Rig::new(vec![region(1, "", "g", 1), region(2, "g", "p", 1), led_elsewhere]);
    let [_, _, mut targets] =
        ["h", "z", "a"].map(|key| Vec::from([(); 20].map(|()| rig.leader_of(key))));
    let late = targets.split_off(10);
    targets.into_iter().for_each(|target| assert_waits(rig.report(target, Unreachable)));
    assert_eq!(["a", "h", "z"].map(|key| rig.cached_id(key)), [None, None, Some(3)]);
    assert_eq!(rig.region_calls(), 3);

    rig.locate("h").unwrap();
    late.into_iter().for_each(|target| assert_waits(rig.report(target, Unreachable)));
    assert_eq!((rig.cached_id("h"), rig.stats().store_failures()), (Some(2), 1));
}

#[test]
fn a_failure_at_an_address_that_the_store_has_left_is_not_held_against_it() {
    let rig = Rig::new(halves());
    let (first, late) = (rig.leader_of("a"), rig.leader_of("a"));
    rig.script().addresses.insert(1, Some("moved"));
    let _ = rig.report(first, StoreNotMatch);
    assert_eq!(rig.store_address(1).unwrap().as_deref(), Some("moved"));
    assert_eq!((rig.report(late, Unreachable), rig.cached_id("a")), (Action::Retry, Some(1)));
}

#[test]
fn a_late_report_about_an_older_peer_list_leaves_the_newer_entry_alone() {
    let peers = [1, 2, 3].map(|id| Peer::voter(id, id));
    let stale = EpochNotMatch(vec![whole(2, &peers[1..])]);
    let errors = [Unreachable, NotLeader(None), NotLeader(Some(2)), RegionNotFound, stale];
    for (error, role) in errors.iter().flat_map(|it| [(it, Role::Leader), (it, Role::Follower)]) {
        let rig = Rig::new(vec![whole(1, &peers)]);
        let late = [(); 2].map(|()| rig.route("a", role));
        rig.insert(&[whole(3, &peers[..1])]).unwrap();
        late.into_iter().for_each(|target| _ = rig.report(target, error.clone()));
        assert_eq!(rig.cached("a").unwrap().epoch().conf_ver(), 3, "{error:?}");
        assert_eq!(rig.leader_of("a").peer(), peers[0]);
    }
}

#[test]
fn stores_that_name_each_other_as_leader_cannot_keep_a_request_for_ever() {
    let (rig, mut backoff) = (Rig::new(halves()), Backoff::new(Duration::from_secs(1)));
    let mut bounce = || {
        let target = rig.leader_of("a");
        let error = NotLeader(Some(23 - target.peer().id()));
        rig.on_error(target, &error, &mut backoff)
    };
    assert!((0..8).all(|_| bounce() == Action::Retry));
    assert_waits(bounce());
    assert!((0..20).any(|_| bounce() == Action::Fail));
}

#[test]
fn waits_double_with_jitter_up_to_the_longest_and_add_up_to_the_budget() {
    let ms = Duration::from_millis;
    let waits = |seed| {
        let mut backoff = Backoff::new(ms(1000)).waits(ms(10), ms(80)).jitter_seed(seed);
        Vec::from_iter(std::iter::from_fn(|| backoff.next_wait()))
    };
    for (wait, ceiling) in waits(1).into_iter().zip([10, 20, 40, 80, 80, 80].map(ms)) {
        assert!((ceiling / 2..=ceiling).contains(&wait));
    }
    assert_eq!(waits(1).iter().sum::<Duration>(), ms(1000));
    assert!(waits(1) == waits(1) && waits(1) != waits(2));
    assert!(Backoff::new(ms(1)).waits(ms(0), ms(0)).next_wait() > Some(Duration::ZERO));
    assert!(Backoff::new(Duration::MAX).waits(Duration::MAX, Duration::MAX).next_wait().is_some());
}
