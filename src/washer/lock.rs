//! The lock on the books. What would be slow under it is left as an errand, and run on unlocking.

use std::ops::{Deref, DerefMut};
use std::sync::PoisonError;
use std::time::{Duration, Instant};

use super::Washer;
use super::books::Books;
use crate::policy::scramble;
use crate::sync::{MutexGuard, lock};

/// Work that makes a system call or touches new memory. It runs no user code.
pub type Errand = Box<dyn FnOnce() + Send>;

/// How long a request waits for other threads before it looks again. In a collision chain it waits longer, so
/// that the threads which they wait for get the cores.
const WAIT: Duration = Duration::from_millis(1);
/// The lock is timed once in so many turns, at random.
const TIMED: u32 = 16;

pub struct Locked<'a> {
    washer: &'a Washer,
    guard: Option<MutexGuard<'a, Books>>,
    since: Option<Instant>,
}

impl Washer {
    pub(super) fn books(&self) -> Locked<'_> {
        Locked::new(self, lock(&self.books))
    }

    /// An estimate of how long the books have been locked, in all.
    pub fn time_under_lock(&self) -> Duration {
        self.books().time_under_lock
    }
}

impl<'a> Locked<'a> {
    fn new(washer: &'a Washer, mut guard: MutexGuard<'a, Books>) -> Self {
        guard.turns += 1;
        let since = scramble(guard.turns).is_multiple_of(TIMED).then(Instant::now);
        Self { washer, guard: Some(guard), since }
    }

    fn end_turn(&mut self) -> Option<MutexGuard<'a, Books>> {
        let mut guard = self.guard.take()?;
        guard.time_under_lock += self.since.map_or(Duration::ZERO, |it| TIMED * it.elapsed());
        Some(guard)
    }

    /// Runs `work` without the lock.
    pub fn unlocked<T>(self, work: impl FnOnce() -> T) -> (Self, T) {
        let washer = self.washer;
        drop(self);
        let outcome = work();
        (washer.books(), outcome)
    }

    /// Returns when a wash or a ranking has ended or a block has been freed, or after a short while.
    pub fn await_progress(mut self) -> Self {
        if !self.errands.is_empty() {
            return self.unlocked(|| ()).0;
        }
        let wait = WAIT * (1 + self.waiting as u32 / 4);
        self.waiting += 1;
        let guard = self.end_turn().expect("it is locked");
        let waited = self.washer.progress.wait_timeout(guard, wait);
        let mut books = Self::new(self.washer, waited.unwrap_or_else(PoisonError::into_inner).0);
        books.waiting -= 1;
        books
    }

    /// Waits no longer than that, and takes no notice of progress while `is_pending`.
    pub fn await_progress_while(mut self, is_pending: impl Fn(&Books) -> bool) -> Self {
        let start = Instant::now();
        while is_pending(&self) && start.elapsed() < WAIT {
            self = self.await_progress();
        }
        self
    }

    /// Has one thread that waits for progress woken on unlocking, and the washer's if it has chores.
    /// Whoever then gets room wakes the next.
    pub fn announce_progress(&mut self) {
        self.wake_for_chores();
        self.has_progressed = true;
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let Some(mut guard) = self.end_turn() else { return };
        let errands = std::mem::take(&mut guard.errands);
        let must_wake = std::mem::take(&mut guard.has_progressed) && guard.waiting > 0;
        drop(guard);
        if must_wake {
            self.washer.progress.notify_one();
        }
        // First, since an errand may fill the room that this makes.
        self.washer.reserve.trim();
        errands.into_iter().for_each(|errand| errand());
    }
}

impl Deref for Locked<'_> {
    type Target = Books;

    #[inline(always)]
    fn deref(&self) -> &Books {
        self.guard.as_ref().expect("it is locked")
    }
}

impl DerefMut for Locked<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Books {
        self.guard.as_mut().expect("it is locked")
    }
}
