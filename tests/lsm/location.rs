use std::convert::Infallible;
use std::time::Duration;

use blockwash::lsm::{LocationCache, Placement, Refresh};
use blockwash::{LoadError, ManualClock, Tenant};
use futures::FutureExt;

use super::fixture::{Calls, Tasks, never, ok, race, take_all_room, tenant_with_clock};

const SECOND: Duration = Duration::from_secs(1);

struct Setup {
    locations: LocationCache,
    tenant: Tenant,
    clock: ManualClock,
    tasks: Tasks,
}

fn setup() -> Setup {
    let ((tenant, clock), tasks) = (tenant_with_clock(1 << 20), Tasks::default());
    let builder = LocationCache::builder(&tenant, "locations").refreshes_per_second(10);
    Setup { locations: builder.spawn_with(tasks.spawner()).create().unwrap(), tenant, clock, tasks }
}

fn led_by(leader: u64, epoch: u64) -> Placement {
    Placement::new(epoch, [1, 2, 3]).led_by(leader)
}

fn leader(locations: &LocationCache) -> Option<u64> {
    locations.get(1)?.leader()
}

fn counted(
    calls: &Calls,
    reply: Placement,
) -> impl FnOnce() -> Result<Placement, Infallible> + use<> {
    let calls = calls.clone();
    move || {
        calls.note();
        ok(reply)
    }
}

#[test]
fn a_location_expires_600_seconds_after_it_was_asked_for() {
    let Setup { locations, clock, .. } = setup();
    let slow = || {
        clock.advance(599 * SECOND);
        ok(Placement::new(1, [4, 5]))
    };
    locations.get_or_load(1, slow).unwrap();
    let cached = locations.get_or_load(1, never).unwrap();
    assert_eq!((cached.replicas(), cached.leader()), (&[4, 5][..], None));
    clock.advance(SECOND);
    assert!(locations.get(1).is_none());
    locations.get_or_load(1, || ok(led_by(2, 1))).unwrap();
    assert_eq!(leader(&locations), Some(2));
}

#[test]
fn many_callers_with_one_bad_answer_cause_one_lookup_whatever_it_brings() {
    for (epoch, expected) in [(6, 2), (5, 2), (4, 1)] {
        let (Setup { locations, .. }, calls) = (setup(), Calls::default());
        locations.update(1, led_by(1, 5));
        let bad = locations.get(1).unwrap().checked_at();
        race(8, |_| {
            let fresh = locations.refresh_if_older_than(1, bad, counted(&calls, led_by(2, epoch)));
            assert_eq!(fresh.unwrap().leader(), Some(expected));
        });
        assert_eq!(calls.count(), 1);
    }
}

#[test]
fn many_callers_that_miss_cause_one_lookup() {
    let (Setup { locations, .. }, calls) = (setup(), Calls::default());
    race(8, |_| drop(locations.get_or_load(1, counted(&calls, led_by(1, 1))).unwrap()));
    assert_eq!(calls.count(), 1);
}

#[test]
fn a_refresh_that_fails_or_is_cancelled_leaves_the_old_location_and_the_way_clear() {
    let Setup { locations, .. } = setup();
    locations.update(1, led_by(1, 5));
    let failed = locations.refresh_if_older_than(1, SECOND, || Err("no route"));
    assert_eq!(failed.unwrap_err(), LoadError::Loader("no route"));
    let hangs = std::future::pending::<Result<_, Infallible>>();
    assert!(locations.refresh_if_older_than_async(1, SECOND, hangs).now_or_never().is_none());
    assert_eq!(leader(&locations), Some(1));
    locations.refresh_if_older_than(1, SECOND, || ok(led_by(2, 6))).unwrap();
    assert_eq!(leader(&locations), Some(2));
}

#[test]
fn an_older_reply_neither_replaces_nor_prolongs_a_newer_one() {
    let Setup { locations, clock, .. } = setup();
    assert!(locations.update(1, led_by(1, 5)) && !locations.update(1, led_by(2, 4)));
    clock.advance(599 * SECOND);
    locations.refresh_if_older_than(1, SECOND, || ok(led_by(2, 4))).unwrap();
    assert_eq!(leader(&locations), Some(1));
    clock.advance(SECOND);
    assert_eq!(locations.get_or_load(1, || ok(led_by(2, 4))).unwrap().leader(), Some(2));
    assert!(!locations.update(1, led_by(2, 4)) && locations.get(1).is_none());
    locations.remove(1);
    assert!(locations.update(1, led_by(2, 4)));
}

