//! The body of each of the pool's threads.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crate::event::event;
use crate::os::hold_off_forks;

const PAUSE_AFTER_PANIC: Duration = Duration::from_millis(4);

/// What a thread does after a step.
pub enum Then {
    Continue,
    /// Until it is unparked, or for so long.
    Sleep(Option<Duration>),
    End,
}

/// Between steps the thread holds no lock and no share of the pool, so a fork leaves the child neither.
pub fn in_steps(mut step: impl FnMut() -> Then) -> impl FnOnce() {
    move || loop {
        let no_fork = hold_off_forks();
        let then = catch_unwind(AssertUnwindSafe(&mut step));
        drop(no_fork);
        match then {
            Ok(Then::Continue) => {}
            Ok(Then::Sleep(nap)) => nap.map_or_else(thread::park, thread::park_timeout),
            Ok(Then::End) => return,
            Err(_) => {
                event!(ERROR, "the washer caught a panic");
                thread::park_timeout(PAUSE_AFTER_PANIC);
            }
        }
    }
}

/// A listener can drop the last handle on the pool, on one of these very threads.
pub fn join(thread: JoinHandle<()>) {
    if thread.thread().id() != thread::current().id() {
        let _ = thread.join();
    }
}
