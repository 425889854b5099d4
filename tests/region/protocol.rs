//! The pace that each of the protocol's errors sets, and those that end a request.

use std::time::Duration;

use blockwash::region::StoreError::*;
use blockwash::region::{Action, Backoff, Peer, Role};

use super::rig::{MINUTE, Rig, halves, led_from, once, whole};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

#[test]
fn each_cause_waits_from_its_shortest_to_its_longest() {
    let causes = [
        (MaxTimestampNotSynced, 2, 500),
        (ReadIndexNotReady, 2, 500),
        (ProposalInMergingMode, 2, 500),
        (NotLeader(None), 2, 500),
        (RegionNotInitialized, 2, 1_000),
        (StaleCommand, 2, 1_000),
        (TimedOut, 100, 2_000),
        (Unreachable, 100, 2_000),
        (RecoveryInProgress, 100, 10_000),
        (DiskFull, 500, 5_000),
        (IsWitness, 1_000, 10_000),
        (ServerIsBusy, 2_000, 10_000),
    ];
    for (error, shortest, longest) in causes {
        let rig = Rig::new(vec![whole(1, &[Peer::voter(11, 1)])]);
        let trip = rig.request("a", Role::Leader, Backoff::new(2 * MINUTE), |_| Err(error.clone()));
        let waits = trip.waits();
        assert_eq!((waits[0], waits.len() + 1), (ms(shortest), trip.sends.len()), "{error:?}");
        // The last is what was left of the budget.
        let whole = &waits[..waits.len() - 1];
        assert!(whole.iter().all(|it| (ms(shortest)..=ms(longest)).contains(it)), "{error:?}");
        assert!(whole[whole.len() - 1] >= ms(longest / 2) && trip.took == 2 * MINUTE, "{error:?}");
    }
}

#[test]
fn one_cause_does_not_lengthen_the_waits_of_another() {
    let mut answers = [vec![StaleCommand; 8], vec![ReadIndexNotReady]].concat().into_iter();
    let waits = Rig::new(halves()).write(|_| answers.next().map_or(Ok(()), Err)).waits();
    assert!(waits[7] >= ms(128) && waits[8] == ms(2), "{waits:?}");
}

#[test]
fn the_callers_own_waits_hold_for_every_cause() {
    let backoff = Backoff::new(ms(500)).waits(ms(10), ms(20));
    let trip = Rig::new(halves()).request("a", Role::Leader, backoff, |_| Err(ServerIsBusy));
    assert!(trip.waits().iter().all(|&wait| wait <= ms(20)) && trip.took == ms(500));
}

#[test]
fn a_busy_leader_gets_few_tries_and_keeps_its_region() {
    let rig = Rig::new(halves());
    let trip = rig.write(|to| led_from(1, to).and(Err(ServerIsBusy)));
    assert!(trip.actions[0] == Action::Backoff(ms(2_000)) && trip.sends_to(1) <= 6, "{trip:?}");
    assert_eq!(rig.write(|to| led_from(1, to)).sends, [1]);
}

#[test]
fn passing_trouble_is_waited_out_at_the_same_peer_without_the_driver() {
    let unready = [MaxTimestampNotSynced, ReadIndexNotReady, ProposalInMergingMode];
    for error in [&unready[..], &[RegionNotInitialized, DiskFull, ServerIsBusy]].concat() {
        let rig = Rig::new(halves());
        let trip = rig.write(once(error));
        assert_eq!((trip.waits().len(), trip.sends, rig.region_calls()), (1, vec![1, 1], 1));
    }
}

#[test]
fn some_answers_have_the_region_located_again() {
    for (error, action, is_kept) in [
        (RecoveryInProgress, Action::Backoff(ms(100)), false),
        (IsWitness, Action::Backoff(ms(1_000)), false),
        (MismatchPeerId, Action::Relocate, false),
        (BucketVersionNotMatch, Action::Relocate, true),
    ] {
        let rig = Rig::new(halves());
        let region = rig.locate("a").unwrap();
        assert_eq!(rig.report(rig.leader_of("a"), error), action);
        assert_eq!(rig.target(&region, Role::Leader).unwrap().is_some(), is_kept);
        assert_eq!(rig.cached("a").is_some(), is_kept);
    }
}

#[test]
fn a_flashback_fails_all_but_a_follower_read() {
    let rig = Rig::new(halves());
    assert_eq!(rig.write(once(FlashbackInProgress)).actions, [Action::Fail]);
    assert_eq!(rig.write(once(FlashbackNotPrepared)).actions, [Action::Fail]);
    assert_eq!(rig.read(once(FlashbackNotPrepared)).actions, [Action::Fail]);
    assert_eq!(rig.read(once(FlashbackInProgress)).end, Ok(1));
    assert_eq!(rig.read(|_| Err(FlashbackInProgress)).actions, [Action::Retry, Action::Fail]);
    assert_eq!(rig.region_calls(), 1);
}

#[test]
fn a_write_that_may_have_happened_is_told_from_one_that_has_not() {
    let rig = Rig::new(halves());
    let trip = rig.write(once(UndeterminedResult));
    assert!(trip.actions == [Action::Fail] && trip.backoff.is_undetermined());

    assert!(!rig.write(|_| Err(ServerIsBusy)).backoff.is_undetermined());
    let mut first = once(TimedOut);
    let trip = rig.write(|to| first(to).and(Err(RaftEntryTooLarge)));
    assert!(trip.end == Err(RaftEntryTooLarge) && trip.backoff.is_undetermined());
}

#[test]
fn a_write_stays_undetermined_after_an_answer_that_can_follow_its_proposal() {
    for error in [StaleCommand, RegionNotFound, Unknown, Unreachable] {
        let mut first = once(error.clone());
        let trip = Rig::new(halves()).write(|to| first(to).and(Err(NotLeader(None))));
        assert!(trip.end == Err(NotLeader(None)) && trip.backoff.is_undetermined(), "{error:?}");
    }
}

#[test]
fn a_write_that_every_store_has_refused_is_not_undetermined() {
    let routing = [NotLeader(None), StoreNotMatch, KeyNotInRegion, EpochNotMatch(halves())];
    let others = [DiskFull, ProposalInMergingMode, RaftEntryTooLarge, FlashbackInProgress];
    for error in routing.into_iter().chain(others) {
        let trip = Rig::new(halves()).write(|_| Err(error.clone()));
        assert!(trip.end.is_err() && !trip.backoff.is_undetermined(), "{error:?}");
    }
}

#[test]
fn a_store_that_has_moved_under_its_name_is_reached_on_a_new_connection() {
    let mut is_connected_to_old_host = true;
    let trip = Rig::new(halves()).write(|to| {
        let is_misled = is_connected_to_old_host && to.address() == "store1";
        let answer = if is_misled { Err(StoreNotMatch) } else { led_from(1, to) };
        is_connected_to_old_host &= !answer.as_ref().is_err_and(|error| error.needs_reconnect());
        answer
    });
    assert_eq!((trip.end, trip.sends), (Ok(1), vec![1, 1]));
}

#[test]
fn an_unknown_error_sends_the_request_to_another_peer() {
    let trip = Rig::new(halves()).write(once(Unknown));
    assert_eq!((trip.sends, trip.actions), (vec![1, 2], vec![Action::Retry]));
}