#[test]
fn a_slow_reply_that_was_overtaken_is_cached_only_with_a_higher_epoch() {
    for (epoch, washed, expected) in [
        (4, false, Some(1)),
        (5, false, Some(1)),
        (6, false, Some(2)),
        (4, true, None),
        (5, true, None),
        (6, true, Some(2)),
    ] {
        let Setup { locations, tenant, .. } = setup();
        let slow = || {
            race(1, |_| assert!(locations.update(1, led_by(1, 5))));
            drop(washed.then(|| take_all_room(&tenant)));
            ok(led_by(2, epoch))
        };
        assert_eq!(locations.get_or_load(1, slow).unwrap().leader(), expected.or(Some(2)));
        assert_eq!(leader(&locations), expected, "epoch {epoch}, washed: {washed}");
    }
}

#[test]
fn an_older_reply_gains_nothing_from_a_wash_during_its_lookup() {
    let Setup { locations, tenant, .. } = setup();
    locations.update(1, led_by(1, 5));
    let lagging = || {
        drop(take_all_room(&tenant));
        ok(led_by(2, 4))
    };
    assert_eq!(locations.refresh_if_older_than(1, SECOND, lagging).unwrap().leader(), Some(1));
}

#[test]
fn an_older_reply_that_finds_no_room_leaves_the_newer_one() {
    let Setup { locations, .. } = setup();
    let too_large = |epoch| Placement::new(epoch, 0..200_000);
    locations.update(1, led_by(1, 5));
    assert!(!locations.update(1, too_large(4)));
    assert_eq!(leader(&locations), Some(1));

    let overtaken = || {
        locations.update(1, led_by(2, 6));
        ok(too_large(6))
    };
    assert_eq!(locations.refresh_if_older_than(1, SECOND, overtaken).unwrap().leader(), Some(2));
    assert_eq!(leader(&locations), Some(2));
}

#[test]
fn a_lookup_that_a_removal_overtakes_is_not_cached() {
    let Setup { locations, .. } = setup();
    let overtaken = || {
        race(1, |_| _ = locations.remove(1));
        ok(led_by(1, 5))
    };
    locations.get_or_load(1, overtaken).unwrap();
    assert!(locations.get(1).is_none());
}

#[test]
fn racing_replies_never_take_the_epoch_back() {
    let locations = LocationCache::new(&tenant_with_clock(64 << 20).0, "locations").unwrap();
    race(4, |thread| {
        let mut highest = 0;
        for epoch in 0..3000 {
            let reply = led_by(1, epoch - epoch % (thread as u64 + 1));
            match thread {
                0 | 1 => _ = locations.update(1, reply),
                2 => drop(locations.refresh_if_older_than(1, Duration::MAX, || ok(reply))),
                _ => _ = locations.refresh_in_background(1, Duration::MAX, || ok(reply)),
            }
            let seen = locations.get(1).map_or(0, |location| location.epoch());
            assert!(seen >= highest);
            highest = seen;
        }
    });
    locations.wait_for_refreshes();
    assert_eq!(locations.get(1).unwrap().epoch(), 2999);
}

#[test]
fn a_background_refresh_blocks_nobody_and_happens_once() {
    let (Setup { locations, clock, tasks, .. }, calls) = (setup(), Calls::default());
    locations.update(1, led_by(1, 5));
    let bad = locations.get(1).unwrap().checked_at();
    let refresh = || locations.refresh_in_background(1, bad, counted(&calls, led_by(2, 6)));
    assert_eq!(refresh(), Refresh::Limited);
    clock.advance(SECOND / 10);
    assert_eq!(refresh(), Refresh::Started);
    race(4, |_| assert_eq!((refresh(), leader(&locations)), (Refresh::Pending, Some(1))));
    tasks.run();
    assert_eq!((refresh(), leader(&locations), calls.count()), (Refresh::NotNeeded, Some(2), 1));
}

#[test]
fn background_refreshes_keep_to_their_rate_even_when_they_fail() {
    let Setup { locations, clock, tasks, .. } = setup();
    for (pause, expected) in [(Duration::ZERO, 10), (SECOND / 2, 5), (60 * SECOND, 10)] {
        clock.advance(pause);
        let refresh = |partition| locations.refresh_in_background(partition, pause, || Err("down"));
        assert_eq!((0..50).map(refresh).filter(|&it| it == Refresh::Started).count(), expected);
        tasks.run();
    }
}
