//! If some live store can serve a request, the retry loop reaches it, whatever the driver does.

use std::time::Duration;

use blockwash::region::StoreError::{self, *};
use blockwash::region::{Action, Backoff, Epoch, Error, KeyRange, Peer, RegionInfo, Role, Target};
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};

use super::rig::{AWAY, MINUTE, Presence, Rig, halves, led_from, many, name, once, region, whole};

const SECOND: Duration = Duration::from_secs(1);

fn all_keys() -> Vec<RegionInfo> {
    vec![region(1, "", "", 5)]
}

/// Every answer after which a request may be sent again.
fn passing_errors() -> Vec<StoreError> {
    let behind = EpochNotMatch(vec![region(1, "", "", 4)]);
    let routing = [NotLeader(None), NotLeader(Some(11)), NotLeader(Some(99)), StoreNotMatch];
    let denials = [RegionNotFound, KeyNotInRegion, MismatchPeerId, BucketVersionNotMatch];
    let epochs = [behind, EpochNotMatch(vec![]), EpochNotMatch(all_keys()), Unknown];
    let overload = [ServerIsBusy, DiskFull, Unreachable, TimedOut];
    let unready = [StaleCommand, MaxTimestampNotSynced, ReadIndexNotReady, ProposalInMergingMode];
    let unfit = [RegionNotInitialized, DataIsNotReady, RecoveryInProgress, IsWitness];
    [routing, denials, epochs, overload, unready, unfit].concat()
}

/// The region is cached, and the driver will go on naming store 1, if it answers.
fn warm(presence: Presence) -> Rig {
    let rig = Rig::new(all_keys());
    rig.locate("a").unwrap();
    let mut script = rig.script();
    (script.presence, script.has_timer) = (presence, true);
    drop(script);
    rig
}

#[test]
fn the_third_peer_is_reached_whatever_the_other_two_keep_saying() {
    let errors = passing_errors();
    for presence in [Presence::Answering, Presence::Refusing, Presence::Silent] {
        for (first, second) in errors.iter().flat_map(|a| errors.iter().map(move |b| (a, b))) {
            let rig = warm(presence);
            let stores = |to: &Target| match to.peer().store() {
                1 => Err(first.clone()),
                2 => Err(second.clone()),
                _ => Ok(()),
            };
            let trip = rig.write(stores);
            assert_eq!(trip.end, Ok(3), "{first:?}, {second:?}, {presence:?}: {trip:?}");
            assert_eq!(rig.write(stores).sends, [3], "{first:?}, {second:?}, {presence:?}");
        }
    }
}

#[test]
fn every_peer_is_tried_before_a_request_fails_however_small_its_budget() {
    for error in passing_errors() {
        for budget in [Duration::ZERO, SECOND / 100, SECOND, 20 * SECOND] {
            let rig = Rig::new(all_keys());
            let trip = rig.request("a", Role::Leader, Backoff::new(budget), |_| Err(error.clone()));
            assert!((1..=3).all(|store| trip.sends_to(store) > 0), "{error:?}: {trip:?}");
            assert_eq!((trip.end, trip.took), (Err(error.clone()), budget));
        }
    }
}

/// A request whose steps alternate with those of others.
struct Caller {
    due: Duration,
    role: Role,
    backoff: Backoff,
    in_flight: Option<Target>,
}

#[test]
fn requests_that_get_in_each_others_way_all_reach_the_one_peer_that_serves() {
    let errors = passing_errors();
    for seed in 0..1000 {
        let mut rng = StdRng::seed_from_u64(seed);
        let peers = [1, 2, 3, 4, 5].map(|store| Peer::voter(10 + store, store));
        let peers = peers.map(|peer| if rng.random_ratio(1, 6) { peer.down() } else { peer });
        let rig = Rig::new(vec![whole(1, &peers)]);
        rig.locate("a").unwrap();
        rig.script().presence = if rng.random() { Presence::Answering } else { Presence::Refusing };
        let is_usable =
            |error: &&StoreError| !matches!(error, EpochNotMatch(list) if !list.is_empty());
        let mut answers = peers.map(|_| errors.iter().filter(is_usable).choose(&mut rng));
        answers[rng.random_range(0..5)] = None;
        let caller = |at| Caller {
            due: Duration::from_millis(at * seed % 3000),
            role: if at % 3 == 2 { Role::Follower } else { Role::Leader },
            backoff: Backoff::default().jitter_seed(at),
            in_flight: None,
        };
        let mut callers = Vec::from_iter((0..=seed % 16).map(caller));
        while let Some(at) = (0..callers.len()).min_by_key(|&at| callers[at].due) {
            let Caller { due, role, backoff, in_flight } = &mut callers[at];
            rig.clock.advance(due.saturating_sub(rig.tenant.pool().now()));
            *due += Duration::from_micros(rng.random_range(1..1000));
            rig.script().regions = vec![whole(1, &peers).led_by(rng.random_range(11..=15))];
            let Some(target) = in_flight.take() else {
                *in_flight = Some(rig.route("a", *role));
                continue;
            };
            let answer = answers[target.peer().store() as usize - 1];
            match answer.map(|error| rig.on_error(target, error, backoff)) {
                None => drop(callers.swap_remove(at)),
                Some(Action::Backoff(wait)) => *due += wait,
                Some(action) => assert_ne!(action, Action::Fail, "seed {seed}: {answers:?}"),
            }
        }
    }
}

