//! Washing until a request has its room. Writers and the background thread do the same, and
//! [`Effort`] decides how far they go.

use std::sync::Arc;

use super::books::{Choice, Level, Refusal, Request};
use super::lock::Locked;
use super::{Asking, Washer};
use crate::Error;
use crate::arena::{BLOCK_SIZE, Hazards, Space};
use crate::event::event;
use crate::policy::{self, Access, Asker, Effort, Next, Sight, Stream};
use crate::store::{BlockMeta, Nesting, NewEntry, Partition, PartitionId, listener_depth};

/// How often a rescue waits for another wash.
const MOST_RESCUE_WAITS: u32 = 2000;

pub(super) fn writers_effort() -> Effort {
    Effort::new(if listener_depth() == 0 { Asker::Writer } else { Asker::Listener })
}

impl Washer {
    /// Repeats `attempt` until it is no longer short of room, and washes in between.
    #[inline(always)]
    pub(super) fn with_room<T>(
        &self,
        partition: PartitionId,
        mut effort: Effort,
        mut attempt: impl FnMut(&mut Request) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        /// Gives gathered room back however the request ends, a panic in user code included.
        struct Gathering<'a>(&'a Washer, Request);
        impl Drop for Gathering<'_> {
            #[inline(always)]
            fn drop(&mut self) {
                if self.1.escrow > 0 {
                    self.0.books().release_escrow(&mut self.1);
                }
            }
        }
        let Gathering(_, request) = &mut Gathering(self, Request::new(Some(partition), 0));
        loop {
            match attempt(request) {
                Ok(done) => return Ok(done),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Short) if self.round(request, &mut effort) != Some(Next::GiveUp) => {
                    request.access = effort.access(request.bytes);
                    request.gathers |= effort.is_pressed();
                }
                Err(Refusal::Short) => return Err(self.lack_of_room(request.bytes)),
            }
        }
    }

    #[cold]
    fn lack_of_room(&self, size: usize) -> Error {
        let refusal = self.books().limbo.refusal.as_ref().map(Arc::clone);
        let Some(cause) = refusal else {
            event!(DEBUG, "no room: nothing is left to wash", bytes = size);
            return Error::NoRoom { size };
        };
        Error::System { action: "free any block, because membarrier was refused", cause }
    }

    /// Washes until there are `bytes` of room for the partition, or else in the pool, as far as it can.
    pub(super) fn make_room(&self, partition: Option<PartitionId>, bytes: usize, asker: Asker) {
        let (mut request, mut effort) = (Request::new(partition, bytes), Effort::new(asker));
        while self.round(&mut request, &mut effort).is_some_and(|next| next != Next::GiveUp) {}
        let books = self.books();
        if asker == Asker::Limit || books.has_batch(books.shortage(&request).map(|it| it.0)) {
            self.free(books);
        }
    }

    /// Washes until all are within the limits that were lowered. What pins or charges prevent stays
    /// a chore.
    pub(super) fn enforce_limits(&self) {
        let levels = self.books().overdue_levels();
        levels.into_iter().for_each(|level| self.make_room(level.partition(), 0, Asker::Limit));
        self.books().settle_for_limits();
    }

    /// Takes one step towards room for `request`. `None` if there is room already.
    fn round(&self, request: &mut Request, effort: &mut Effort) -> Option<Next> {
        self.read_clock_for_washing();
        let (hazards, books) = (Hazards::read(), self.teach(self.books()));
        let mut books = self.shrink_index_for(books, request, effort.asker);
        books.release_unpinned();
        books.gather_graves(&hazards);
        let tenant = request.partition.map(|id| id.tenant);
        let asking = (effort.asker, tenant);
        let (level, choice) = loop {
            let (level, deficit) = books.shortage(request)?;
            effort.note_deficit(deficit);
            let is_due = level == Level::Pool && effort.is_pressed() && books.limbo.waiting > 0;
            if is_due || books.has_batch(Some(level)) {
                return Some(effort.after(self.free_for_room(books)));
            }
            // A listener that inserts may wash, but the listeners that this calls may not.
            if listener_depth() > 1 {
                break (level, Err(Sight::Nothing));
            }
            if books.is_time_to_reap(Some(level), effort.is_pressed()) {
                return Some(effort.after(self.reap_for_room(books, asking)));
            }
            match books.choose((level, deficit), request.partition, effort, &hazards) {
                Ok(Choice::Ranking(sample, of)) => {
                    let ranking = || (sample.ranking(self.index.arena()), sample.into_orphans());
                    let (shortlist, orphans);
                    (books, (shortlist, orphans)) = books.unlocked(ranking);
                    books.limbo.undropped.extend(orphans);
                    books.end_ranking(of, shortlist);
                    books.announce_progress();
                }
                choice => break (level, choice),
            }
        };
        let mut sight = match choice {
            Ok(choice) => {
                let is_starved =
                    effort.is_starved(request.bytes + policy::free_batch(books.budget, true));
                let _no_washing = is_starved.then(Nesting::enter);
                let earns = effort.asker == Asker::Writer
                    && matches!(&choice, Choice::Wash(victim) if !victim.is_pinned);
                let sight = self.carry_out(books, choice, asking);
                request.freed += if earns { sight.freed_bytes() } else { 0 };
                return Some(effort.after(sight));
            }
            Err(_) if listener_depth() <= 1 && books.is_time_to_reap(Some(level), true) => {
                return Some(effort.after(self.reap_for_room(books, asking)));
            }
            Err(_) if level == Level::Pool && books.limbo.waiting > 0 => {
                return Some(effort.after(self.free_for_room(books)));
            }
            Err(sight) => sight,
        };
        if sight == Sight::Nothing {
            // Two requests must not each hold half of what both need.
            books.release_escrow(request);
            if listener_depth() == 0 && books.others_are_busy(level) {
                sight = Sight::Busy;
            } else if books.graves.are_announced_at(level)
                || level == Level::Pool
                    && !(books.notices.owed.is_empty() && books.limbo.is_empty())
            {
                sight = Sight::Pinned { stuck: books.awaited(level).1 };
            }
        }
        // A tenant waits for its own listeners as long as for any thread, and not only as for pins.
        let is_own = |tenant| books.notices.owed.contains(&tenant) && listener_depth() == 0;
        if matches!(sight, Sight::Pinned { .. } | Sight::Nothing) && tenant.is_some_and(is_own) {
            sight = Sight::Busy;
        }
        let next = effort.after(sight);
        match next {
            Next::Wait if sight == Sight::Notifying => {
                let coming = books.notices.coming(level);
                drop(books.await_progress_while(|books| books.notices.coming(level) == coming));
            }
            Next::Wait if level == Level::Pool && sight != Sight::Busy => {
                _ = self.free(books.await_progress())
            }
            Next::Wait => drop(books.await_progress()),
            Next::WriteOffPins => books.write_off_pins(level),
            Next::WriteOffListeners => books.write_off_listeners(level),
            Next::Yield => drop((drop(books), std::thread::yield_now())),
            Next::Retry | Next::GiveUp => {}
        }
        Some(next)
    }

    fn free_for_room(&self, books: Locked<'_>) -> Sight {
        if self.free(books) || self.books().limbo.refusal.is_none() {
            Sight::Progress
        } else {
            Sight::Nothing
        }
    }

    fn reap_for_room(&self, books: Locked<'_>, asking: Asking) -> Sight {
        if self.reap(books, asking) { Sight::Progress } else { Sight::Nothing }
    }

    pub(super) fn carry_out(&self, books: Locked<'_>, choice: Choice, asking: Asking) -> Sight {
        match choice {
            Choice::Wait => {
                let washed = books.work.blocks_washed;
                drop(books.await_progress_while(|books| books.work.blocks_washed == washed));
                Sight::Busy
            }
            Choice::Wash(victim) => {
                drop(books);
                self.wash(victim, asking)
            }
            Choice::Seal(partition, block) => {
                drop(books);
                self.seal(&partition, block);
                Sight::Progress
            }
            Choice::Ranking(..) => unreachable!("a ranking ends in the round that began it"),
        }
    }

    /// Brings the models up to date that are due, or a few of them, without the books' lock.
    pub(super) fn teach<'a>(&'a self, mut books: Locked<'a>) -> Locked<'a> {
        let updates = books.take_updates();
        if updates.is_empty() {
            return books;
        }
        drop(books);
        updates.into_iter().for_each(|it| it.sampler.learn(&it.partition.clock, it.turnovers));
        self.books()
    }

    /// Room for the copy of an entry, out of the headroom. A wash cannot wash in turn, but it can
    /// wait for another that has taken the headroom and is about to free a block.
    #[inline]
    pub(super) fn room_for_rescue(
        &self,
        partition: &Partition,
        entry: NewEntry<'_>,
        access: Access,
    ) -> Option<Space<'_, BlockMeta>> {
        let mut request = Request { access, ..Request::new(Some(partition.id), 0) };
        for _ in 0..MOST_RESCUE_WAITS {
            match self.append(partition, Stream::Promising, entry, &mut request) {
                Ok(space) => return Some(space),
                Err(Refusal::Short) if self.await_other_wash(&request) => {}
                Err(_) => break,
            }
        }
        None
    }

    /// Returns false if there is no candidate of room for `request`.
    #[cold]
    fn await_other_wash(&self, request: &Request) -> bool {
        let mut books = self.books();
        books.release_unpinned();
        let is_pools = books.shortage(request).is_some_and(|(level, _)| level == Level::Pool);
        if is_pools && books.limbo.waiting > 0 {
            books = self.free_quietly(books);
        }
        if books.shortage(request).is_none() {
            return true;
        }
        let any_can_go_on = books.washes > books.stalled_washes + 1 || books.limbo.freeing > 0;
        if any_can_go_on {
            books.stalled_washes += 1;
            books.await_progress().stalled_washes -= 1;
        }
        any_can_go_on
    }

    /// After many entries have gone, the index holds room that would otherwise be washed for.
    /// A request for one block does one step of that, to keep its wait short.
    fn shrink_index_for<'a>(
        &self,
        mut books: Locked<'a>,
        request: &Request,
        asker: Asker,
    ) -> Locked<'a> {
        let mut goes_on = true;
        while goes_on && books.index_is_oversized() {
            (books, goes_on) = books.unlocked(|| self.resize_index());
            goes_on &= asker == Asker::Limit || request.bytes > 2 * BLOCK_SIZE;
        }
        books
    }
}
