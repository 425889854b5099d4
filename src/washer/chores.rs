//! Work that no request is waiting for.

use super::Washer;
use super::background::IS_BACKGROUND;
use super::books::{Level, Request};
use super::room::writers_effort;
use crate::arena::Hazards;
use crate::policy::{Asker, Effort, Grade};
use crate::store::{Partition, listener_depth};

/// Index buckets moved in one chore.
const RESIZE_STEP: usize = 4096;

impl Washer {
    /// Does all chores, and waits for the objects that other threads are about to drop.
    pub fn finish_chores(&self) {
        loop {
            while self.do_chore(true) {}
            let books = self.books();
            if listener_depth() > 0 || !books.has_objects_to_drop() {
                return;
            }
            drop(books.await_progress());
        }
    }

    /// Does the most urgent chore. Returns false if there was none. Unless it is `thorough`, blocks
    /// are freed only in whole batches.
    pub fn do_chore(&self, is_thorough: bool) -> bool {
        // A listener may ask for chores, but the listeners that this calls may not.
        if listener_depth() > 1 {
            return false;
        }
        if !IS_BACKGROUND.get() && self.deliver_posted() {
            return true;
        }
        self.read_clock_for_washing();
        let (hazards, mut books) = (Hazards::read(), self.teach(self.books()));
        books.release_unpinned();
        if books.has_batch(None) {
            return self.free(books);
        }
        books.gather_graves(&hazards);
        if books.is_time_to_reap(None, is_thorough) {
            return self.reap(books, (Asker::Chore, None));
        }
        if let Some(choice) = books.choose_dead(Level::Pool, Grade::SPARSE, (&hazards, true), None)
        {
            self.carry_out(books, choice, (Asker::Chore, None));
            return true;
        }
        if let Some((partition, bytes)) = books.wanted.pop_first() {
            drop(books);
            self.make_room(Some(partition), bytes, Asker::Chore);
            return true;
        }
        let is_due = !books.limbo.is_empty() && is_thorough;
        if Some(books).filter(|_| is_due).is_some_and(|books| self.free(books)) {
            return true;
        }
        self.enforce_limits();
        self.resize_index()
    }

    /// A writer's share of the chores, on each of its table guards to the books. It compacts ahead of need,
    /// since one request may be too little for that. Without a thread it also takes back dead room.
    pub(super) fn tidy(&self, partition: &Partition) -> Effort {
        let mut effort = writers_effort();
        if effort.asker == Asker::Writer && !self.has_thread() {
            self.read_clock_for_washing();
            // A forked child may have inherited calls that no courier is left to make.
            while self.threads_process.is_some() && self.deliver_posted() {}
        }
        while effort.may_tidy() {
            let mut books = self.teach(self.books());
            if !books.has_garbage(Grade::WORTH_COMPACTING) && !books.has_dead_room() {
                break;
            }
            let ahead = Request::new(Some(partition.id), books.room_to_compact_for(partition.id));
            let (level, least) = match books.shortage(&ahead).filter(|_| ahead.bytes > 0) {
                Some((level, _)) => (level, Grade::WORTH_COMPACTING),
                None if self.has_thread() || !books.has_dead_room() => break,
                None => (Level::Pool, Grade::SPARSE),
            };
            let hazards;
            (books, hazards) = books.unlocked(Hazards::read);
            let Some(choice) =
                books.choose_dead(level, least, (&hazards, false), Some(partition.tenant()))
            else {
                break;
            };
            effort.after(self.carry_out(books, choice, (effort.asker, Some(partition.tenant()))));
            let books = self.books();
            if books.has_batch(Some(level)) {
                self.free(books);
            } else if books.is_time_to_reap(None, !self.has_thread()) {
                self.reap(books, (effort.asker, Some(partition.tenant())));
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
