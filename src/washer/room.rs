//! Washing until a request has its room. Writers and the background thread do the same, and
//! [`Effort`] decides how far they go.

use std::sync::PoisonError;
use std::time::Duration;

use super::Washer;
use super::books::{Books, Choice, Level, Refusal, Request};
use crate::Error;
use crate::arena::{BLOCK_SIZE, Hazards, Space};
use crate::event::event;
use crate::policy::{self, Access, Asker, Effort, Next, Sight, Stream};
use crate::shelf::{Arrival, BlockNotes, Nesting, Shelf, ShelfId, listener_depth};
use crate::sync::MutexGuard;

/// How long a request waits for other threads before it looks again.
const WAIT: Duration = Duration::from_millis(1);
/// How often a rescue does so.
const MOST_RESCUE_WAITS: u32 = 2000;

pub(super) fn writers_effort() -> Effort {
    Effort::new(if listener_depth() == 0 { Asker::Writer } else { Asker::Listener })
}

impl Washer {
    /// Repeats `attempt` until it is no longer short of room, and washes in between.
    #[inline(always)]
    pub(super) fn with_room<T>(
        &self,
        shelf: &Shelf,
        mut effort: Effort,
        mut attempt: impl FnMut(&mut Request) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        /// Gives gathered room back however the request ends, a panic in user code included.
        struct Asking<'a>(&'a Washer, Request);
        impl Drop for Asking<'_> {
            #[inline(always)]
            fn drop(&mut self) {
                if self.1.escrow > 0 {
                    self.0.books().release_escrow(&mut self.1);
                }
            }
        }
        let Asking(_, request) = &mut Asking(self, Request::new(Some(shelf.id), 0));
        loop {
            match attempt(request) {
                Ok(done) => return Ok(done),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Short) if self.round(request, &mut effort) != Some(Next::GiveUp) => {
                    request.access = effort.access(request.bytes);
                    request.gathers |= effort.is_pressed();
                }
                Err(Refusal::Short) => {
                    event!(DEBUG, "no room: nothing is left to wash", bytes = request.bytes);
                    return Err(Error::NoRoom { size: request.bytes });
                }
            }
        }
    }

    /// Washes until there are `bytes` of room for the shelf, or else in the pool, as far as it can.
    pub(super) fn make_room(&self, shelf: Option<ShelfId>, bytes: usize, asker: Asker) {
        let (mut request, mut effort) = (Request::new(shelf, bytes), Effort::new(asker));
        while self.round(&mut request, &mut effort).is_some_and(|next| next != Next::GiveUp) {}
        self.free_retired(self.books(), &Hazards::read());
    }

    /// Washes until all are within the limits that were lowered. What pins or charges prevent stays
    /// a chore.
    pub(super) fn enforce_limits(&self) {
        let levels = self.books().overdue_levels();
        levels.into_iter().for_each(|level| self.make_room(level.shelf(), 0, Asker::Limit));
        self.books().overdue_levels();
    }

    /// Takes one step towards room for `request`. `None` if there is room already.
    fn round(&self, request: &mut Request, effort: &mut Effort) -> Option<Next> {
        self.read_clock_for_washing();
        self.shrink_index_for(request, effort.asker);
        let (mut books, hazards) = (self.teach(self.books()), Hazards::read());
        let (level, deficit) = books.shortage(request)?;
        let is_batched = level == Level::Pool && !effort.is_pressed();
        let batch = if is_batched { policy::free_batch(books.budget) } else { 1 };
        let freeable = books.freeable(&hazards);
        // A listener that inserts may wash, but the listeners that this calls may not.
        let choice = if freeable >= batch || listener_depth() > 1 {
            Err(Sight::Nothing)
        } else {
            books.choose((level, deficit), request.shelf, effort, &hazards)
        };
        let sight = match choice {
            Ok(choice) => {
                let _no_washing = effort.is_starved(request.bytes + batch).then(Nesting::enter);
                self.carry_out(books, choice, effort.asker)
            }
            Err(_) if freeable > 0 => {
                if self.free_retired(books, &hazards) {
                    Sight::Progress
                } else {
                    std::thread::yield_now();
                    Sight::Nothing
                }
            }
            Err(mut sight) => {
                if sight == Sight::Nothing {
                    // Two requests must not each hold half of what both need.
                    books.release_escrow(request);
                    if listener_depth() == 0
                        && (books.others_are_busy() || books.index_is_oversized())
                    {
                        sight = Sight::Busy;
                    }
                }
                let next = effort.after(sight);
                match next {
                    Next::Wait => drop(self.await_progress(books)),
                    Next::WriteOffPins => books.write_off_pins(level),
                    Next::Yield => drop((drop(books), std::thread::yield_now())),
                    Next::Retry | Next::GiveUp => {}
                }
                return Some(next);
            }
        };
        Some(effort.after(sight))
    }

    pub(super) fn carry_out(
        &self,
        books: MutexGuard<'_, Books>,
        choice: Choice,
        asker: Asker,
    ) -> Sight {
        match choice {
            Choice::Wait => {
                drop(self.await_progress(books));
                Sight::Busy
            }
            Choice::Wash(victim) => {
                drop(books);
                self.wash(victim, asker)
            }
            Choice::Seal(shelf, block) => {
                drop(books);
                self.seal(&shelf, block);
                Sight::Progress
            }
        }
    }

    /// Brings the models up to date that are due, or a few of them, without the books' lock.
    pub(super) fn teach<'a>(&'a self, mut books: MutexGuard<'a, Books>) -> MutexGuard<'a, Books> {
        let lessons = books.take_lessons();
        if lessons.is_empty() {
            return books;
        }
        drop(books);
        lessons.into_iter().for_each(|it| it.study.learn(&it.shelf.dials, it.turnovers));
        self.books()
    }

    /// Room for the copy of an entry, out of the headroom. A wash cannot wash in turn, but it can
    /// wait for another that has taken the headroom and is about to free a block.
    #[inline]
    pub(super) fn room_for_rescue(
        &self,
        shelf: &Shelf,
        entry: Arrival<'_>,
        access: Access,
    ) -> Option<Space<'_, BlockNotes>> {
        let mut request = Request { access, ..Request::new(Some(shelf.id), 0) };
        for _ in 0..MOST_RESCUE_WAITS {
            match self.append(shelf, Stream::Promising, entry, &mut request) {
                Ok(space) => return Some(space),
                Err(Refusal::Short) if self.await_other_wash(&request) => {}
                Err(_) => break,
            }
        }
        None
    }

    /// Returns false if there is no prospect of room for `request`.
    #[cold]
    fn await_other_wash(&self, request: &Request) -> bool {
        let mut books = self.books();
        if books.freeable(&Hazards::read()) > 0 {
            // Dropping them may run user code, which must not happen in the middle of a wash.
            books.undropped = books.free_retired();
        }
        if books.shortage(request).is_none() {
            return true;
        }
        let any_can_go_on = books.washes > books.stalled_washes + 1;
        if any_can_go_on {
            books.stalled_washes += 1;
            self.await_progress(books).stalled_washes -= 1;
        }
        any_can_go_on
    }

    /// After many entries have gone, the index holds room that would otherwise be washed for.
    /// A request for one block does one step of that, to keep its wait short.
    fn shrink_index_for(&self, request: &Request, asker: Asker) {
        let is_large = asker == Asker::Limit || request.bytes > 2 * BLOCK_SIZE;
        while self.books().index_is_oversized() && self.resize_index() && is_large {}
    }

    fn await_progress<'a>(&self, mut books: MutexGuard<'a, Books>) -> MutexGuard<'a, Books> {
        books.waiting += 1;
        let (mut books, _) =
            self.progress.wait_timeout(books, WAIT).unwrap_or_else(PoisonError::into_inner);
        books.waiting -= 1;
        books
    }

    /// Returns whether any block was freed.
    pub(super) fn free_retired(&self, mut books: MutexGuard<'_, Books>, hazards: &Hazards) -> bool {
        if books.freeable(hazards) == 0 {
            return false;
        }
        let freed = books.free_retired();
        self.announce_progress(books);
        !freed.is_empty()
    }

    pub(super) fn announce_progress(&self, mut books: MutexGuard<'_, Books>) {
        self.wake_for_chores(&mut books);
        let anyone_waits = books.waiting > 0;
        drop(books);
        if anyone_waits {
            self.progress.notify_all();
        }
    }
}
