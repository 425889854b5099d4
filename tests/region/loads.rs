//! Callers that miss together, on threads and in tasks.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use blockwash::region::{Error, KeyRange, Role, StoreError};
use futures::FutureExt;
use futures::executor::block_on;
use futures::future::join_all;

use super::rig::{AWAY, MINUTE, Presence, Rig, halves, ids, many, name, region};

/// Polls `future` until it has to wait.
fn start<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    assert!(future.as_mut().now_or_never().is_none());
    future
}

#[test]
fn misses_of_any_keys_in_one_invalid_region_share_one_request() {
    let rig = Rig::new(halves());
    rig.locate("a").unwrap().invalidate();
    let hold = rig.hold_reply();
    let waiting = ["a", "b", "c"].map(|key| start(rig.locate_async(key)));
    assert_eq!(rig.locate("z").unwrap().id(), 2, "other regions are not held up");
    drop(hold);
    assert!(block_on(join_all(waiting)).into_iter().all(|found| found.unwrap().id() == 1));
    assert_eq!(rig.region_calls(), 3);
}

#[test]
fn a_waiter_whose_key_has_split_off_gets_its_own_region() {
    let rig = Rig::new(halves());
    rig.insert(&[region(1, "", "", 1)]).unwrap();
    rig.cached("a").unwrap().invalidate();
    let hold = rig.hold_reply();
    let waiting = ["a", "z"].map(|key| start(rig.locate_async(key)));
    drop(hold);
    assert!(block_on(join_all(waiting)).into_iter().map(|found| found.unwrap().id()).eq([1, 2]));
}

#[test]
fn scans_and_address_lookups_coalesce_too() {
    let (rig, all) = (Rig::new(halves()), [KeyRange::new("", "")]);
    let hold = rig.hold_reply();
    let scans = [(); 3].map(|()| start(rig.locate_ranges_async(&all)));
    drop(hold);
    assert!(block_on(join_all(scans)).into_iter().all(|found| found.unwrap().len() == 2));

    let _ = rig.report(rig.leader_of("a"), StoreError::StoreNotMatch);
    let hold = rig.hold_reply();
    let lookups = [(); 3].map(|()| start(rig.store_address_async(1)));
    drop(hold);
    assert!(block_on(join_all(lookups)).iter().all(Result::is_ok));
    assert_eq!((rig.region_calls(), rig.script().address_calls), (1, 4));
}

#[test]
fn a_failed_load_fails_only_its_own_caller() {
    let rig = Rig::new(halves());
    rig.script().replies.push_back(Err("no quorum"));
    let hold = rig.hold_reply();
    let waiting = [(); 3].map(|()| start(rig.locate_async("a")));
    drop(hold);
    let found = block_on(join_all(waiting)).into_iter().map(|found| found.map(|it| it.id()));
    assert!(found.eq([Err(Error::Driver("no quorum")), Ok(1), Ok(1)]));
    assert_eq!(rig.region_calls(), 2);
}

#[test]
fn nobody_sits_through_more_than_three_failures_of_others() {
    let all = [KeyRange::new("", "")];
    for errand in 0..3 {
        let rig = Rig::new(halves());
        rig.script().presence = Presence::Refusing;
        let mut holds = VecDeque::from_iter((0..50).map(|_| rig.hold_reply()));
        let call = async || match errand {
            0 => rig.locate_async("a").await.err(),
            1 => rig.locate_ranges_async(&all).await.err(),
            _ => rig.store_address_async(1).await.err(),
        };
        let mut waiting = Vec::from_iter((0..50).map(|_| start(call())));
        for asked in [2, 3, 50] {
            holds.pop_front();
            waiting.retain_mut(|call| call.now_or_never().is_none());
            assert_eq!(rig.stats().driver_calls(), asked);
        }
        drop(holds);
        assert_eq!(block_on(join_all(waiting)), vec![Some(Error::Driver(AWAY)); 47]);
    }
}

