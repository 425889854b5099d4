//! The background thread, which does the chores so that writers need not.

use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::Washer;
use super::books::Books;
use crate::Error;
use crate::event::event;
use crate::policy::Grade;
use crate::sync::MutexGuard;

/// The first and the longest sleep before another try at unfinished chores.
const RETRY: RangeInclusive<Duration> = Duration::from_millis(4)..=Duration::from_millis(500);

/// The shortest sleep until entries expire, and the longest if the clock can jump.
const ALARM: RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(1);

/// Where the background thread is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shift {
    /// It will look for chores before it sleeps.
    #[default]
    Called,
    Working,
    /// It will wake by itself to look at the clock, if it knows of this deadline.
    Asleep(Option<u64>),
    Dismissed,
}

/// Ends the thread when dropped.
pub struct Background {
    washer: Arc<Washer>,
    thread: Option<JoinHandle<()>>,
}

impl Background {
    pub fn start(washer: &Arc<Washer>) -> Result<Self, Error> {
        let worker = Arc::clone(washer);
        let thread = thread::Builder::new().name("blockwash".into()).spawn(move || worker.work());
        let failed =
            |cause| Error::System { action: "start the washer's thread", cause: Arc::new(cause) };
        Ok(Self { washer: Arc::clone(washer), thread: Some(thread.map_err(failed)?) })
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.washer.books().shift = Shift::Dismissed;
        self.washer.chores.notify_one();
        // A listener can drop the last handle on the pool, on that very thread.
        if let Some(thread) =
            self.thread.take().filter(|thread| thread.thread().id() != thread::current().id())
        {
            let _ = thread.join();
        }
    }
}

impl Washer {
    fn work(&self) {
        let mut retry = *RETRY.start();
        loop {
            let mut books = self.books();
            if books.shift == Shift::Working {
                // Nothing reports the end of a pin, so what pins hold up is tried again and again.
                let nap = books.has_unfinished_chores().then_some(retry);
                retry = nap.map_or(*RETRY.start(), |nap| (2 * nap).min(*RETRY.end()));
                books = self.sleep(books, nap);
            }
            if books.shift == Shift::Dismissed {
                return;
            }
            books.shift = Shift::Working;
            drop(books);
            // Listeners and the clock are guarded where they are called, but not a listener's drop.
            let chores = || while self.do_chore() && self.books().shift != Shift::Dismissed {};
            if catch_unwind(AssertUnwindSafe(chores)).is_err() {
                event!(ERROR, "the washer caught a panic");
            }
        }
    }

    fn sleep<'a>(
        &self,
        mut books: MutexGuard<'a, Books>,
        nap: Option<Duration>,
    ) -> MutexGuard<'a, Books> {
        let longest = if self.clock_can_jump { *ALARM.end() } else { Duration::MAX };
        let until = |due: u64| Duration::from_nanos(due.saturating_sub(books.washing_time));
        let alarm = books.next_due().map(|due| until(due).clamp(*ALARM.start(), longest));
        books.shift = Shift::Asleep(books.next_due());
        if let Some(nap) = nap.into_iter().chain(alarm).min() {
            return self.chores.wait_timeout(books, nap).unwrap_or_else(PoisonError::into_inner).0;
        }
        self.chores.wait(books).unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn wake_for_chores(&self, books: &mut Books) {
        let oversleeps =
            |due| matches!(books.shift, Shift::Asleep(it) if it.is_none_or(|it| due < it));
        if !books.wanted.is_empty()
            || books.index_wants_resize
            || books.has_garbage(Grade::SPARSE)
            || books.next_due().is_some_and(oversleeps)
        {
            self.call_background(books);
        }
    }

    pub(super) fn call_background(&self, books: &mut Books) {
        match std::mem::replace(&mut books.shift, Shift::Called) {
            Shift::Asleep(_) => self.chores.notify_one(),
            Shift::Dismissed => books.shift = Shift::Dismissed,
            Shift::Called | Shift::Working => {}
        }
    }
}
