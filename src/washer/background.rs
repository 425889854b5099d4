//! The background thread, and the chores that it does so that writers need not.

use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::Washer;
use super::books::Books;
use super::room::Asker;
use crate::Error;
use crate::arena::Hazards;
use crate::event::event;
use crate::policy::{self, Patience};
use crate::sync::MutexGuard;

/// Index buckets moved in one chore.
const RESIZE_STEP: usize = 4096;
/// The first and the longest sleep before another try at unfinished chores.
const RETRY: RangeInclusive<Duration> = Duration::from_millis(4)..=Duration::from_millis(500);

/// Where the background thread is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shift {
    /// It will look for chores before it sleeps.
    #[default]
    Called,
    Working,
    Asleep,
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
        books.shift = Shift::Asleep;
        if let Some(nap) = nap {
            return self.chores.wait_timeout(books, nap).unwrap_or_else(PoisonError::into_inner).0;
        }
        self.chores.wait(books).unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn wake_for_chores(&self, books: &mut Books) {
        if !books.wanted.is_empty() || books.index_wants_resize || books.has_dead_blocks() {
            self.call_background(books);
        }
    }

    pub(super) fn call_background(&self, books: &mut Books) {
        match std::mem::replace(&mut books.shift, Shift::Called) {
            Shift::Asleep => self.chores.notify_one(),
            Shift::Dismissed => books.shift = Shift::Dismissed,
            Shift::Called | Shift::Working => {}
        }
    }

    /// Does the most urgent chore. Returns false if there was none.
    pub fn do_chore(&self) -> bool {
        let (mut books, hazards) = (self.books(), Hazards::read());
        if books.freeable(&hazards) >= policy::free_batch(books.budget) {
            return self.free_retired(books, &hazards);
        }
        if let Some(victim) = books.choose_dead(&hazards) {
            drop(books);
            self.wash(victim, &mut Patience::default(), Asker::Chore);
            return true;
        }
        if let Some((shelf, bytes)) = books.wanted.pop_first() {
            drop(books);
            self.make_room(Some(shelf), bytes, Asker::Chore);
            return true;
        }
        if self.free_retired(books, &hazards) {
            return true;
        }
        let overdue = std::mem::take(&mut self.books().overdue);
        overdue.into_iter().for_each(|shelf| self.enforce_limit(shelf));
        self.resize_index()
    }

    /// One step of a resize, if one is due. Returns whether it did any work.
    pub(super) fn resize_index(&self) -> bool {
        let resized = self.index.resize(RESIZE_STEP).unwrap_or(false);
        self.books().tell_index();
        resized
    }
}
