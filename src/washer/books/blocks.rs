//! A block's way through the books: opened, sealed, washed, retired, freed.

use std::cmp::Reverse;
use std::sync::Arc;

use super::{Books, Refusal, Request};
use crate::Error;
use crate::arena::{BLOCK_SIZE, Block, BlockId, Deed, Hazards, Retired};
use crate::os::{HUGE_PAGE, Mapping, Pages, page_size};
use crate::policy::{
    self, BLOCK_RECORD_BYTES, ENTRY_SHARE, MOST_SHARES, Mix, Queue, Tick, WorthClock,
};
use crate::washer::notes::BlockNotes;
use crate::washer::open::Open;
use crate::washer::scope::Scope;
use crate::washer::shelf::{Shelf, ShelfId};

pub(super) struct BlockBook {
    pub block: Arc<Block<BlockNotes>>,
    /// `None` while it is being washed, and once it is retired.
    pub deed: Option<Deed<BlockNotes>>,
    pub shelf: ShelfId,
    /// The lane that has its tail, until it is sealed.
    pub lane: Option<usize>,
    pub charge: usize,
    pub entries: usize,
    pub mix: Mix,
    /// The grade under which it is listed as garbage, or zero.
    pub grade: u8,
    pub queue: Queue,
    pub serial: u64,
    pub queued: WorthClock,
    /// Probation's clock when it was queued.
    pub born: Tick,
}

/// The block to open for an entry.
#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub capacity: usize,
    /// Whether other entries may follow this one.
    pub is_shared: bool,
}

impl Books {
    pub(super) fn block(&self, id: BlockId) -> &BlockBook {
        self.blocks[id.index()].as_ref().expect("a block that has not been freed")
    }

    pub(super) fn block_mut(&mut self, id: BlockId) -> &mut BlockBook {
        self.blocks[id.index()].as_mut().expect("a block that has not been freed")
    }

    /// For an id that may be stale.
    pub(super) fn find_block(&self, id: BlockId) -> Option<&BlockBook> {
        self.blocks.get(id.index())?.as_ref()
    }

    pub fn shape(&self, id: ShelfId, entry_size: usize, request: &Request) -> Shape {
        let mut capacity = self.outlook(id).block_size(entry_size);
        if !request.keeps_headroom {
            // There is no more room to be had, so a small block is better than none.
            let room = self.free_room(request) + request.escrow;
            capacity = capacity.min(
                1 << (room - room / 8).min(request.largest_block).max(policy::MIN_BLOCK).ilog2(),
            );
        }
        let is_shared = !policy::gets_own_block(entry_size, capacity);
        Shape {
            capacity: if is_shared { capacity } else { entry_size }.next_multiple_of(page_size()),
            is_shared,
        }
    }

    /// Opens a block at the back of `queue`. The result says whether its memory is new.
    pub fn open(
        &mut self,
        (id, lane, queue): (ShelfId, usize, Queue),
        shape: Shape,
        entry_size: usize,
        request: &mut Request,
    ) -> Result<(Open, bool), Refusal> {
        let Shape { capacity, is_shared } = shape;
        let guess = is_shared && request.keeps_headroom;
        let allowance = policy::allowance(if guess { capacity } else { 0 }, entry_size, 0);
        let charge = capacity + BLOCK_RECORD_BYTES + allowance * ENTRY_SHARE;
        self.grant(id, charge, request)?;
        let spare = self.take_spare(capacity);
        let is_new = spare.is_none();
        let mapping = spare.map_or_else(|| self.map(capacity), Ok)?;

        let (outlook, index, now) = (self.outlook(id), Arc::clone(&self.index), self.clock);
        let shelf = self.charged_shelf(id);
        shelf.last_opened = now;
        let lanes = shelf.shelf.use_lanes(outlook.lanes());
        let notes = BlockNotes::new(capacity, &shelf.reused, shelf.shelf.pins());
        let (deed, tail) = index.arena().open(mapping, notes);
        let block = deed.id();
        if self.blocks.len() <= block.index() {
            self.blocks.resize_with(block.index() + 1, || None);
        }
        self.blocks[block.index()] = Some(BlockBook {
            block: Arc::clone(&deed),
            deed: Some(deed),
            shelf: id,
            lane: Some(lane),
            charge: 0,
            entries: 0,
            mix: Mix::default(),
            grade: 0,
            queue,
            serial: 0,
            queued: self.clock,
            born: Tick::default(),
        });
        self.block_count += 1;
        self.recharge(block, charge, allowance);
        self.trim_spares();
        self.enqueue(block, queue);
        self.count_as_young(block, lanes);
        self.learn(id);
        Ok((Open::new(tail, allowance), is_new))
    }