#[test]
fn a_pool_without_room_does_not_make_a_request_forget_its_peers() {
    for error in passing_errors() {
        let rig = Rig::new(all_keys());
        let _charges = Vec::from_iter(std::iter::from_fn(|| rig.tenant.charge(4096).ok()));
        let trip = rig.write(|to| led_from(3, to).map_err(|_| error.clone()));
        assert_eq!((trip.end, rig.cached("a")), (Ok(3), None), "{error:?}");
    }
}

#[test]
fn a_dead_leaders_sleeping_followers_are_woken_and_waited_for() {
    let rig = warm(Presence::Answering);
    let mut woken = None;
    let trip = rig.write(|to| {
        let now = rig.tenant.pool().now();
        match to.peer().store() {
            1 => Err(Unreachable),
            _ if now < *woken.get_or_insert(now) + 15 * SECOND => Err(NotLeader(Some(11))),
            _ => led_from(3, to),
        }
    });
    assert_eq!((&trip.end, &trip.sends[..3]), (&Ok(3), &[1, 2, 3][..]));
    assert!(trip.sends_to(1) < 20, "{trip:?}");
}

#[test]
fn a_driver_that_keeps_naming_another_dead_leader_does_not_hold_a_request() {
    let rig = warm(Presence::Answering);
    let trip = rig.write(|to| {
        rig.script().regions = vec![region(1, "", "", 5).led_by(13 - to.peer().store().min(2))];
        led_from(3, to).map_err(|_| Unreachable)
    });
    assert_eq!(trip.end, Ok(3));
}

#[test]
fn a_peer_that_the_driver_calls_down_or_a_learner_is_the_last_resort() {
    for last in [Peer::voter(13, 3).down(), Peer::learner(13, 3)] {
        let rig = Rig::new(vec![whole(1, &[Peer::voter(11, 1), last, Peer::voter(12, 2)])]);
        let trip = rig.write(|to| led_from(3, to).map_err(|_| Unreachable));
        assert!(trip.end == Ok(3) && trip.took >= 2 * SECOND, "{trip:?}");
    }
    let all_down = [1, 2].map(|store| Peer::voter(10 + store, store).down());
    let rig = Rig::new(vec![RegionInfo::new(1, KeyRange::new("", ""), Epoch::new(1, 1), all_down)]);
    assert_eq!(rig.write(|to| led_from(2, to)).end, Ok(2));
}

#[test]
fn a_region_that_has_left_stores_that_are_all_busy_is_found_through_the_driver() {
    let rig = warm(Presence::Answering);
    let moved = [Peer::voter(14, 4)];
    rig.script().regions = vec![RegionInfo::new(1, KeyRange::new("", ""), Epoch::new(9, 5), moved)];
    assert_eq!(rig.write(|to| led_from(4, to).map_err(|_| ServerIsBusy)).end, Ok(4));
}

/// What unsafe recovery makes of lost regions.
fn recovered() -> Vec<RegionInfo> {
    vec![RegionInfo::new(9, KeyRange::new("", ""), Epoch::new(1, 1), [Peer::voter(94, 4)])]
}

#[test]
fn an_epoch_that_is_ahead_for_good_yields_to_the_driver() {
    for error in [Unreachable, TimedOut, RegionNotFound, StoreNotMatch, NotLeader(None)] {
        let rig = Rig::new(halves());
        rig.locate_ranges(&[KeyRange::new("", "")]).unwrap();
        rig.script().regions = recovered();
        let trip = rig.write(|to| led_from(4, to).map_err(|_| error.clone()));
        assert_eq!((trip.end, rig.cached_id("z")), (Ok(4), Some(9)), "{error:?}");
    }
}

