//! Slow stores and dead ones.

use std::time::Duration;

use blockwash::region::StoreError::*;
use blockwash::region::{Backoff, KeyRange, Liveness, Role, Target};

use super::rig::{Answer, Rig, Trip, halves, led_from, many, name, once};

/// Ten cached regions led from store 1, of which a check finds this.
fn found(liveness: Liveness) -> Rig {
    let rig = Rig::new(many(10));
    rig.locate_ranges(&[KeyRange::new(name(0), name(10))]).unwrap();
    rig.script().liveness.insert(1, liveness);
    rig
}

fn write(rig: &Rig, id: u64, stores: impl FnMut(&Target) -> Answer) -> Trip {
    rig.request(&name(id), Role::Leader, Backoff::default(), stores)
}

#[test]
fn a_slow_answer_is_not_held_against_the_store() {
    for liveness in [Liveness::Alive, Liveness::Unknown] {
        let rig = found(liveness);
        let calls = rig.stats().driver_calls();
        assert_eq!(write(&rig, 0, once(TimedOut)).sends, [1, 1]);
        assert!((0..10).all(|id| write(&rig, id, |_| Ok(())).sends == [1]));
        assert_eq!((rig.stats().driver_calls(), rig.stats().store_failures()), (calls, 0));
        assert_eq!(rig.script().checks, [1]);
    }
}

#[test]
fn a_store_that_is_found_dead_costs_one_timeout_for_all_its_regions() {
    let rig = found(Liveness::Dead);
    let stores = |to: &Target| if to.peer().store() == 1 { Err(TimedOut) } else { led_from(3, to) };
    let trips = Vec::from_iter((0..10).map(|id| write(&rig, id, stores)));
    assert!(trips.iter().all(|trip| trip.end == Ok(3)));
    assert_eq!(trips.iter().map(|trip| trip.sends_to(1)).sum::<usize>(), 1);
    assert_eq!((rig.script().checks.len(), rig.stats().store_failures()), (1, 1));
}

#[test]
fn a_dead_store_is_checked_once_a_second_and_gets_requests_when_it_is_back() {
    let rig = found(Liveness::Dead);
    write(&rig, 0, once(Unreachable));
    for _ in 0..30 {
        assert_eq!(write(&rig, 1, |_| Ok(())).sends, [2]);
        rig.clock.advance(Duration::from_millis(100));
    }
    assert_eq!(rig.script().checks, [1; 3]);
    rig.script().liveness.insert(1, Liveness::Alive);
    assert_eq!(write(&rig, 1, |to| led_from(1, to)).sends, [1]);
}

#[test]
fn a_store_that_is_wrongly_found_dead_is_still_reached() {
    let rig = found(Liveness::Dead);
    write(&rig, 0, once(TimedOut));
    assert_eq!(write(&rig, 1, |to| led_from(1, to)).end, Ok(1));
    assert_eq!(write(&rig, 1, |to| led_from(1, to)).sends, [1]);

    let stores = |to: &Target| led_from(1, to).map_err(|_| Unreachable);
    assert_eq!(rig.request(&name(2), Role::Follower, Backoff::default(), stores).end, Ok(1));
}

#[test]
fn a_store_is_found_at_its_new_address_if_the_old_one_only_times_out() {
    let rig = Rig::new(halves());
    rig.locate("a").unwrap();
    rig.script().addresses.insert(1, Some("moved"));
    let trip =
        rig.write(|to| if to.address() == "store1" { Err(TimedOut) } else { led_from(1, to) });
    assert_eq!((trip.sends_to(1), trip.end), (3, Ok(1)));
}
