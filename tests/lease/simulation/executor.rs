//! Runs tasks in simulated time, in an order that depends only on the seed.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

struct Task {
    /// `None` for what outlives nodes, such as a message on its way.
    node: Option<usize>,
    future: Pin<Box<dyn Future<Output = ()>>>,
}

thread_local! {
    static NOW: Cell<Duration> = Cell::default();
    /// Set by the task that is being polled, which waits for one sleep at a time.
    static WAKE_AT: Cell<Duration> = Cell::default();
    static SERIAL: Cell<u64> = Cell::default();
    static TASKS: RefCell<BTreeMap<(Duration, u64), Task>> = RefCell::default();
    static RNG: RefCell<StdRng> = RefCell::new(StdRng::seed_from_u64(0));
}

/// Calls `start`, and runs what that spawns for `length`.
pub fn run(seed: u64, length: Duration, start: impl FnOnce()) {
    NOW.set(Duration::ZERO);
    RNG.set(StdRng::seed_from_u64(seed));
    start();
    while let Some(((time, _), mut task)) = TASKS.with_borrow_mut(BTreeMap::pop_first) {
        if time < length {
            NOW.set(time);
            if task.future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
                schedule(WAKE_AT.get(), task);
            }
        }
    }
}

fn schedule(time: Duration, task: Task) {
    SERIAL.set(SERIAL.get() + 1);
    TASKS.with_borrow_mut(|tasks| tasks.insert((time, SERIAL.get()), task));
}

pub fn spawn(node: Option<usize>, future: impl Future<Output = ()> + 'static) {
    schedule(now(), Task { node, future: Box::pin(future) });
}

/// Stops a node wherever its tasks are, for `length`.
pub fn pause(node: usize, length: Duration) {
    for (time, task) in take_tasks(node) {
        schedule(time.max(now() + length), task);
    }
}

pub fn crash(node: usize) {
    drop(take_tasks(node));
}

fn take_tasks(node: usize) -> Vec<(Duration, Task)> {
    TASKS.with_borrow_mut(|tasks| {
        let taken = tasks.extract_if(.., |_, task| task.node == Some(node));
        taken.map(|((time, _), task)| (time, task)).collect()
    })
}

pub fn now() -> Duration {
    NOW.get()
}

pub async fn sleep(length: Duration) {
    let end = now() + length;
    poll_fn(|_| {
        WAKE_AT.set(end);
        if now() < end { Poll::Pending } else { Poll::Ready(()) }
    })
    .await;
}

pub fn below(bound: usize) -> usize {
    RNG.with_borrow_mut(|rng| rng.random_range(0..bound))
}

pub fn chance(probability: f64) -> bool {
    RNG.with_borrow_mut(|rng| rng.random_bool(probability))
}

pub fn millis(range: Range<u64>) -> Duration {
    let micros = RNG.with_borrow_mut(|rng| rng.random_range(range.start * 1000..range.end * 1000));
    Duration::from_micros(micros)
}
