//! Washing until a request has its room. Writers and the background thread do the same.

use std::sync::{Arc, PoisonError};
use std::time::Duration;

use super::Washer;
use super::books::{Books, Choice, Level, Refusal, Request};
use super::notes::BlockNotes;
use super::scope::Scope;
use super::shelf::{Shelf, ShelfId};
use super::source::{Nesting, listener_depth};
use crate::Error;
use crate::arena::{BLOCK_SIZE, Hazards, Layout, Space};
use crate::event::event;
use crate::policy::{self, Patience, Queue, Wash};
use crate::sync::MutexGuard;

/// After so many rounds a request keeps the room that it frees.
const GATHER_AFTER: u32 = 16;
/// Pins last nanoseconds as a rule, so it takes several looks to find everything pinned.
const LOOKS: u32 = 8;
/// How often, and how long at a time, a request waits for other threads without seeing progress.
const MOST_WAITS: u32 = 2000;
const WAIT: Duration = Duration::from_millis(1);

/// Who wants the room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Asker {
    /// An insert or a charge.
    Writer,
    /// A limit has been lowered.
    Limit,
    /// Room is being got ready.
    Chore,
}

/// The state of one request between its rounds.
struct Effort {
    asker: Asker,
    patience: Patience,
    rounds: u32,
    looks: u32,
    waits: u32,
    /// The room that was lacking at first, and what has been washed since.
    owed_bytes: Option<usize>,
    washed_bytes: u64,
}

impl Effort {
    fn new(asker: Asker) -> Self {
        Self {
            asker,
            patience: Patience::default(),
            rounds: 0,
            looks: 0,
            waits: 0,
            owed_bytes: None,
            washed_bytes: 0,
        }
    }
}

enum Round {
    HasRoom,
    GoOn,
    Stuck,
}

