//! A shelf's blocks, its time, and its ghosts.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::blocks::BlockBook;
use super::{Account, Books, Level, Purpose};
use crate::arena::BlockId;
use crate::policy::{self, Bounds, GROUP_BYTES, Outlook, Stream, Tempo, Traffic};
use crate::shelf::{Ghosts, Open, Shelf, ShelfId};

pub(super) struct ShelfBook {
    pub id: ShelfId,
    pub shelf: Arc<Shelf>,
    pub bounds: Bounds,
    pub is_closed: bool,
    pub account: Account,
    /// Those that are not retired, in a scrambled order, so that any run of them is a fair sample.
    pub blocks: BTreeSet<(u32, BlockId)>,
    pub open: Vec<BlockId>,
    /// Groups that it is charged for.
    pub groups: usize,
    pub reach: usize,
    /// What it has stored, on its own clock alone, and that figure at its last lessons.
    pub turnovers: f64,
    pub last_lesson: f64,
    /// Bytes stored that have not been put down to a cache.
    pub uncredited: usize,
    tempo: Tempo,
    last_ghosts: Weak<Ghosts>,
    /// A table that is counted, but stays untouched until washing has made room for it.
    unpaid_ghosts: Option<Arc<Ghosts>>,
}

impl ShelfBook {
    pub fn new(shelf: Arc<Shelf>, bounds: Bounds) -> Self {
        Self {
            id: shelf.id,
            shelf,
            bounds,
            is_closed: false,
            account: Account::default(),
            blocks: BTreeSet::new(),
            open: Vec::new(),
            groups: 0,
            reach: 0,
            turnovers: 0.0,
            last_lesson: 0.0,
            uncredited: 0,
            tempo: Tempo::default(),
            last_ghosts: Weak::new(),
            unpaid_ghosts: None,
        }
    }

    /// All its blocks, from a place that depends on `seed`.
    pub fn blocks_from(&self, seed: u64) -> impl Iterator<Item = BlockId> {
        let start = (policy::scramble(seed), BlockId::FIRST);
        self.blocks.range(start..).chain(self.blocks.range(..start)).map(|&(_, block)| block)
    }

    /// Washing a block can also end a group for each of its entries.
    pub fn most_freed_by(&self, block: &BlockBook) -> usize {
        block.charge + block.entries.min(self.groups) * GROUP_BYTES
    }

    pub fn tempo(&mut self) -> f32 {
        self.tempo.read(self.shelf.dials.own.ticks(), self.shelf.dials.pool.ticks())
    }
}

impl Books {
    pub(super) fn outlook(&self, id: ShelfId) -> Outlook {
        let (account, limit) = self.standing(Level::Shelf(id)).unwrap_or_default();
        let unused = self.budget.saturating_sub(self.pool.bytes) / self.open_shelves.max(1);
        let (bytes, budget) = (account.in_blocks, self.budget);
        Outlook { bytes, share: limit.min(bytes + unused), limit, budget }
    }

    /// Moves the clocks on by what writers have stored in a block since the last call. Returns
    /// whether the block is fresh.
    pub(super) fn count_stored(&mut self, block: BlockId) -> bool {
        let book = self.block_mut(block);
        let (id, stream, stored) =
            (book.shelf, book.stream, book.block.notes().stored.load(Relaxed));
        let bytes = stored - std::mem::replace(&mut book.stored, stored);
        if bytes > 0 {
            self.set_pace(id);
            self.turnovers += self.dial.turnovers_of(bytes);
            let shelf = self.charged_shelf(id);
            shelf.turnovers += shelf.shelf.dials.own.turnovers_of(bytes);
            shelf.tempo();
            // A scan competes with nothing, so it makes nothing older.
            if stream != Stream::Scan {
                shelf.shelf.dials.pass(Traffic::Stored, bytes);
                shelf.uncredited += bytes;
            }
        }
        let now = self.turnovers + self.charged_shelf(id).turnovers;
        let last_stored = &mut self.block_mut(block).last_stored;
        *last_stored = if bytes > 0 { now } else { *last_stored };
        now - *last_stored < policy::FRESH_FOR
    }

    /// Time is measured by the room that entries can have, which charges are no part of.
    fn set_pace(&mut self, id: ShelfId) {
        let charges = |account: Account| account.bytes - account.in_blocks;
        let (tenant, Outlook { bytes, limit, .. }) = (&self.tenants[&id.tenant], self.outlook(id));
        let budget = self.budget.saturating_sub(charges(self.pool)).max(policy::MIN_BLOCK);
        let limit = limit.min(tenant.quota.max().saturating_sub(charges(tenant.account)));
        let reach =
            policy::reach(bytes, limit, budget.saturating_sub(self.minimums - tenant.quota.min()));
        self.dial.set_pace(1.0 / budget as f64);
        let shelf = self.charged_shelf(id);
        shelf.reach = reach;
        shelf.shelf.dials.own.set_pace(policy::own_turnovers_per_byte(reach, budget));
    }

    pub(super) fn allow_groups(&mut self, id: ShelfId, open: &mut Open, groups: usize) {
        if groups > 0 {
            open.group_allowance += groups as u32;
            self.charged_shelf(id).groups += groups;
            self.add_charge(id, Purpose::Bookkeeping, groups * GROUP_BYTES);
        }
    }

    /// Refunds the groups that have ended, and those that were paid for but `unused`.
    pub(super) fn settle_groups(&mut self, id: ShelfId, unused: usize) {
        let Some(shelf) = self.shelf(id) else { return };
        let ended = unused + shelf.shelf.ended_groups.swap(0, Relaxed);
        let has_none = shelf.is_closed && shelf.account.in_blocks == 0;
        let ended = if has_none { shelf.groups } else { ended };
        self.charged_shelf(id).groups -= ended;
        self.refund(id, Purpose::Bookkeeping, ended * GROUP_BYTES);
    }

    /// Replaces a shelf's ghosts when its entries have changed in number by about half. That
    /// forgets them, but never needs room for two tables at once.
    pub(super) fn fit_ghosts(&mut self, id: ShelfId, may_grow: bool) {
        let (pages, total_bytes) = (self.table_pages(), Arc::clone(&self.ghost_bytes));
        let shelf = self.charged_shelf(id);
        let wanted = shelf.account.entries;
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
}
