//! Many callers of one key whose loads fail.

use std::cell::Cell;
use std::future::pending;
use std::pin::pin;
use std::task::{Context, Waker};

use blockwash::{Claim, Load, Wait};
use futures::FutureExt;
use futures::future::LocalBoxFuture;

use crate::workload::*;
use crate::{follow, lead, loaded};

/// Has the waiters of a load that has ended claim their key again.
fn claim_again<'a>(
    rows: &'a Rows,
    key: u64,
    waits: Vec<Wait<'a>>,
) -> (Vec<Load<'a>>, Vec<Wait<'a>>) {
    let (mut loads, mut still_waiting) = (Vec::new(), Vec::new());
    for wait in waits {
        assert!(wait.wait().is_none());
        match rows.entry(&key).claim() {
            Claim::Load(load) => loads.push(load),
            Claim::Wait(wait) => still_waiting.push(wait),
            Claim::Hit(_) => panic!("nothing was loaded"),
        }
    }
    (loads, still_waiting)
}

fn crowd(rows: &Rows, key: u64) -> (Load<'_>, Vec<Wait<'_>>) {
    (lead(rows.entry(&key)), (0..49).map(|_| follow(rows.entry(&key))).collect())
}

#[test]
fn one_caller_takes_over_from_a_failure_and_all_load_after_the_third() {
    let rows = lone_rows(8 * MIB);
    // An outage fails many keys at once.
    let mut crowds: Vec<_> = (0..1000).map(|key| (key, crowd(&rows, key).1)).collect();
    for waiting in [48, 47] {
        for (key, waits) in &mut crowds {
            let loads;
            (loads, *waits) = claim_again(&rows, *key, std::mem::take(waits));
            assert_eq!((loads.len(), waits.len()), (1, waiting));
        }
    }
    for (key, waits) in crowds {
        let (loads, waits) = claim_again(&rows, key, waits);
        assert_eq!((loads.len(), waits.len()), (47, 0));
        loads.into_iter().for_each(|load| drop(load.finish(b"rows").unwrap()));
        assert!(rows.contains(&key));
    }
    let stats = rows.stats();
    assert_eq!((stats.loads(), stats.failed_loads(), stats.waits()), (50_000, 3000, 144_000));
}

#[test]
fn a_caller_that_newcomers_always_get_ahead_of_sits_through_three_failures() {
    let rows = lone_rows(8 * MIB);
    let mut caller = pin!(rows.get_or_load_async(&1, async { loaded(b"own") }));
    let mut poll = || caller.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready();
    let mut load = lead(rows.entry(&1));
    for _ in 0..3 {
        assert!(!poll());
        drop(load);
        load = lead(rows.entry(&1));
    }
    assert!(poll());
}

#[test]
fn earlier_failures_cause_no_stampede_later() {
    let rows = lone_rows(8 * MIB);
    for _ in 0..3 {
        (0..5).for_each(|_| _ = rows.entry(&1).get_or_fill(10, |_| Err(())));
        let mut waits = crowd(&rows, 1).1;
        for expected in [1, 1, 47] {
            let loads;
            (loads, waits) = claim_again(&rows, 1, waits);
            assert_eq!(loads.len(), expected);
        }
    }
}

#[test]
fn loads_that_writes_overtake_are_no_failures() {
    let rows = lone_rows(8 * MIB);
    let (load, mut waits) = crowd(&rows, 1);
    let mut loads = vec![load];
    for _ in 0..5 {
        rows.remove(&1);
        drop(loads);
        (loads, waits) = claim_again(&rows, 1, waits);
        assert_eq!(loads.len(), 1);
    }
}

#[test]
fn one_waiter_takes_over_from_each_cancelled_leader_and_its_value_is_cached() {
    type Call = for<'a> fn(&'a Rows, LocalBoxFuture<'a, ()>) -> LocalBoxFuture<'a, ()>;
    let calls: [Call; 4] = [
        |rows, wait| rows.get_or_load_async(&1, wait.map(|()| loaded(b""))).map(drop).boxed_local(),
        |rows, wait| {
            rows.entry(&1).get_or_insert_with_async(wait.map(|()| [])).map(drop).boxed_local()
        },
        |rows, wait| {
            let load = wait.map(|()| loaded(b"").map(Some));
            rows.entry(&1).get_or_load_optional_async(load).map(drop).boxed_local()
        },
        |rows, wait| {
            let fill = async |_: &mut [u8]| wait.map(Ok::<_, ()>).await;
            rows.entry(&1).get_or_fill_async(1, fill).map(drop).boxed_local()
        },
    ];
    for call in calls {
        let (rows, begun) = (lone_rows(8 * MIB), &Cell::new(0));
        let wait = || async move {
            begun.update(|count| count + 1);
            if begun.get() < 10 {
                pending::<()>().await;
            }
        };
        let mut callers = Vec::from_iter((0..20).map(|_| call(&rows, wait().boxed_local())));
        for leaders in 1..10 {
            assert!(callers.iter_mut().all(|caller| caller.now_or_never().is_none()));
            assert_eq!(begun.get(), leaders);
            drop(callers.remove(0));
        }
        assert!(callers.into_iter().all(|caller| caller.now_or_never().is_some()));
        let stats = rows.stats();
        assert_eq!(
            (begun.get(), stats.loads(), stats.failed_loads(), stats.entries()),
            (10, 1, 0, 1)
        );
    }
}

#[test]
fn cancelled_claims_neither_add_to_the_failures_nor_forget_them() {
    let rows = lone_rows(8 * MIB);
    let (load, mut waits) = crowd(&rows, 1);
    let mut loads = vec![load];
    for fails in [true, false, false, true, false, false, true] {
        assert_eq!(loads.len(), 1);
        loads.into_iter().filter(|_| !fails).for_each(Load::cancel);
        (loads, waits) = claim_again(&rows, 1, waits);
    }
    assert_eq!((loads.len(), rows.stats().failed_loads()), (43, 3));
}
