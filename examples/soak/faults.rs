//! Panics on purpose, and how they are told from real ones.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{process, thread};

use blockwash::Clock;

use crate::versions::mix;

static INJECTED: AtomicU64 = AtomicU64::new(0);

/// Callbacks run on any thread, the library's too, so they cannot borrow a worker's generator.
fn once_in(odds: u64) -> bool {
    static THREADS: AtomicU64 = AtomicU64::new(0);
    thread_local!(static CALLS: Cell<u64> = Cell::new(THREADS.fetch_add(1, Relaxed) << 40));
    CALLS.set(CALLS.get() + 1);
    mix(CALLS.get(), 0).is_multiple_of(odds)
}

/// Panics in one call of `odds`, without calling the panic hook.
pub fn panic_once_in(odds: u64) {
    if once_in(odds) && !thread::panicking() {
        INJECTED.fetch_add(1, Relaxed);
        panic::resume_unwind(Box::new(()));
    }
}

pub fn injected() -> u64 {
    INJECTED.load(Relaxed)
}

/// What a loader returns when it neither panics nor succeeds.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("storage failed")]
pub struct Failed;

/// Reads from storage, which mostly works.
pub fn from_storage<T>(read: impl FnOnce() -> T) -> Result<T, Failed> {
    let value = read();
    panic_once_in(200);
    if once_in(200) {
        // Lets writers overtake the load.
        thread::yield_now();
    }
    if once_in(200) { Err(Failed) } else { Ok(value) }
}

/// A failed check has to end the run even where the library would catch it, as in a listener.
pub fn exit_on_real_panics() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        report(panic);
        process::exit(1);
    }));
}

/// `None` if `work` met one of these panics.
pub fn survive<T>(work: impl FnOnce() -> T) -> Option<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).ok()
}

pub struct FaultyClock(pub Instant);

impl Clock for FaultyClock {
    fn now(&self) -> Duration {
        panic_once_in(2000);
        self.0.elapsed()
    }
}
