//! Finding a place for a new entry.

use std::sync::Arc;

use super::Washer;
use super::books::{Books, Refusal, Request};
use crate::Error;
use crate::arena::{BlockId, Space};
use crate::policy::{self, Access, Stream};
use crate::store::{BlockMeta, LaneGuard, NewEntry, Open, Partition, listener_depth};

/// Index buckets that a writer moves for each entry that it pays for, which finishes a growth
/// before the old table reaches its limit.
const BUCKETS_PER_ENTRY: usize = 2;

impl Washer {
    /// Room for a writer's entry. Washes if there is none.
    #[inline(always)]
    pub fn admit(
        &self,
        partition: &Partition,
        entry: NewEntry<'_>,
    ) -> Result<Space<'_, BlockMeta>, Error> {
        match self
            .append_quickly(&mut partition.lock_own_lane(entry.mark.stream(), entry.layout), entry)
        {
            Some(space) => return Ok(space),
            None => std::hint::cold_path(),
        }
        self.append_or_wash(partition, NewEntry { layout: &{ *entry.layout }, ..entry })
    }

    #[inline(never)]
    fn append_or_wash(
        &self,
        partition: &Partition,
        entry: NewEntry<'_>,
    ) -> Result<Space<'_, BlockMeta>, Error> {
        let effort = self.tidy(partition);
        self.with_room(partition.id, effort, |request| {
            self.append(partition, entry.mark.stream(), entry, request)
        })
    }

    /// One attempt, which washes nothing.
    #[inline(always)]
    pub(super) fn append(
        &self,
        partition: &Partition,
        stream: Stream,
        entry: NewEntry<'_>,
        request: &mut Request,
    ) -> Result<Space<'_, BlockMeta>, Refusal> {
        let mut lane_guard = partition.lock_own_lane(stream, entry.layout);
        match self.append_quickly(&mut lane_guard, entry) {
            Some(space) => Ok(space),
            None => self.append_slowly((partition, stream), lane_guard, entry, request),
        }
    }

    /// Succeeds if the lane's block has room that is paid for, and the books need not be told.
    #[inline(always)]
    fn append_quickly(
        &self,
        lane_guard: &mut LaneGuard<'_>,
        entry: NewEntry<'_>,
    ) -> Option<Space<'_, BlockMeta>> {
        let open = lane_guard.open.as_mut()?;
        let fits = open.has_room_for(entry.layout) && open.is_paid_up_for(&entry);
        fits.then(|| open.append(self.index.arena(), entry))
    }

    /// Pays for more entries in the lane's block, replaces that block, or opens one for this
    /// entry alone.
    #[cold]
    fn append_slowly(
        &self,
        (partition, stream): (&Partition, Stream),
        mut lane_guard: LaneGuard<'_>,
        entry: NewEntry<'_>,
        request: &mut Request,
    ) -> Result<Space<'_, BlockMeta>, Refusal> {
        let (layout, lane, slot) = (entry.layout, lane_guard.lane, &mut *lane_guard.open);
        let is_full = |open: &mut Open| {
            !open.can_be_topped_up_for(layout)
                && !policy::gets_own_block(layout.charged_size(), open.weight_limit as usize)
        };
        let full = slot.take_if(is_full).map(Open::close);
        let mut books = self.books();
        full.into_iter().for_each(|full| books.seal(full));
        let (mut open, is_shared, is_new) = loop {
            if let Some(mut open) = slot.take_if(|open| open.can_be_topped_up_for(layout)) {
                if let Err(refusal) = books.top_up(&mut open, &entry, request) {
                    *slot = Some(open);
                    return Err(refusal);
                }
                break (open, true, false);
            }
            let shape = books.shape(partition.id, layout, request);
            if let Some(open) = slot.take_if(|_| shape.is_shared) {
                let full;
                (books, full) = books.unlocked(|| open.close());
                books.seal(full);
            }
            if let Some(open) = books.open((partition.id, lane, stream), shape, &entry, request)? {
                break (open, shape.is_shared, true);
            }
            let (pages, most) =
                (books.pages_for(shape.capacity), policy::largest_region(books.budget));
            let mapped;
            (books, mapped) = books.unlocked(|| self.reserve.grow(shape.capacity, pages, most));
            mapped.map_err(Error::mapping)?;
        };
        if !entry.is_rescue {
            books.credit_activity(partition.id, &entry.generation.cache_meta().sampler);
        }
        let resizing = books.index_wants_resize;
        self.ask_for_chores(&mut books, request);
        drop(books);

        if let Err(cause) = self.index.make_room() {
            self.close(open);
            return Err(Error::mapping(cause).into());
        }
        let (paid_for, block) = (open.allowance as usize, Arc::clone(open.appender.block()));
        let space = open.append(self.index.arena(), entry);
        if is_shared {
            *slot = Some(open);
        } else {
            self.close(open);
        }
        drop(lane_guard);
        if is_new {
            block.populate();
        }
        if resizing {
            // A failure shows in `make_room`, if it comes to matter.
            let _ = self.index.resize(paid_for * BUCKETS_PER_ENTRY);
        }
        Ok(space)
    }

    /// Has the background washer get as much room ready as `request` just took.
    fn ask_for_chores(&self, books: &mut Books, request: &Request) {
        // A listener's inserts are the result of washing, and must not be the cause of more.
        let is_traffic = !matches!(request.access, Access::Rescue { .. }) && listener_depth() == 0;
        if let Some(id) = request.partition.filter(|_| is_traffic && self.has_thread()) {
            let bytes = books.ready_room(id, request.bytes);
            if books.shortage(&Request::new(Some(id), bytes)).is_some() {
                books.wanted.insert(id, bytes);
            }
        }
        books.wake_for_chores();
    }

    fn close(&self, open: Open) {
        let closed = open.close();
        self.books().seal(closed);
    }

    /// Seals `block`, if it is still open on `partition`.
    pub(super) fn seal(&self, partition: &Partition, block: BlockId) {
        let Some((lane, stream)) = self.books().lane_of(block) else { return };
        let mut lane_guard = partition.lane_guard(lane, stream);
        if let Some(open) = lane_guard.open.take_if(|open| open.appender.block().id() == block) {
            self.close(open);
        }
    }
}
