//! Work that no request is waiting for.

use super::Washer;
use super::books::{Level, Request};
use super::room::writers_effort;
use crate::arena::Hazards;
use crate::policy::{self, Asker, Effort, Grade};
use crate::shelf::Shelf;

/// Index buckets moved in one chore.
const RESIZE_STEP: usize = 4096;

impl Washer {
    /// Does the most urgent chore. Returns false if there was none.
    pub fn do_chore(&self) -> bool {
        self.read_clock_for_washing();
        let (mut books, hazards) = (self.teach(self.books()), Hazards::read());
        if books.freeable(&hazards) >= policy::free_batch(books.budget) {
            return self.free_retired(books, &hazards);
        }
        if let Some(choice) = books.choose_dead(Level::Pool, Grade::SPARSE, (&hazards, true)) {
            self.carry_out(books, choice, Asker::Chore);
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
        self.enforce_limits();
        self.resize_index()
    }

    /// A writer's share of the chores, on each of its visits to the books. It compacts ahead of need,
    /// since one request may be too little for that. Without a thread it also takes back dead room.
    pub(super) fn tidy(&self, shelf: &Shelf) -> Effort {
        let mut effort = writers_effort();
        if effort.asker == Asker::Writer && !self.has_thread {
            self.read_clock_for_washing();
        }
        while effort.may_tidy() {
            let mut books = self.teach(self.books());
            let ahead = Request::new(Some(shelf.id), books.room_to_compact_for(shelf.id));
            let (level, least) = match books.shortage(&ahead).filter(|_| ahead.bytes > 0) {
                Some((level, _)) => (level, Grade::WORTH_COMPACTING),
                None if self.has_thread || !books.has_dead_room() => break,
                None => (Level::Pool, Grade::SPARSE),
            };
            let hazards = Hazards::read();
            let Some(choice) = books.choose_dead(level, least, (&hazards, false)) else { break };
            effort.after(self.carry_out(books, choice, effort.asker));
            let books = self.books();
            if least < Grade::SPARSE || books.freeable(&hazards) >= policy::free_batch(books.budget)
            {
                self.free_retired(books, &Hazards::read());
            }
        }
        effort
    }

    /// One step of a resize, if one is due. Returns whether it did any work.
    pub(super) fn resize_index(&self) -> bool {
        let resized = self.index.resize(RESIZE_STEP).unwrap_or(false);
        self.books().tell_index();
        resized
    }
}
