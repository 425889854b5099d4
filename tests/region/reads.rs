//! Where follower reads and columnar reads go when they fail.

use std::time::Duration;

use blockwash::region::StoreError::*;
use blockwash::region::{Action, Backoff, Peer, Role, Target};

use super::rig::{Presence, Rig, halves, led_from, once, whole};

#[test]
fn a_read_tries_each_follower_once_and_then_the_leader() {
    for error in
        [ServerIsBusy, TimedOut, Unreachable, RegionNotFound, RegionNotInitialized, Unknown]
    {
        let trip = Rig::new(halves()).read(|to| led_from(1, to).map_err(|_| error.clone()));
        assert!(trip.sends == [2, 3, 1] && trip.took < Duration::from_millis(10), "{trip:?}");
    }
}

#[test]
fn a_stale_read_that_is_too_early_goes_to_the_leader_at_once_and_alone() {
    let (rig, mut roles) = (Rig::new(halves()), Vec::new());
    let trip = rig.read(|to| {
        roles.push(to.role());
        led_from(1, to).map_err(|_| DataIsNotReady)
    });
    assert_eq!((trip.actions, roles), (vec![Action::Retry], vec![Role::Follower, Role::Leader]));
    assert_eq!(rig.read(|_| Ok(())).sends, [3]);
}

#[test]
fn a_read_that_needs_the_leader_finds_it_wherever_it_is_now() {
    for former in [NotLeader(Some(12)), NotLeader(None), Unreachable, ServerIsBusy] {
        let trip = Rig::new(halves()).read(|to| match (to.role(), to.peer().store()) {
            (Role::Follower, _) => Err(DataIsNotReady),
            (_, 1) => Err(former.clone()),
            _ => led_from(2, to),
        });
        assert_eq!(trip.end, Ok(2), "{former:?}: {trip:?}");
    }
}

#[test]
fn other_reads_cannot_keep_one_from_the_leader() {
    for others in [1, 2, 7, 100] {
        let (rig, mut backoff) = (Rig::new(halves()), Backoff::default());
        let is_at_leader = |_| {
            let target = rig.route("a", Role::Follower);
            let has_arrived = target.role() == Role::Leader;
            assert_ne!(rig.on_error(target, &DataIsNotReady, &mut backoff), Action::Fail);
            (0..others).for_each(|_| _ = rig.route("a", Role::Follower));
            has_arrived
        };
        assert!((0..6).any(is_at_leader), "{others} between two tries");
    }
}

#[test]
fn a_follower_serves_while_the_leader_and_the_driver_are_away() {
    let rig = Rig::new(halves());
    rig.locate("a").unwrap();
    rig.script().presence = Presence::Refusing;
    assert!(rig.read(|_| Err(Unreachable)).end.is_err());
    assert_eq!(rig.read(|to| led_from(3, to).map_err(|_| Unreachable)).end, Ok(3));
}

#[test]
fn a_columnar_read_stays_among_the_columnar_learners() {
    let peers = [Peer::voter(11, 1), Peer::columnar(14, 4), Peer::columnar(15, 5).down()];
    let rig = Rig::new(vec![whole(1, &peers)]);
    for error in [DataIsNotReady, ServerIsBusy, Unreachable, NotLeader(Some(11))] {
        let stores = |to: &Target| led_from(5, to).map_err(|_| error.clone());
        let trip = rig.request("a", Role::Columnar, Backoff::default(), stores);
        assert!(trip.end == Ok(5) && trip.sends_to(1) == 0, "{trip:?}");
    }
    let trip = rig.request("a", Role::Columnar, Backoff::default(), once(FlashbackInProgress));
    assert_eq!(trip.actions, [Action::Fail]);
}

#[test]
fn a_witness_gets_no_request_even_if_it_is_said_to_lead() {
    let peers = [Peer::witness(13, 3), Peer::voter(11, 1), Peer::voter(12, 2)];
    assert!(peers[0].is_witness() && !peers[0].is_voter());
    for error in [NotLeader(Some(13)), NotLeader(None), Unreachable] {
        let rig = Rig::new(vec![whole(1, &peers)]);
        assert_eq!(rig.locate("a").unwrap().leader(), None);
        let trips = [rig.read(|_| Err(error.clone())), rig.write(|_| Err(error.clone()))];
        assert!(trips.iter().all(|trip| trip.sends_to(2) > 0 && trip.sends_to(3) == 0));
    }
}