    /// Pays for more entries in an open block.
    pub fn top_up(
        &mut self,
        open: &mut Open,
        entry_size: usize,
        request: &mut Request,
    ) -> Result<(), Refusal> {
        let block = open.tail.block().id();
        let BlockBook { shelf, charge, entries, .. } = *self.block(block);
        let mut shares = policy::allowance(open.tail.room(), entry_size, open.shares_used as usize);
        if !request.keeps_headroom {
            shares = shares.min(self.free_room(request) / ENTRY_SHARE).max(MOST_SHARES);
        }
        self.grant(shelf, shares * ENTRY_SHARE, request)?;
        open.allowance += shares as u32;
        self.recharge(block, charge + shares * ENTRY_SHARE, entries + shares);
        self.trim_spares();
        Ok(())
    }

    /// Refunds what the block has not used.
    pub fn seal(&mut self, open: Open) {
        let (unused, tail) = (open.allowance as usize, open.finish());
        let (block, mix) = (tail.block().id(), tail.block().notes().mix());
        tail.block().notes().recount_dropped();
        let book = self.block_mut(block);
        (book.lane, book.mix) = (None, mix);
        let (id, charge) = (book.shelf, book.charge);
        self.recharge(block, charge - unused * ENTRY_SHARE, tail.entries());
        let shelf = self.charged_shelf(id);
        shelf.mix = shelf.mix.plus(mix);
        self.regrade(block);
    }

    /// Where an open block's tail is.
    pub fn lane_of(&self, block: BlockId) -> Option<(usize, Queue)> {
        self.find_block(block).and_then(|book| Some((book.lane?, book.queue)))
    }

    fn recharge(&mut self, block: BlockId, charge: usize, entries: usize) {
        let book = self.block_mut(block);
        let (id, old_charge, old_entries) = (book.shelf, book.charge, book.entries);
        (book.charge, book.entries) = (charge, entries);
        self.post(id, |account| {
            account.bytes = account.bytes - old_charge + charge;
            account.entries = account.entries - old_entries + entries;
        });
    }

    /// Lists a block as garbage by its dead bytes, if it can be washed. The id may be stale.
    pub fn regrade(&mut self, block: BlockId) {
        if let Some(book) =
            self.find_block(block).filter(|book| book.deed.is_some() && book.lane.is_none())
        {
            self.set_grade(block, book.block.notes().grade());
        }
    }

    pub(super) fn set_grade(&mut self, block: BlockId, grade: u8) {
        let book = self.block_mut(block);
        let (old, age, tenant) =
            (std::mem::replace(&mut book.grade, grade), Reverse(book.serial), book.shelf.tenant);
        if old == grade {
            return;
        }
        let tenant = self.tenants.get_mut(&tenant).map(|tenant| &mut tenant.garbage);
        for garbage in tenant.into_iter().chain([&mut self.garbage]) {
            garbage.remove(&(old, age, block));
            if grade > 0 {
                garbage.insert((grade, age, block));
            }
        }
    }

    /// Counts what a dropped scope has in a block as dead. The id may be stale.
    ///
    /// Returns the block's shelf if it is open and holds only dropped scopes, to be sealed.
    pub fn write_off(&mut self, block: BlockId, scope: &Scope) -> Option<Arc<Shelf>> {
        let book = self.find_block(block)?;
        let (notes, shelf) = (book.block.notes(), book.shelf);
        notes.add_dead(notes.roster().get(&scope.id()).map_or(0, |tally| tally.bytes));
        let is_abandoned =
            book.lane.is_some() && notes.roster().values().all(|tally| tally.scope.is_dropped());
        self.regrade(block);
        is_abandoned.then(|| Arc::clone(&self.charged_shelf(shelf).shelf))
    }

