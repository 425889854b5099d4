//! Finding a place for a new entry.

use std::sync::Arc;

use super::Washer;
use super::books::{Books, Refusal, Request};
use super::notes::BlockNotes;
use super::scope::Scope;
use super::shelf::{Seat, Shelf};
use super::source::listener_depth;
use crate::Error;
use crate::arena::{BlockId, Layout, Space};
use crate::policy::{Heat, Hint, Queue};

/// Index buckets that a writer moves for each entry that it pays for, which finishes a growth
/// before the old table reaches its limit.
const BUCKETS_PER_ENTRY: usize = 2;

impl Washer {
    /// Room for an entry in the queue that its key's history or the hint calls for, and its first
    /// heat. Washes if there is none.
    #[inline(always)]
    pub fn admit(
        &self,
        shelf: &Shelf,
        scope: &Arc<Scope>,
        layout: &Layout,
        policy_hash: u64,
        hint: Hint,
    ) -> Result<(Space<'_, BlockNotes>, Heat), Error> {
        let (queue, heat) = match hint {
            Hint::Normal => shelf.history.place(policy_hash),
            Hint::Scan => (Queue::Scan, Heat::COLD),
            Hint::Prewarm => (Queue::Protected, Heat::COLD),
        };
        match self.append_quickly(&mut shelf.own_seat(queue), scope, layout) {
            Some(space) => return Ok((space, heat)),
            None => std::hint::cold_path(),
        }
        Ok((self.append_or_wash(shelf, queue, scope, *layout)?, heat))
    }

    #[inline(never)]
    fn append_or_wash(
        &self,
        shelf: &Shelf,
        queue: Queue,
        scope: &Arc<Scope>,
        layout: Layout,
    ) -> Result<Space<'_, BlockNotes>, Error> {
        self.with_room(shelf, |request| self.append(shelf, queue, scope, &layout, request))
    }

    /// One attempt, which washes nothing.
    #[inline(always)]
    pub(super) fn append(
        &self,
        shelf: &Shelf,
        queue: Queue,
        scope: &Arc<Scope>,
        layout: &Layout,
        request: &mut Request,
    ) -> Result<Space<'_, BlockNotes>, Refusal> {
        let mut seat = shelf.own_seat(queue);
        match self.append_quickly(&mut seat, scope, layout) {
            Some(space) => Ok(space),
            None => self.append_slowly((shelf, queue), seat, scope, layout, request),
        }
    }

    /// Succeeds if the lane's block has room that is paid for, and so needs no look at the books.
    #[inline(always)]
    fn append_quickly(
        &self,
        seat: &mut Seat<'_>,
        scope: &Arc<Scope>,
        layout: &Layout,
    ) -> Option<Space<'_, BlockNotes>> {
        let open = seat.open.as_mut()?;
        let fits = open.has_room_for(layout.size()) && open.is_paid_up();
        fits.then(|| open.append(self.index.arena(), scope, layout))
    }

    /// Pays for more entries in the lane's block, replaces that block, or opens one for this
    /// entry alone.
    #[cold]
    fn append_slowly(
        &self,
        (shelf, queue): (&Shelf, Queue),
        mut seat: Seat<'_>,
        scope: &Arc<Scope>,
        layout: &Layout,
        request: &mut Request,
    ) -> Result<Space<'_, BlockNotes>, Refusal> {
        let (size, lane, desk) = (layout.size(), seat.lane, &mut *seat.open);
        let mut books = self.books();
        let (mut open, is_shared, is_new) = match desk
            .take_if(|open| open.can_be_topped_up_for(size))
        {
            Some(mut open) => match books.top_up(&mut open, size, request) {
                Ok(()) => (open, true, false),
                Err(refusal) => {
                    *desk = Some(open);
                    return Err(refusal);
                }
            },
            None => {
                let shape = books.shape(shelf.id, size, request);
                if let Some(full) = desk.take_if(|_| shape.is_shared) {
                    books.seal(full);
                }
                let (open, is_new) = books.open((shelf.id, lane, queue), shape, size, request)?;
                (open, shape.is_shared, is_new)
            }
        };
        let resizing = books.index_wants_resize;
        self.ask_for_chores(&mut books, request);
        drop(books);

        if let Err(cause) = self.index.make_room() {
            self.books().seal(open);
            return Err(Error::mapping(cause).into());
        }
        let (paid_for, block) = (open.allowance as usize, Arc::clone(open.tail.block()));
        let space = open.append(self.index.arena(), scope, layout);
        if is_shared {
            *desk = Some(open);
        } else {
            self.books().seal(open);
        }
        drop(seat);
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
        let is_traffic = request.keeps_headroom && listener_depth() == 0;
        if let Some(id) = request.shelf.filter(|_| is_traffic && self.has_thread) {
            let bytes = books.ready_room(id, request.bytes);
            if books.shortage(&Request::new(Some(id), bytes)).is_some() {
                books.wanted.insert(id, bytes);
            }
        }
        self.wake_for_chores(books);
    }

    /// Seals `block`, if it is still open on `shelf`.
    pub(super) fn seal(&self, shelf: &Shelf, block: BlockId) {
        let Some((lane, queue)) = self.books().lane_of(block) else { return };
        let mut seat = shelf.seat(lane, queue);
        if let Some(open) = seat.open.take_if(|open| open.tail.block().id() == block) {
            self.books().seal(open);
        }
    }
}