#[test]
fn a_blocking_call_that_has_waited_its_time_takes_the_old_route_or_fails() {
    let (rig, all) = (Rig::new(halves()), [KeyRange::new("", "")]);
    let hasty = rig.wait_at_most(Duration::from_millis(1)).clone();
    let holds = [(); 3].map(|()| rig.hold_reply());
    let stuck = (
        start(rig.locate_async("a")),
        start(rig.locate_ranges_async(&all)),
        start(rig.store_address_async(1)),
    );
    assert_eq!(hasty.locate("a"), Err(Error::TimedOut));
    assert_eq!(hasty.split_ranges(&all), Err(Error::TimedOut));
    assert_eq!(hasty.store_address(1), Err(Error::TimedOut));
    drop((holds, stuck));

    assert_eq!(rig.wait_at_most(Duration::MAX).locate("a").unwrap().id(), 1);
    let _ = rig.report(rig.leader_of("a"), StoreError::RegionNotFound);
    let _hold = rig.hold_reply();
    let _stuck = start(rig.locate_async("a"));
    assert_eq!(hasty.locate("a").unwrap().id(), 1);
}

#[test]
fn an_error_flattens_into_the_drivers_own_type() {
    let boxed = |error: Error<Box<dyn std::error::Error>>| error.flatten();
    assert!(boxed(Error::Driver(std::fmt::Error.into())).is::<std::fmt::Error>());
    assert_eq!(boxed(Error::TimedOut).downcast_ref(), Some(&Error::<Infallible>::TimedOut));
}

#[test]
fn a_cancelled_load_passes_to_one_of_the_threads_that_wait_for_it() {
    let rig = Rig::new(halves());
    let _hold = rig.hold_reply();
    let cancelled = start(rig.locate_async("a"));
    let misses = || rig.tenant.stats().misses();
    let before = misses();
    thread::scope(|scope| {
        (0..4).for_each(|_| _ = scope.spawn(|| assert_eq!(rig.locate("a").unwrap().id(), 1)));
        while misses() < before + 4 {
            thread::yield_now();
        }
        drop(cancelled);
    });
    assert_eq!(rig.region_calls(), 2);
}

#[test]
fn a_late_reply_from_before_a_split_is_neither_cached_nor_returned() {
    let rig = Rig::new(vec![region(2, "", "", 1)]);
    let hold = rig.hold_reply();
    let late = start(rig.locate_async("a"));
    rig.script().regions = halves();
    let right = rig.locate("z").unwrap();
    drop(hold);
    assert_eq!((block_on(late).unwrap().id(), rig.cached("z")), (1, Some(right)));
}

#[test]
fn a_late_reply_does_not_replace_newer_entries_that_have_expired_meanwhile() {
    let (all, old) = ([KeyRange::new("", "")], || vec![region(2, "", "", 1)]);
    let (located, scanned) = (Rig::new(old()), Rig::new(old()));
    let holds = [located.hold_reply(), scanned.hold_reply()];
    let late = (start(located.locate_async("a")), start(scanned.locate_ranges_async(&all)));
    for rig in [&located, &scanned] {
        rig.script().regions = halves();
        rig.insert(&halves()).unwrap();
        rig.clock.advance(12 * MINUTE);
        assert_eq!(rig.insert(&old()), Ok(0), "nor does a region of unknown age");
    }
    drop(holds);
    assert_eq!(block_on(late.0).unwrap().id(), 1);
    assert_eq!(ids(&block_on(late.1).unwrap()), [1, 2]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_async_call_can_be_spawned() {
    let rig = Rig::new(many(50));
    let tasks = (0..50).map(|id| {
        let (cache, key) = (rig.cache.clone(), name(id));
        tokio::spawn(async move {
            let groups = cache.group_keys_async([&key]).await.unwrap();
            let tasks = cache.split_ranges_async(&[groups[0].0.range().clone()]).await.unwrap();
            let region = cache.locate_async(&key).await.unwrap();
            assert_eq!(tasks[0].0, region);
            cache.target_async(&region, Role::Leader).await.unwrap().unwrap().region().id()
        })
    });
    assert!(join_all(tasks).await.into_iter().map(Result::unwrap).eq(0..50));
}

#[test]
fn readers_never_miss_or_go_back_while_regions_split_and_merge() {
    let (rig, is_done) = (Rig::new(vec![]), AtomicBool::new(false));
    rig.insert(&halves()).unwrap();
    let read = |key: &str| {
        let mut version = 0;
        while !is_done.load(Relaxed) {
            let region = rig.cached(key).expect("every published map covers every key");
            assert!(region.range().contains(key.as_bytes()) && region.epoch().version() >= version);
            version = region.epoch().version();
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| read("a"));
        scope.spawn(|| read("z"));
        for version in (3..6000).step_by(2) {
            let split = [region(1, "", "m", version + 1), region(version, "m", "", version + 1)];
            let _ = (rig.insert(&[region(1, "", "", version)]), rig.insert(&split));
        }
        is_done.store(true, Relaxed);
    });
}