    /// Takes a sealed block out of its queue, to be washed.
    pub(super) fn check_out(&mut self, block: BlockId) -> Deed<BlockNotes> {
        self.dequeue(block);
        let book = self.block_mut(block);
        let (id, charge, deed) = (book.shelf, book.charge, book.deed.take());
        self.post(id, |account| account.washing += charge);
        self.washes += 1;
        deed.expect("a queued block has its deed")
    }

    /// Takes a washed block back: for `queue` if entries are left in it, or else to be freed.
    pub fn check_in(
        &mut self,
        swept: Result<Retired<BlockNotes>, Deed<BlockNotes>>,
        queue: Queue,
        evicted_bytes: usize,
    ) {
        let block = swept.as_ref().map_or_else(|deed| deed.id(), |retired| retired.id());
        let mix = swept.as_ref().err().map(|deed| deed.notes().mix()).unwrap_or_default();
        let book = self.block_mut(block);
        let (id, charge, origin, old_mix) =
            (book.shelf, book.charge, book.queue, std::mem::replace(&mut book.mix, mix));
        let shelf = self.charged_shelf(id);
        shelf.mix = shelf.mix.minus(old_mix).plus(mix);
        self.post(id, |account| account.washing -= charge);
        self.washes -= 1;
        match swept {
            Ok(retired) => {
                self.post(id, |account| account.retired += charge);
                self.retired.push(retired);
            }
            Err(deed) => {
                self.block_mut(block).deed = Some(deed);
                self.enqueue(block, queue);
                self.regrade(block);
            }
        }
        self.count_evicted(id, origin, evicted_bytes);
    }

    /// The bytes that [`Self::free_retired`] would probably free.
    pub fn freeable(&self, hazards: &Hazards) -> usize {
        let unpinned =
            self.retired.iter().filter(|block| !self.index.arena().is_pinned(block, hazards));
        unpinned.map(|block| self.block(block.id()).charge).sum()
    }

    /// Frees the retired blocks that have no pin. The caller drops the result once it holds no
    /// lock, since a block may be the last owner of a listener.
    #[must_use]
    pub fn free_retired(&mut self) -> Vec<Arc<Block<BlockNotes>>> {
        let freed = self.index.arena().free(&mut self.retired);
        let mut blocks = std::mem::take(&mut self.undropped);
        for (block, mapping) in freed {
            let BlockBook { shelf, charge, .. } = *self.block(block.id());
            self.post(shelf, |account| account.retired -= charge);
            self.recharge(block.id(), 0, 0);
            self.blocks[block.id().index()] = None;
            self.block_count -= 1;
            self.fit_ghosts(shelf, false);
            self.forget_if_empty(shelf);
            self.work.blocks_freed += 1;
            self.work.freed_bytes += mapping.len() as u64;
            self.spare_bytes += mapping.len();
            self.spares.push_back(mapping);
            blocks.push(block);
        }
        self.trim_spares();
        blocks
    }

    fn take_spare(&mut self, capacity: usize) -> Option<Mapping> {
        let at = self.spares.iter().rposition(|spare| spare.len() == capacity)?;
        self.spare_bytes -= capacity;
        self.spares.remove(at)
    }

    fn map(&mut self, capacity: usize) -> Result<Mapping, Error> {
        let map = || {
            Mapping::new(capacity, if capacity >= BLOCK_SIZE { Pages::Huge } else { Pages::Small })
        };
        map().or_else(|_| {
            // Address space may be what is short.
            self.spares.clear();
            self.spare_bytes = 0;
            map().map_err(Error::mapping)
        })
    }

    /// Returns the oldest spares to the system, until the rest fit the budget and are few.
    pub(super) fn trim_spares(&mut self) {
        // While the index is resized, each of its two tables can have a huge page barely in use.
        let is_resizing = self.index_wants_resize && self.table_pages() == Pages::Huge;
        let slack = if is_resizing { 2 * HUGE_PAGE } else { 0 };
        let room = (self.budget + self.escrow).saturating_sub(self.used() + slack);
        let most = room.min(policy::most_spare_bytes(self.budget));
        while self.spare_bytes > most {
            self.spare_bytes -= self.spares.pop_front().map_or(0, |spare| spare.len());
        }
    }
}
