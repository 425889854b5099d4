//! A shelf's queues, and the state of the policy that runs them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::{Account, Books, Level};
use crate::arena::BlockId;
use crate::policy::{
    self, Balance, Bounds, Mix, Outlook, Queue, Regret, Scale, TICKS_PER_SHELF, Tick, WorthClock,
};
use crate::washer::history::{Ghosts, Readings, SAMPLES};
use crate::washer::shelf::{Shelf, ShelfId};

#[derive(Default)]
pub(super) struct QueueBook {
    /// By the serial number of their queueing.
    pub blocks: BTreeMap<u64, BlockId>,
    pub capacity: usize,
    /// The serial numbers of the blocks opened last.
    young: VecDeque<u64>,
}

pub(super) struct ShelfBook {
    pub shelf: Arc<Shelf>,
    pub bounds: Bounds,
    pub is_closed: bool,
    pub account: Account,
    pub queues: [QueueBook; Queue::ALL.len()],
    /// Of its sealed blocks.
    pub mix: Mix,
    pub balance: Balance,
    pub regret: Regret,
    pub evicted_bytes: u64,
    pub last_opened: WorthClock,
    last_ghosts: Weak<Ghosts>,
    /// A table that is counted, but stays untouched until washing has made room for it.
    unpaid_ghosts: Option<Arc<Ghosts>>,
    /// See `BlockNotes::reused`.
    pub reused: Arc<AtomicU64>,
    pub in_turnover: bool,
    /// No turnover can begin until `reused` has come this far.
    next_turnover_check: u64,
    /// The reuse that pays for the protected blocks which turnovers have taken.
    turnover_price: u64,
    far_clock: f64,
    far_sampling: u32,
}

impl ShelfBook {
    pub fn new(shelf: Arc<Shelf>, bounds: Bounds) -> Self {
        Self {
            shelf,
            bounds,
            is_closed: false,
            account: Account::default(),
            queues: Default::default(),
            mix: Mix::default(),
            balance: Balance::default(),
            regret: Regret::default(),
            evicted_bytes: 0,
            last_opened: WorthClock::default(),
            last_ghosts: Weak::new(),
            unpaid_ghosts: None,
            reused: Arc::default(),
            in_turnover: false,
            next_turnover_check: 0,
            turnover_price: 0,
            far_clock: 0.0,
            far_sampling: 0,
        }
    }

    pub fn queue(&self, queue: Queue) -> &QueueBook {
        &self.queues[queue as usize]
    }

    pub fn queued_blocks(&self) -> impl Iterator<Item = BlockId> {
        self.queues.iter().flat_map(|queue| queue.blocks.values().copied())
    }

    pub fn block_count(&self) -> usize {
        self.queues.iter().map(|queue| queue.blocks.len()).sum()
    }

    pub fn capacity(&self) -> usize {
        self.queues.iter().map(|queue| queue.capacity).sum()
    }

    /// Whether idle protected blocks go before probation. They do only as fast as the new keys are
    /// reused, so that a short burst of reuse cannot flush keys that will be wanted again.
    pub fn is_turning_over(&self) -> bool {
        self.in_turnover && self.reused.load(Relaxed) >= self.turnover_price
    }

    pub fn pay_for_turnover(&mut self, capacity: usize) {
        self.turnover_price += policy::turnover_price(capacity);
    }

    fn idle_after(&self) -> u64 {
        policy::idle_after(self.capacity(), self.account.entries)
    }

    fn entry_size(&self) -> f64 {
        self.capacity().max(policy::MIN_BLOCK) as f64 / self.account.entries.max(1) as f64
    }
}

impl Books {
    pub(super) fn outlook(&self, id: ShelfId) -> Outlook {
        let (account, limit) = self.standing(Level::Shelf(id)).unwrap_or_default();
        let bytes = self.shelf(id).map_or(0, ShelfBook::capacity);
        let unused = self.budget.saturating_sub(self.pool.bytes) / self.open_shelves.max(1);
        Outlook { bytes, share: limit.min(account.bytes + unused), limit, budget: self.budget }
    }

    /// Puts a block at the back of `queue`.
    pub(super) fn enqueue(&mut self, block: BlockId, queue: Queue) {
        let (serial, now, id) = (self.next_serial(), self.clock, self.block(block).shelf);
        let born = self.charged_shelf(id).balance.now(Queue::Probation);
        let book = self.block_mut(block);
        (book.queue, book.serial, book.queued, book.born) = (queue, serial, now, born);
        book.block.notes().is_protected.store(queue == Queue::Protected, Relaxed);
        book.block.notes().touch();
        let capacity = book.block.capacity();
        let queue = &mut self.charged_shelf(id).queues[queue as usize];
        queue.blocks.insert(serial, block);
        queue.capacity += capacity;
    }

    pub(super) fn dequeue(&mut self, block: BlockId) {
        self.set_grade(block, 0);
        let book = self.block(block);
        book.block.notes().is_young.store(false, Relaxed);
        let (id, queue, serial, capacity) =
            (book.shelf, book.queue, book.serial, book.block.capacity());
        let queue = &mut self.charged_shelf(id).queues[queue as usize];
        queue.blocks.remove(&serial);
        queue.capacity -= capacity;
    }

    /// Makes a block that was just opened the youngest of its queue.
    pub(super) fn count_as_young(&mut self, block: BlockId, lanes: usize) {
        let book = self.block(block);
        book.block.notes().is_young.store(true, Relaxed);
        let (id, queue, serial) = (book.shelf, book.queue, book.serial);
        let shelf = self.charged_shelf(id);
        let most = policy::young_blocks(shelf.block_count(), lanes);
        let queue = &mut shelf.queues[queue as usize];
        queue.young.push_back(serial);
        let grown = queue.young.drain(..queue.young.len().saturating_sub(most));
        let grown: Vec<_> = grown.filter_map(|serial| queue.blocks.get(&serial).copied()).collect();
        for block in grown {
            self.block(block).block.notes().is_young.store(false, Relaxed);
        }
    }

