//! Calls that want the same parts at the same time, blocking or async.

use std::cell::{Cell, RefCell};
use std::future::{pending, poll_fn, ready};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::task::{Context, Poll, Waker};
use std::thread;
use std::time::Duration;

use blockwash::query::Outcome::{Hit, MetNewerData, RegionChanged, Stored};
use blockwash::query::{Computed, Part, Query, QueryCache};

use super::engine::{Engine, WHOLE, contents, describe, ok, outcomes, slow, whole};

fn poll<E>(query: Pin<&mut impl Future<Output = Result<Vec<Part>, E>>>) -> Option<Vec<Part>> {
    match query.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(parts) => Some(parts.ok().expect("no computation fails")),
        Poll::Pending => None,
    }
}

async fn until(done: impl Fn() -> bool) {
    poll_fn(|_| if done() { Poll::Ready(()) } else { Poll::Pending }).await;
}

/// Runs `follower` while a call at timestamp 100 is computing `led`, and `meanwhile` between them.
fn follow(led: Computed, meanwhile: impl Fn(&Engine), follower: Query<'_>) -> [Vec<Part>; 2] {
    let (engine, go) = (Engine::new(1), Cell::new(false));
    let mut leading = pin!(engine.cache.run_async(whole(), &engine.regions, |_| async {
        until(|| go.get()).await;
        ok(led.clone())
    }));
    assert!(poll(leading.as_mut()).is_none());
    meanwhile(&engine);
    let own = |_| ready(ok(slow("own")));
    let mut following = pin!(engine.cache.run_async(follower, &engine.regions, own));
    let early = poll(following.as_mut());
    go.set(true);
    [poll(leading).unwrap(), early.or_else(|| poll(following)).unwrap()]
}

#[test]
fn a_call_shares_a_computation_only_if_it_could_have_hit_its_result() {
    let seen = |parts: [Vec<Part>; 2]| (outcomes(&parts.concat()), parts[1][0].to_vec());
    assert_eq!(seen(follow(slow("led"), |_| {}, whole())), (vec![Stored, Hit], b"led".into()));

    let earlier = follow(slow("led"), |_| {}, Query::new(b"plan", WHOLE, 99));
    assert_eq!(seen(earlier), (vec![Stored, Stored], b"own".into()));

    let locked = follow(slow("led").met_newer_data(true), |_| {}, whole());
    assert_eq!(seen(locked), (vec![MetNewerData, Stored], b"own".into()));

    let written = follow(slow("led"), |engine| engine.regions[0].invalidate(), whole());
    assert_eq!(seen(written), (vec![RegionChanged, Stored], b"own".into()));
}

#[test]
fn a_call_whose_wait_brings_nothing_takes_the_result_that_is_cached_by_then() {
    for (timestamp, expected) in [(100, (Hit, &b"third"[..])), (101, (Stored, b"own"))] {
        let engine = Engine::new(1);
        let stuck = |_| async { ok(pending::<Computed>().await) };
        let mut leading = pin!(engine.cache.run_async(whole(), &engine.regions, stuck));
        assert!(poll(leading.as_mut()).is_none());
        let own = |_| ready(ok(slow("own")));
        let mut following = pin!(engine.cache.run_async(whole(), &engine.regions, own));
        assert!(poll(following.as_mut()).is_none());

        let impatient = Query::new(b"plan", WHOLE, timestamp).wait_at_most(Duration::ZERO);
        let Ok(third) = engine.cache.run(impatient, &engine.regions, |_| ok(slow("third")));
        assert_eq!(outcomes(&third), [Stored]);
        let parts = poll(following).unwrap();
        assert_eq!((parts[0].outcome(), &parts[0][..]), expected);
    }
}

#[test]
fn threads_that_ask_at_once_in_any_order_compute_each_part_once() {
    let (engine, computed, start) = (Engine::new(25), AtomicUsize::new(0), Barrier::new(4));
    let run = |first: usize| {
        let regions = || engine.regions.iter().cycle().skip(first).take(25);
        start.wait();
        let Ok(parts) = engine.cache.run(whole(), regions(), |task| {
            computed.fetch_add(1, Relaxed);
            thread::yield_now();
            describe(task)
        });
        let expected = regions().map(|region| format!("{:?}", [region.bounds()]).into_bytes());
        assert!(parts.iter().map(|part| part.to_vec()).eq(expected));
    };
    for round in 1..=20 {
        engine.tenant.clear();
        thread::scope(|scope| {
            for first in [0, 0, 1, 13] {
                scope.spawn(move || run(first));
            }
        });
        assert_eq!(computed.load(Relaxed), 25 * round);
    }
}

#[test]
fn two_threads_that_each_hold_what_the_other_wants_both_finish() {
    let (engine, both_computing) = (Engine::new(2), Barrier::new(2));
    let run = |order: [usize; 2]| {
        let Ok(parts) = engine.cache.run(whole(), order.map(|at| &engine.regions[at]), |task| {
            both_computing.wait();
            describe(task)
        });
        assert_eq!(outcomes(&parts), [Stored, Hit]);
    };
    thread::scope(|scope| {
        scope.spawn(|| run([0, 1]));
        run([1, 0]);
    });
}

