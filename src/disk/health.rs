//! Turning the tier off while its disk fails, and on again after a pause.

use std::io;
use std::ops::RangeInclusive;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use crate::event::event;
use crate::notify::Callback;
use crate::os::lock;

/// So many failures in a row turn it off. One that takes too long counts as all of them.
const MOST_FAILURES: u32 = 4;
/// The pause doubles each time that a try fails.
const PAUSE: RangeInclusive<Duration> = Duration::from_secs(1)..=Duration::from_secs(60);

#[derive(Default)]
pub struct Health {
    failures: AtomicU32,
    is_off: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Why it is off, until that has been reported.
    cause: Option<String>,
    /// The pool's time at which it is tried again, and the pause before that.
    until: Option<Duration>,
    pause: Duration,
}

impl Health {
    #[inline]
    pub fn is_on(&self) -> bool {
        !self.is_off.load(Relaxed)
    }

    /// For the outcome of a read or a write. It may be called under a lock.
    pub fn note<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        match &outcome {
            Ok(_) if self.failures.load(Relaxed) == 0 => {}
            Ok(_) => {
                self.failures.store(0, Relaxed);
                lock(&self.state).pause = Duration::ZERO;
            }
            Err(cause) => {
                let failures =
                    if cause.kind() == io::ErrorKind::TimedOut { MOST_FAILURES } else { 1 };
                let before =
                    self.failures.update(Relaxed, Relaxed, |it| MOST_FAILURES.min(it + failures));
                if before + failures >= MOST_FAILURES && !self.is_off.swap(true, Relaxed) {
                    lock(&self.state).cause = Some(cause.to_string());
                }
            }
        }
        outcome
    }

    /// Reports a failure, and ends a pause that is over. The caller holds no lock.
    pub fn review(&self, now: Duration) {
        let mut state = lock(&self.state);
        if let Some(cause) = state.cause.take() {
            state.pause = (2 * state.pause).clamp(*PAUSE.start(), *PAUSE.end());
            state.until = Some(now.saturating_add(state.pause));
            let seconds = { state }.pause.as_secs();
            Callback::run(|| {
                event!(
                    ERROR,
                    "the disk has failed, and is off for now",
                    cause = cause,
                    seconds = seconds
                )
            });
        } else if state.until.take_if(|until| now >= *until).is_some() {
            drop(state);
            self.is_off.store(false, Relaxed);
            Callback::run(|| event!(INFO, "the disk is being tried again"));
        }
    }
}