    /// Learns from the keys that have come back to a shelf since the last call.
    pub(super) fn learn(&mut self, id: ShelfId) {
        let (mut clock, budget, reach) =
            (self.clock, self.budget as f64, self.outlook(id).limit as f64);
        let shelf = self.charged_shelf(id);
        let [probation, protected, far] = shelf.shelf.history.take_returns();
        shelf.balance.adapt(&probation, &protected, shelf.account.entries);
        let ticks = TICKS_PER_SHELF as f64;
        let near = Scale {
            keys: 1.0,
            entry_size: shelf.entry_size(),
            tick_bytes: shelf.capacity() as f64 / ticks,
            budget,
        };
        let sampled =
            Scale { keys: f64::from(shelf.far_sampling).exp2(), tick_bytes: reach / ticks, ..near };
        for (returns, scale) in [(probation, near), (protected, near), (far, sampled)] {
            shelf.regret.add(&mut clock, &returns, scale);
        }
        self.clock = clock;
    }

    /// Moves the shelf's clocks on after a wash, and tells its writers.
    pub(super) fn count_evicted(&mut self, id: ShelfId, queue: Queue, bytes: usize) {
        let reach = self.outlook(id).limit.max(1);
        let oldest = self.oldest(id, Queue::Protected).map(|block| self.block(block).born);
        let shelf = self.charged_shelf(id);
        shelf.evicted_bytes += bytes as u64;
        shelf.balance.count_evicted(queue, bytes, shelf.capacity());
        if queue != Queue::Scan {
            shelf.far_clock = policy::advanced(shelf.far_clock, bytes, reach);
        }
        shelf.far_sampling =
            (reach as f64 / shelf.entry_size() / SAMPLES as f64).log2().round() as u32;
        let [probation, protected] =
            [Queue::Probation, Queue::Protected].map(|queue| shelf.balance.now(queue));
        shelf.shelf.history.publish(Readings {
            clocks: [probation, protected, Tick(shelf.far_clock as u32)],
            lap: oldest.map_or(u32::MAX, |born| probation.0.wrapping_sub(born.0)),
            sampling: shelf.far_sampling,
        });
    }

    /// Replaces a shelf's ghosts when its entries have changed in number by about half. That
    /// forgets them, but never needs room for two tables at once.
    pub(super) fn fit_ghosts(&mut self, id: ShelfId, may_grow: bool) {
        let (pages, total_bytes) = (self.table_pages(), Arc::clone(&self.ghost_bytes));
        let shelf = self.charged_shelf(id);
        let wanted = policy::ghosts(shelf.account.entries, shelf.account.bytes);
        let len = shelf.last_ghosts.upgrade().map_or(0, |ghosts| ghosts.len());
        let is_unfit =
            (may_grow && 2 * wanted > 3 * len) || 2 * len > 3 * wanted + 64 * wanted.min(1);
        if is_unfit {
            shelf.unpaid_ghosts = None;
            shelf.shelf.history.set_ghosts(None);
        }
        // A wash may still be using the old table. The new one then has to wait for the next.
        if is_unfit && may_grow && shelf.last_ghosts.strong_count() == 0 {
            shelf.unpaid_ghosts = Ghosts::new(wanted, pages, &total_bytes).map(Arc::new);
            shelf.last_ghosts =
                shelf.unpaid_ghosts.as_ref().map(Arc::downgrade).unwrap_or_default();
        }
        if shelf.unpaid_ghosts.is_some() && self.used() <= self.budget {
            self.trim_spares();
            let shelf = self.charged_shelf(id);
            shelf.shelf.history.set_ghosts(shelf.unpaid_ghosts.take());
        }
    }

    fn oldest(&self, id: ShelfId, queue: Queue) -> Option<BlockId> {
        self.shelf(id)?.queue(queue).blocks.values().next().copied()
    }

    /// Whether the shelf has seen enough reuse elsewhere that this block's silence means something.
    pub(super) fn is_idle(&self, block: BlockId) -> bool {
        let book = self.block(block);
        self.shelf(book.shelf)
            .is_some_and(|shelf| book.block.notes().idleness() > shelf.idle_after())
    }

    /// A turnover begins when probation is being reused while most protected blocks see no hit,
    /// and lasts while one of the oldest sees none.
    pub(super) fn watch_for_turnover(&mut self, id: ShelfId) {
        let Some(shelf) = self.shelf(id) else { return };
        let (reused, protected) =
            (shelf.reused.load(Relaxed), &shelf.queue(Queue::Protected).blocks);
        if !shelf.in_turnover && reused < shelf.next_turnover_check {
            return;
        }
        let (asked, may_be_busy) =
            policy::turnover_quorum(protected.len(), shelf.block_count(), shelf.in_turnover);
        let idleness =
            protected.values().take(asked).map(|&block| self.block(block).block.notes().idleness());
        // How long until the block that breaks the quorum could be idle.
        let veto =
            idleness.filter_map(|bytes| shelf.idle_after().checked_sub(bytes)).nth(may_be_busy);
        let has_quorum = protected.len() > asked && veto.is_none();
        let shelf = self.charged_shelf(id);
        if !shelf.in_turnover {
            shelf.turnover_price = reused.saturating_sub(shelf.idle_after());
        }
        (shelf.in_turnover, shelf.next_turnover_check) = (has_quorum, reused + veto.unwrap_or(0));
    }
}
