//! A block's last steps. It stays on its tenant's account while it is seen to be pinned. Then it
//! waits on the pool's, with others, for the one heavy fence that lets them all be freed.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::blocks::{BlockBook, State};
use super::{Books, Level};
use crate::arena::{BLOCK_SIZE, Block, Hazards, Retired};
use crate::os::Pages;
use crate::policy::{self, BLOCK_RECORD_BYTES};
use crate::store::{BlockMeta, TenantId};

/// Blocks that no tenant is charged for any more.
#[derive(Default)]
pub struct Limbo {
    blocks: Vec<Retired<BlockMeta>>,
    /// Of all, with those that a thread has taken to free.
    pub bytes: usize,
    /// Of those that have yet to be tried.
    pub waiting: usize,
    /// Of those that a thread has taken.
    pub freeing: usize,
    /// Why the last fence failed, if it did.
    pub refusal: Option<Arc<io::Error>>,
    /// Freed in the middle of a wash, and still to be dropped.
    pub undropped: Vec<Arc<Block<BlockMeta>>>,
}

impl Limbo {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.undropped.is_empty()
    }

    /// Panics if its bytes are miscounted. No batch may be out.
    pub(super) fn checked_len(&self) -> usize {
        assert!(self.bytes == bytes_of(&self.blocks) && self.waiting <= self.bytes);
        self.blocks.len()
    }

    fn take(&mut self) -> Batch {
        let blocks = std::mem::take(&mut self.blocks);
        let batch = Batch { bytes: bytes_of(&blocks), count: blocks.len(), blocks };
        (self.waiting, self.freeing) = (0, self.freeing + batch.bytes);
        batch
    }
}

/// Blocks in the hands of a thread that frees them, and what they came to at first.
pub struct Batch {
    pub blocks: Vec<Retired<BlockMeta>>,
    bytes: usize,
    count: usize,
}

fn bytes_of(blocks: &[Retired<BlockMeta>]) -> usize {
    blocks.iter().map(|block| block.meta().resident_bytes() + BLOCK_RECORD_BYTES).sum()
}

/// The listener calls that washes owe.
#[derive(Default)]
pub struct Notices {
    /// A tenant for each block whose calls are waiting or under way.
    pub owed: Vec<TenantId>,
    /// The bytes of those blocks that were left to the couriers, and whether that tenant is late.
    pub posted: BTreeMap<TenantId, (usize, bool)>,
}

impl Notices {
    /// The room at `level` that listeners are expected to give back soon.
    pub fn coming(&self, level: Level) -> usize {
        let prompt = self.posted.iter().filter(|&(&id, it)| !it.1 && level.meets(id));
        prompt.map(|(_, &(bytes, _))| bytes).sum()
    }

    pub fn is_late(&self, tenant: TenantId) -> bool {
        self.posted.get(&tenant).is_some_and(|&(_, is_late)| is_late)
    }

    pub fn begin(&mut self, tenant: TenantId, posted: usize) {
        self.owed.push(tenant);
        if posted > 0 {
            self.posted.entry(tenant).or_default().0 += posted;
        }
    }

    pub fn settle(&mut self, tenant: TenantId, posted: usize) {
        self.owed.iter().position(|&it| it == tenant).map(|at| self.owed.swap_remove(at));
        if posted > 0
            && let Some((bytes, _)) = self.posted.remove(&tenant).filter(|it| it.0 > posted)
        {
            self.posted.insert(tenant, (bytes - posted, false));
        }
    }
}

impl Books {
    /// For a block whose last entry has been unlinked, and that was looked at for pins afterwards.
    pub(super) fn retire(&mut self, retired: Retired<BlockMeta>, is_pinned: bool) {
        let BlockBook { partition, charge, .. } = *self.block(retired.id());
        if is_pinned {
            self.block_mut(retired.id()).state = State::Retired { is_stuck: false };
            self.post(partition, |account| account.retired += charge);
            self.retired.push(retired);
        } else {
            self.release(retired);
        }
    }

    /// Takes the retired blocks whose pins have ended off their tenants' accounts.
    pub fn release_unpinned(&mut self) {
        if self.retired.is_empty() {
            return;
        }
        let (hazards, arena) = (Hazards::read(), self.index.arena());
        let unpinned = self.retired.extract_if(.., |block| !arena.is_pinned(block, &hazards));
        for retired in unpinned.collect::<Vec<_>>() {
            let BlockBook { partition, charge, .. } = *self.block(retired.id());
            self.post(partition, |account| account.retired -= charge);
            self.release(retired);
        }
    }