#[test]
fn one_waiter_takes_over_from_each_cancelled_call() {
    let (engine, begun) = (Engine::new(1), Cell::new(0));
    let start = || {
        let mut call = Box::pin(engine.cache.run_async(whole(), &engine.regions, |_| {
            begun.update(|count| count + 1);
            pending::<Result<Computed, ()>>()
        }));
        assert!(poll(call.as_mut()).is_none());
        call
    };
    let mut calls = Vec::from_iter((0..10).map(|_| start()));
    for leaders in 1..10 {
        assert_eq!(begun.get(), leaders);
        drop(calls.remove(0));
        assert!(calls.iter_mut().all(|call| poll(call.as_mut()).is_none()));
    }
}

/// Fifty calls for one part, whose computations take a round each and fail in the first `bad_rounds`.
/// Returns how many began in each round, and how many calls failed.
fn crowd(bad_rounds: usize) -> (Vec<usize>, usize) {
    let (engine, round, begun) = (Engine::new(1), &Cell::new(0), &RefCell::new(vec![0; 4]));
    let compute = |_| async move {
        let began = round.get();
        begun.borrow_mut()[began] += 1;
        until(|| round.get() > began).await;
        if began < bad_rounds { Err("timed out") } else { Ok(slow("7")) }
    };
    let start = |_| Box::pin(engine.cache.run_async(whole(), &engine.regions, compute));
    let (mut calls, mut failed) = (Vec::from_iter((0..50).map(start)), 0);
    for next in 1..=4 {
        calls.retain_mut(|call| {
            let polled = call.as_mut().poll(&mut Context::from_waker(Waker::noop()));
            failed += usize::from(matches!(polled, Poll::Ready(Err(_))));
            polled.is_pending()
        });
        round.set(next);
    }
    assert!(calls.is_empty());
    (begun.take(), failed)
}

#[test]
fn one_failure_passes_the_computation_to_one_waiter() {
    assert_eq!(crowd(1), (vec![1, 1, 0, 0], 1));
}

#[test]
fn nobody_sits_through_more_than_two_failures_of_others() {
    assert_eq!(crowd(usize::MAX), (vec![1, 1, 48, 0], 50));
}

#[test]
fn a_call_that_has_waited_its_time_computes_the_parts_itself() {
    let engine = Engine::new(3);
    let never = |_| pending::<Result<Computed, ()>>();
    let mut stuck = pin!(engine.cache.run_async(whole(), &engine.regions, never));
    assert!(poll(stuck.as_mut()).is_none());
    let hasty = whole().wait_at_most(Duration::from_millis(1));
    assert_eq!(outcomes(&engine.cache.run(hasty, &engine.regions, describe).unwrap()), [Stored; 3]);
    assert_eq!(engine.run(whole().wait_at_most(Duration::MAX), &engine.regions), [Hit; 3]);
}

#[test]
fn a_computation_that_panics_holds_nobody_up() {
    let engine = Engine::new(1);
    assert!(catch_unwind(AssertUnwindSafe(|| engine.run_first(|| panic!("overflow")))).is_err());
    assert_eq!(engine.run_whole(), [Stored]);
}

#[test]
fn async_parts_run_a_few_at_a_time_and_come_back_in_order() {
    let engine = Engine::new(7);
    let cache = QueryCache::builder(&engine.tenant, "three").concurrency(3).create().unwrap();
    let running = &RefCell::new(Vec::new());
    let mut call = pin!(cache.run_async(whole(), &engine.regions, |task| async move {
        running.borrow_mut().push(task.region());
        until(|| !running.borrow().contains(&task.region())).await;
        ok(slow([task.region() as u8]))
    }));
    for left in (1..=7).rev() {
        assert!(poll(call.as_mut()).is_none());
        assert_eq!(running.borrow().len(), left.min(3));
        running.borrow_mut().pop();
    }
    let parts = poll(call).unwrap();
    assert!(contents(&parts).into_iter().zip(0..7).all(|(part, at)| part == (at, &[at as u8])));
    assert_eq!(outcomes(&parts), [Stored; 7]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn spawned_tasks_compute_each_part_once() {
    let (engine, computed) = (Arc::new(Engine::new(25)), Arc::new(AtomicUsize::new(0)));
    let tasks = [(); 8].map(|()| {
        let (engine, computed) = (engine.clone(), computed.clone());
        tokio::spawn(async move {
            let compute = |task| async {
                computed.fetch_add(1, Relaxed);
                tokio::task::yield_now().await;
                describe(task)
            };
            engine.cache.run_async(whole(), &engine.regions, compute).await.unwrap()
        })
    });
    for task in tasks {
        assert_eq!(task.await.unwrap().len(), 25);
    }
    assert_eq!(computed.load(Relaxed), 25);
}