impl Washer {
    /// Repeats `attempt` until it is no longer short of room, and washes in between.
    #[inline(always)]
    pub(super) fn with_room<T>(
        &self,
        shelf: &Shelf,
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
        let mut effort = Effort::new(Asker::Writer);
        loop {
            match attempt(request) {
                Ok(done) => return Ok(done),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Short) if self.wash_for(request, &mut effort) => {}
                Err(Refusal::Short) => return Err(Error::NoRoom { size: request.bytes }),
            }
        }
    }

    /// One round for a writer. Returns whether another attempt may succeed.
    #[cold]
    fn wash_for(&self, request: &mut Request, effort: &mut Effort) -> bool {
        effort.rounds += 1;
        request.gathers |= effort.rounds > GATHER_AFTER;
        match self.round(request, effort) {
            Round::HasRoom | Round::GoOn => true,
            Round::Stuck
                if listener_depth() == 0 && std::mem::take(&mut request.keeps_headroom) =>
            {
                true
            }
            Round::Stuck => {
                event!(DEBUG, "no room: nothing is left to wash", bytes = request.bytes);
                false
            }
        }
    }

    /// Washes until there are `bytes` of room for the shelf, or else in the pool, as far as it can.
    pub(super) fn make_room(&self, shelf: Option<ShelfId>, bytes: usize, asker: Asker) {
        let (mut request, mut effort) = (Request::new(shelf, bytes), Effort::new(asker));
        // Writers may take the room as fast as it is made. They then wash for themselves.
        let most_rounds = if asker == Asker::Chore { 256 } else { usize::MAX };
        for _ in 0..most_rounds {
            if !matches!(self.round(&mut request, &mut effort), Round::GoOn) {
                break;
            }
        }
        self.free_retired(self.books(), &Hazards::read());
    }

    /// Washes until a shelf, or else the pool, is within its limits. If pins or charges prevent
    /// that, it becomes a chore.
    pub(super) fn enforce_limit(&self, shelf: Option<ShelfId>) {
        self.make_room(shelf, 0, Asker::Limit);
        let mut books = self.books();
        if books.shortage(&Request { keeps_headroom: false, ..Request::new(shelf, 0) }).is_some() {
            books.overdue.insert(shelf);
        }
    }

    /// Room for the copy of an entry, out of the headroom. A wash cannot wash in turn, but it can
    /// wait for another that has taken the headroom and is about to free a block.
    #[inline]
    pub(super) fn room_for_rescue(
        &self,
        shelf: &Shelf,
        queue: Queue,
        scope: &Arc<Scope>,
        layout: &Layout,
        largest_block: usize,
    ) -> Option<Space<'_, BlockNotes>> {
        let mut request =
            Request { keeps_headroom: false, largest_block, ..Request::new(Some(shelf.id), 0) };
        for _ in 0..MOST_WAITS {
            match self.append(shelf, queue, scope, layout, &mut request) {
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

    /// Frees retired blocks, or washes one block, or waits briefly for another thread to.
    fn round(&self, request: &mut Request, effort: &mut Effort) -> Round {
        self.read_clock_for_washing();
        self.shrink_index_for(request, effort.asker);
        let (mut books, hazards) = (self.books(), Hazards::read());
        let Some((level, deficit)) = books.shortage(request) else { return Round::HasRoom };
        let batch = if level == Level::Pool { policy::free_batch(books.budget) } else { 0 };
        let freeable = books.freeable(&hazards);
        if freeable > 0 && freeable >= batch {
            return self.free_for(books, &hazards, effort);
        }
        // A listener that inserts may wash, but the listeners that this calls may not.
        let choice = if listener_depth() > 1 {
            Choice::Nothing
        } else {
            let asking = (request.shelf, effort.asker == Asker::Writer);
            books.choose((level, deficit), asking, effort.patience, &hazards)
        };
        match choice {
            Choice::Wash(victim) => {
                drop(books);
                (effort.looks, effort.waits) = (0, 0);
                let (owed, size) =
                    (*effort.owed_bytes.get_or_insert(deficit + batch), victim.deed.capacity());
                effort.washed_bytes += if victim.wash == Wash::Age { 0 } else { size as u64 };
                // Listeners may be putting back all that is washed. They must not do so for ever.
                let is_starved = effort.washed_bytes > 4 * (owed as u64 + 4 * size as u64);
                let _no_washing = is_starved.then(Nesting::enter);
                self.wash(victim, &mut effort.patience, effort.asker);
                Round::GoOn
            }
            Choice::Seal(shelf, block) => {
                drop(books);
                self.seal(&shelf, block);
                Round::GoOn
            }
            Choice::Wait | Choice::Nothing if freeable > 0 => {
                self.free_for(books, &hazards, effort)
            }
            Choice::Wait => self.wait(books, effort),
            Choice::Nothing => {
                // Two requests must not each hold half of what both need.
                books.release_escrow(request);
                if (books.others_are_busy() || books.index_is_oversized()) && listener_depth() == 0
                {
                    return self.wait(books, effort);
                }
                drop(books);
                Self::look_again(effort)
            }
        }
    }

    /// After many entries have gone, the index holds room that would otherwise be washed for.
    /// A request for one block does one step of that, to keep its wait short.
    fn shrink_index_for(&self, request: &Request, asker: Asker) {
        let is_large = asker == Asker::Limit || request.bytes > 2 * BLOCK_SIZE;
        while self.books().index_is_oversized() && self.resize_index() && is_large {}
    }

    fn free_for(
        &self,
        books: MutexGuard<'_, Books>,
        hazards: &Hazards,
        effort: &mut Effort,
    ) -> Round {
        if self.free_retired(books, hazards) { Round::GoOn } else { Self::look_again(effort) }
    }

    fn look_again(effort: &mut Effort) -> Round {
        effort.looks += 1;
        if effort.looks > LOOKS || effort.asker == Asker::Chore {
            return Round::Stuck;
        }
        std::thread::yield_now();
        Round::GoOn
    }

    fn wait(&self, books: MutexGuard<'_, Books>, effort: &mut Effort) -> Round {
        effort.waits += 1;
        if effort.waits > MOST_WAITS || effort.asker == Asker::Chore {
            return Round::Stuck;
        }
        drop(self.await_progress(books));
        Round::GoOn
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