    fn release(&mut self, retired: Retired<BlockMeta>) {
        let (partition, bytes) =
            (self.block(retired.id()).partition, bytes_of(std::slice::from_ref(&retired)));
        self.recharge(retired.id(), 0, 0);
        self.blocks[retired.id().index()] = None;
        (self.limbo.bytes, self.limbo.waiting) =
            (self.limbo.bytes + bytes, self.limbo.waiting + bytes);
        self.limbo.blocks.push(retired);
        self.fit_ghosts(partition, false);
        self.settle_groups(partition, 0);
        self.forget_if_empty(partition);
        self.forget_met_limits();
    }

    /// Takes back what is left of a batch. A reader had those blocks announced, or the fence failed.
    pub fn end_batch(&mut self, mut batch: Batch, refusal: Option<Arc<io::Error>>) {
        let (left, count) = (bytes_of(&batch.blocks), batch.count - batch.blocks.len());
        self.limbo.freeing -= batch.bytes;
        self.limbo.bytes -= batch.bytes - left;
        self.limbo.waiting += if refusal.is_some() { left } else { 0 };
        self.limbo.refusal = refusal;
        self.limbo.blocks.append(&mut batch.blocks);
        self.block_count -= count;
        self.work.blocks_freed += count as u64;
        self.work.freed_bytes += (batch.bytes - left - count * BLOCK_RECORD_BYTES) as u64;
        self.forget_met_limits();
        self.share_free_room();
    }

    /// Whether enough blocks wait to be worth a fence, which interrupts every running thread.
    pub fn has_batch(&self, level: Option<Level>) -> bool {
        self.limbo.waiting >= policy::free_batch(self.budget, level == Some(Level::Pool))
    }

    fn retired_at(&self, level: Level) -> impl Iterator<Item = &BlockBook> {
        let books = self.retired.iter().map(|block| self.block(block.id()));
        books.filter(move |book| level.contains(book.partition))
    }

    /// The retired bytes at `level` that are still counted on, and how many blocks are not.
    pub fn awaited(&self, level: Level) -> (usize, u32) {
        self.retired_at(level).fold((0, 0), |(bytes, stuck), book| match book.state {
            State::Retired { is_stuck: true } => (bytes, stuck + 1),
            _ => (bytes + book.charge, stuck),
        })
    }

    pub fn write_off_pins(&mut self, level: Level) {
        for block in self.retired_at(level).map(|book| book.block.id()).collect::<Vec<_>>() {
            self.block_mut(block).state = State::Retired { is_stuck: true };
        }
    }

    /// Stops counting on the listeners at `level`, and spares their tenants until they have caught up.
    pub fn write_off_listeners(&mut self, level: Level) {
        let late = self.notices.posted.keys().copied().filter(|&id| level.meets(id));
        for tenant in late.collect::<Vec<_>>() {
            self.notices.posted.entry(tenant).and_modify(|it| it.1 = true);
            self.write_off_pins(Level::Tenant(tenant));
        }
    }

    pub fn pages_for(&self, capacity: usize) -> Pages {
        let is_huge = capacity == BLOCK_SIZE && BLOCK_SIZE.is_multiple_of(self.huge_page);
        if is_huge { Pages::Huge } else { Pages::Small }
    }

    /// Says how much of the free room may be spares, and how much counters may take by themselves.
    pub(super) fn share_free_room(&mut self) {
        // While the index is resized, each of its two tables can have a huge page barely in use.
        let is_resizing = self.index_wants_resize && self.table_pages() == Pages::Huge;
        let slack = if is_resizing { 2 * self.huge_page } else { 0 };
        let (counters, used) = (self.generations.counters.bytes(), self.used());
        let free = self.budget.saturating_sub(used);
        let unused = free.saturating_sub(self.reserve.spare_bytes()).max(free / 64);
        let allowed = policy::most_counter_bytes(self.budget, counters, unused);
        self.generations.counters.allow(allowed);
        let room = (self.budget + self.escrow + counters).saturating_sub(used + slack + allowed);
        self.most_spare_bytes = room.min(policy::most_spare_bytes(self.budget));
        // Blocks that are being freed become spares a moment before they cease to be counted.
        self.reserve.allow_spares(self.most_spare_bytes + self.limbo.freeing);
    }

    pub fn begin_batch(&mut self) -> Batch {
        let batch = self.limbo.take();
        self.reserve.allow_spares(self.most_spare_bytes + self.limbo.freeing);
        batch
    }
}