#[test]
fn an_epoch_that_is_ahead_for_good_yields_to_its_leader_if_the_driver_is_no_help() {
    for presence in [Presence::Answering, Presence::Refusing] {
        let trip = warm(presence).write(|to| match to.region().epoch().version() {
            4 => led_from(1, to),
            _ => led_from(1, to).and(Err(EpochNotMatch(vec![region(1, "", "", 4)]))),
        });
        assert!(trip.end == Ok(1) && trip.took < 4 * SECOND, "{trip:?}");
    }
}

#[test]
fn a_lagging_driver_is_not_believed_during_an_election_or_a_short_outage() {
    for (error, lasts) in [(NotLeader(None), 8), (ServerIsBusy, 5), (Unreachable, 1)] {
        let rig = warm(Presence::Answering);
        rig.script().regions = vec![region(1, "", "", 4)];
        let trip = rig.write(|to| {
            assert_eq!(to.region().epoch().version(), 5);
            if rig.tenant.pool().now() < lasts * SECOND { Err(error.clone()) } else { Ok(()) }
        });
        assert!(trip.end.is_ok());
    }
}

#[test]
fn a_region_that_was_given_up_too_soon_is_tried_again() {
    let rig = warm(Presence::Answering);
    rig.script().regions = recovered();
    let trip = rig.write(|to| match to.peer().store() {
        4 => Err(RegionNotFound),
        _ if rig.tenant.pool().now() < 10 * SECOND => Err(Unreachable),
        _ => led_from(2, to),
    });
    assert!(trip.end == Ok(2) && trip.sends_to(4) > 0, "{trip:?}");
}

#[test]
fn one_lost_answer_while_the_driver_is_away_costs_no_region_its_route() {
    for presence in [Presence::Refusing, Presence::Silent] {
        let rig = Rig::new(many(100));
        rig.locate_ranges(&[KeyRange::new(name(0), name(100))]).unwrap();
        rig.script().presence = presence;
        rig.script().has_timer = true;
        assert!(
            rig.request(&name(0), Role::Leader, Backoff::default(), once(Unreachable)).end.is_ok()
        );
        for id in 1..100 {
            let trip = rig.request(&name(id), Role::Leader, Backoff::default(), |_| Ok(()));
            assert_eq!((trip.sends, trip.took), (vec![1], Duration::ZERO));
        }
        assert_eq!(rig.store_address(1).unwrap().as_deref(), Some("store1"));
    }
}

#[test]
fn a_driver_that_comes_back_is_heard_again() {
    let rig = warm(Presence::Silent);
    rig.script().addresses.insert(1, Some("moved"));
    let trip = rig.write(|to| {
        if rig.tenant.pool().now() > 10 * SECOND {
            rig.script().presence = Presence::Answering;
        }
        if to.address() == "moved" { Ok(()) } else { Err(Unreachable) }
    });
    assert_eq!(trip.end, Ok(1));
}

#[test]
fn an_expired_region_stands_in_for_the_driver_but_an_invalidated_one_does_not() {
    let rig = warm(Presence::Refusing);
    rig.clock.advance(20 * MINUTE);
    assert_eq!((rig.cached("a"), rig.write(|_| Ok(())).end), (None, Ok(1)));
    rig.locate("a").unwrap().invalidate();
    assert_eq!(rig.locate("a"), Err(Error::Driver(AWAY)));
}

#[test]
fn a_store_whose_address_cannot_be_had_holds_up_no_other() {
    let rig = Rig::new(all_keys());
    rig.script().unlisted = vec![1];
    assert_eq!(rig.write(|to| led_from(3, to)).end, Ok(3));

    let rig = Rig::new(all_keys());
    rig.script().unlisted = vec![1];
    assert_eq!(rig.write(|to| led_from(1, to)).end, Err(NotLeader(Some(11))));
    rig.script().unlisted.clear();
    assert_eq!(rig.write(|to| led_from(1, to)).end, Ok(1));

    let rig = Rig::new(all_keys());
    rig.script().unlisted = vec![1, 2, 3];
    let target = rig.target(&rig.locate("a").unwrap(), Role::Leader);
    assert_eq!(target.err(), Some(Error::Driver(AWAY)));
}

#[test]
fn requests_that_fail_together_cost_one_reload() {
    let rig = Rig::new(all_keys());
    for target in [(); 20].map(|()| rig.leader_of("a")) {
        let _ = rig.report(target, RegionNotFound);
        rig.locate("a").unwrap();
    }
    assert_eq!(rig.region_calls(), 2);
}
