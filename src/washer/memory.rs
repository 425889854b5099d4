//! What the pool takes beyond its tenants' accounts, and sizing those things: the index, the ghosts,
//! the free chunks of slabs, the counters' pages, and freed memory that stays resident.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::slabs::{Drains, Urgency};
use crate::arena::{BLOCK_SIZE, Heap};
use crate::budget::{self, ENTRY_SHARE, Sum, Totals};
use crate::event::event;
use crate::index::{self, Index};
use crate::notify::Callback;
use crate::os::{Extent, Pages, Reserve, huge_page_size};
use crate::profile::timed;
use crate::reclaim::Limbo;
use crate::store::{BlockMeta, Generations, Partition};
use crate::sync::{MAX_BLOCKS, Mutex, lock};

/// In a budget of fewer huge pages, one that the index uses only in part would weigh too much.
const HUGE_TABLES_FROM: usize = 64;
/// The index is told to expect this part more entries than there are, and is told again when those have
/// come, or as many have gone.
const INDEX_STEPS: usize = 256;
/// Index buckets moved in one step.
const RESIZE_STEP: usize = 4096;

pub struct Memory {
    totals: Arc<Totals>,
    index: Arc<Index<BlockMeta>>,
    generations: Arc<Generations>,
    pub limbo: Limbo,
    reserve: Arc<Reserve>,
    pub drains: Drains,
    ghost_bytes: Arc<AtomicUsize>,
    /// Of the models, the lists of listener calls that are owed, and what the disk has not charged for.
    pub other_bytes: Arc<AtomicUsize>,
    /// What the index expects, which changes under the lock, and whether it wants to be resized.
    expected: AtomicUsize,
    telling: Mutex<()>,
    wants_resize: AtomicBool,
    /// Whether it has been reported that the system refuses to take pages back.
    keeps_pages: AtomicBool,
    huge_page: usize,
}

impl Drop for Memory {
    fn drop(&mut self) {
        self.drains.abandon(self.heap());
        self.reserve.close();
    }
}

impl Memory {
    pub fn new(
        totals: &Arc<Totals>,
        index: &Arc<Index<BlockMeta>>,
        generations: &Arc<Generations>,
    ) -> Self {
        index.arena().heap().set_largest_slab(budget::largest_slab(totals.budget()));
        Self {
            totals: Arc::clone(totals),
            index: Arc::clone(index),
            generations: Arc::clone(generations),
            limbo: Limbo::default(),
            reserve: Arc::clone(index.arena().heap().reserve()),
            drains: Drains::default(),
            ghost_bytes: Arc::default(),
            other_bytes: Arc::default(),
            expected: 0.into(),
            telling: Mutex::default(),
            wants_resize: false.into(),
            keeps_pages: false.into(),
            huge_page: huge_page_size(),
        }
    }

    pub fn heap(&self) -> &Heap {
        self.index.arena().heap()
    }

    /// What is stranded beside held objects, as the part that counts against the budget and the rest. No
    /// minimum gives way to it.
    pub fn stranded_bytes(&self) -> (usize, usize) {
        let (all, totals) = (self.heap().stranded_bytes(), &self.totals);
        let inside = all.min(totals.budget().saturating_sub(totals.minimums()) / 2);
        (inside, all - inside)
    }

    /// Entries pay for the index and the ghosts in advance, so those count only while they are larger.
    fn overhead(&self) -> usize {
        let prepaid = self.totals.sum(Sum::Entries) * ENTRY_SHARE;
        (self.index.bytes() + self.ghost_bytes.load(Relaxed)).saturating_sub(prepaid)
            + self.other_bytes.load(Relaxed)
            + self.reserve.stranded_bytes()
            + self.heap().unused_bytes()
            + self.stranded_bytes().0
            + self.generations.groups.unpaid_bytes()
            + self.generations.counters.bytes()
    }

    /// What all accounts together may use. Whoever takes room by it reads it under the account's lock, since
    /// blocks can pass from accounts to limbo while it waits for that.
    pub fn usable(&self) -> usize {
        let (totals, budget) = (&self.totals, self.totals.budget());
        let unfreed = self.limbo.bytes().saturating_sub(budget::free_batch(budget, true));
        let usable = budget.saturating_sub(self.overhead() + unfreed);
        // Blocks and entries have limits too, which only odd pools of many gigabytes reach.
        let is_full = totals.sum(Sum::Blocks) + self.limbo.count() + 4096 > MAX_BLOCKS
            || totals.sum(Sum::Entries) > index::MAX_ENTRIES;
        if is_full { usable.min(totals.used()) } else { usable }
    }

    /// All that is in use, and so resident.
    fn in_use(&self) -> usize {
        self.totals.sum(Sum::InUse) + self.overhead()
    }

    /// That and the spares. Those beyond what is allowed are on their way out, unless the system
    /// refuses them.
    pub fn resident(&self) -> usize {
        let most = if self.reserve.is_refused() { usize::MAX } else { self.divide_free_room().1 };
        self.in_use() + self.stranded_bytes().1 + self.reserve.spare_bytes().min(most)
    }

