//! Waking the background thread, the writers that wait for others, and the tasks whose time is up.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{OnceLock, PoisonError};
use std::task::Waker;
use std::thread::Thread;
use std::time::{Duration, Instant};

use crate::os::Process;
use crate::profile::timed;
use crate::sync::{Condvar, Mutex, lock};

/// How long a request waits for other threads before it looks again. In a crowd it waits longer, so
/// that the threads which they wait for get the cores.
pub const SLICE: Duration = Duration::from_millis(1);

pub struct Signals {
    /// The process that has the background thread, if there is one.
    process: Option<Process>,
    thread: OnceLock<Thread>,
    sleep: Mutex<Sleep>,
    /// A waiter that misses an announcement loses only a slice.
    waiters: AtomicUsize,
    waiting: Mutex<()>,
    progress: Condvar,
}

#[derive(Default)]
struct Sleep {
    /// Whether the background thread sleeps with no plan to look soon at what is polled.
    is_deep: bool,
    /// Whether something has come to be polled since it last asked.
    has_news: bool,
    is_dismissed: bool,
    alarms: Vec<(Instant, Waker)>,
}

impl Signals {
    pub fn new(has_thread: bool) -> Self {
        let (thread, sleep, waiters, waiting, progress) = Default::default();
        Self {
            process: has_thread.then(Process::current),
            thread,
            sleep,
            waiters,
            waiting,
            progress,
        }
    }

    pub fn has_thread(&self) -> bool {
        self.process.is_some_and(Process::is_current)
    }

    pub fn set_thread(&self, thread: Thread) {
        self.thread.get_or_init(|| thread);
    }

    /// Has the background thread look for work now.
    pub fn call(&self) {
        self.thread.get().inspect(|thread| thread.unpark());
    }

    /// Has it look soon, for something that has just been published.
    pub fn keep_polling(&self) {
        if self.has_thread() {
            let mut sleep = timed(lock(&self.sleep));
            sleep.has_news = true;
            if std::mem::take(&mut { sleep }.is_deep) {
                self.call();
            }
        }
    }

    /// For that thread, before it sleeps, and perhaps deeply. Returns whether there has been news, which
    /// prevents that, and the time of the next alarm.
    pub fn plan_sleep(&self, is_deep: bool) -> (bool, Option<Instant>) {
        let mut sleep = timed(lock(&self.sleep));
        let has_news = std::mem::take(&mut sleep.has_news);
        sleep.is_deep = is_deep && !has_news;
        (has_news, sleep.alarms.iter().map(|alarm| alarm.0).min())
    }

    pub fn dismiss(&self) {
        lock(&self.sleep).is_dismissed = true;
        self.call();
    }

    /// Has the background thread wake a task at about that time.
    pub fn set_alarm(&self, time: Instant, waker: Waker) {
        let mut sleep = timed(lock(&self.sleep));
        let is_earliest = sleep.alarms.iter().all(|other| time < other.0);
        sleep.alarms.push((time, waker));
        drop(sleep);
        if is_earliest {
            self.call();
        }
    }

    /// The tasks that the thread has to wake. `None` once it has been dismissed.
    pub fn take_alarms(&self, now: Instant) -> Option<Vec<Waker>> {
        let mut sleep = timed(lock(&self.sleep));
        if sleep.is_dismissed {
            return None;
        }
        Some(sleep.alarms.extract_if(.., |alarm| alarm.0 <= now).map(|alarm| alarm.1).collect())
    }

    /// Wakes one waiter. Whoever then gets room wakes the next.
    pub fn announce_progress(&self) {
        if self.waiters.load(Relaxed) > 0 {
            drop(lock(&self.waiting));
            self.progress.notify_one();
        }
    }

    /// Returns at the next announcement or after a short while, and at once unless `is_pending`.
    pub fn await_progress(&self, limit: Duration, is_pending: impl FnOnce() -> bool) {
        let guard = lock(&self.waiting);
        let others = self.waiters.fetch_add(1, Relaxed) as u32;
        if is_pending() {
            let waited = self.progress.wait_timeout(guard, limit.min(SLICE * (1 + others / 4)));
            drop(waited.unwrap_or_else(PoisonError::into_inner));
        }
        self.waiters.fetch_sub(1, Relaxed);
    }
}