    /// What the counters' pages may grow to, and how much memory of freed blocks may stay resident.
    fn divide_free_room(&self) -> (usize, usize) {
        // While the index is resized, each of its two tables can have a huge page barely in use.
        let is_resizing = self.wants_resize() && self.table_pages() == Pages::Huge;
        let slack = if is_resizing { 2 * self.huge_page } else { 0 };
        let (budget, counters) = (self.totals.budget(), self.generations.counters.bytes());
        let free = budget.saturating_sub(self.in_use());
        let unused = free.saturating_sub(self.reserve.spare_bytes()).max(free / 64);
        let allowed = budget::most_counter_bytes(budget, counters, unused);
        let room = (free + counters).saturating_sub(slack + allowed);
        (allowed, room.min(budget::most_spare_bytes(budget)))
    }

    /// For after any change of what is in use, and before new memory is touched.
    pub fn share_free_room(&self) {
        let (counters, spares) = self.divide_free_room();
        self.generations.counters.allow(counters);
        // Blocks that are being freed become spares a moment before they cease to be counted.
        self.reserve.allow_spares(spares + self.limbo.freeing());
        self.reserve.trim();
    }

    /// Frees the blocks in limbo. The caller holds no lock.
    pub fn free_blocks(&self) -> Result<(), Arc<io::Error>> {
        let outcome = self.limbo.free(self.index.arena(), &self.totals);
        self.share_free_room();
        let keeps_pages = self.reserve.is_refused();
        if keeps_pages != self.keeps_pages.load(Relaxed)
            && !self.keeps_pages.swap(keeps_pages, Relaxed)
        {
            Callback::run(|| event!(ERROR, "madvise was refused: freed memory stays resident"));
        }
        outcome
    }

    /// Whether enough blocks wait to be worth a fence, which interrupts every running thread.
    pub fn has_batch(&self, pool_is_short: bool) -> bool {
        self.limbo.waiting() >= budget::free_batch(self.totals.budget(), pool_is_short)
    }

    /// Makes no system call. `None` if it takes [`Self::map`].
    pub fn carve(&self, capacity: usize) -> Option<Extent> {
        self.reserve.carve(capacity, Pages::for_block(capacity, BLOCK_SIZE))
    }

    pub fn map(&self, capacity: usize) -> io::Result<Extent> {
        let most = budget::largest_region(self.totals.budget());
        self.reserve.carve_or_grow(capacity, Pages::for_block(capacity, BLOCK_SIZE), most)
    }

    /// Whether slabs hold room that would otherwise be washed for, after so many `washes`.
    pub fn wants_drain(&self, urgency: Urgency, washes: u64) -> bool {
        self.drains.is_due(self.heap(), urgency, (self.totals.budget(), washes))
    }

    /// See [`Drains::step`].
    pub fn drain_slabs(&self, urgency: Urgency, washes: u64) -> bool {
        self.drains.step(&self.index, urgency, washes) && (self.share_free_room(), true).1
    }

    fn table_pages(&self) -> Pages {
        let is_huge = self.totals.budget() / self.huge_page >= HUGE_TABLES_FROM;
        if is_huge { Pages::Huge } else { Pages::Small }
    }

    /// Sizes the ghosts of a partition that has so many entries.
    pub fn fit_ghosts(&self, partition: &Partition, entries: usize, may_grow: bool) {
        partition.history.fit(entries, may_grow, &self.ghost_bytes, || {
            (self.in_use() <= self.totals.budget())
                .then(|| (self.share_free_room(), self.table_pages()).1)
        });
    }

    pub fn wants_resize(&self) -> bool {
        self.wants_resize.load(Relaxed)
    }

    /// Whether it holds room that would otherwise be washed for.
    pub fn is_index_oversized(&self) -> bool {
        let prepaid = self.totals.sum(Sum::Entries) * ENTRY_SHARE;
        self.wants_resize() && self.index.bytes() > prepaid + self.totals.budget() / 256
    }

    /// For after a change in the number of entries. Returns whether the index has just come to want a
    /// resize.
    pub fn note_entries(&self) -> bool {
        let (entries, expected) = (self.totals.sum(Sum::Entries), self.expected.load(Relaxed));
        let is_known = entries <= expected && expected - entries <= 2 * (entries / INDEX_STEPS);
        !is_known && self.tell_index()
    }

    fn tell_index(&self) -> bool {
        let _telling = timed(lock(&self.telling));
        let (budget, entries) = (self.totals.budget(), self.totals.sum(Sum::Entries));
        self.index.offer(budget::room_for_index(budget, self.totals.used()));
        let expected = entries + entries / INDEX_STEPS;
        let wants_resize = self.index.expect(expected, self.table_pages());
        let wanted = self.wants_resize.swap(wants_resize, Relaxed);
        self.expected.store(expected, Relaxed);
        wants_resize && !wanted
    }

    /// Moves about so many buckets, if a resize is due and no other thread is at it. Returns whether
    /// it did any work.
    pub fn resize_index_by(&self, buckets: usize) -> bool {
        // A failure shows in `Index::make_room`, if it comes to matter.
        let resized = self.index.resize(buckets).unwrap_or(false);
        self.tell_index();
        resized
    }

    pub fn resize_index(&self) -> bool {
        self.resize_index_by(RESIZE_STEP)
    }
}
