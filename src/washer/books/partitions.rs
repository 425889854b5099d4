//! A partition's blocks, its time, and its ghosts.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::blocks::BlockBook;
use super::{Account, Books, Level, Purpose};
use crate::arena::BlockId;
use crate::os::Pages;
use crate::policy::{self, Bounds, GROUP_BYTES, Outlook, Stream, Traffic};
use crate::store::{Counted, Ghosts, Open, Partition, PartitionId};

pub(super) struct PartitionBook {
    pub id: PartitionId,
    pub partition: Arc<Partition>,
    pub bounds: Bounds,
    pub is_closed: bool,
    pub account: Account,
    /// Those that are not retired, in a scrambled order, so that any run of them is a fair sample.
    pub blocks: BTreeSet<(u32, BlockId)>,
    pub open: Vec<BlockId>,
    /// Groups that it is charged for.
    pub groups: usize,
    pub capacity: usize,
    /// What it has stored, on its own clock alone, and that figure at its last updates.
    pub turnovers: f64,
    pub last_update: f64,
    /// Bytes stored that have not been put down to a cache.
    pub uncredited: usize,
    /// The number of its ghosts, and what counts them for as long as their table exists.
    last_ghosts: (usize, Weak<Counted>),
    /// A table that is counted, but is not made until washing has made room for it.
    unpaid_ghosts: Option<Arc<Counted>>,
}

impl PartitionBook {
    pub fn new(partition: Arc<Partition>, bounds: Bounds) -> Self {
        Self {
            id: partition.id,
            partition,
            bounds,
            is_closed: false,
            account: Account::default(),
            blocks: BTreeSet::new(),
            open: Vec::new(),
            groups: 0,
            capacity: 0,
            turnovers: 0.0,
            last_update: 0.0,
            uncredited: 0,
            last_ghosts: (0, Weak::new()),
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
        block.charged_size() + block.entries.min(self.groups) * GROUP_BYTES
    }
}

impl Books {
    pub(super) fn outlook(&self, id: PartitionId) -> Outlook {
        let (account, limit) = self.standing(Level::Partition(id)).unwrap_or_default();
        let unused = self.budget.saturating_sub(self.pool.bytes) / self.open_partitions.max(1);
        let (bytes, budget) = (account.contents(), self.budget);
        Outlook { bytes, share: limit.min(bytes + unused), limit, budget, page: self.page }
    }

    /// Moves the clocks on by what writers have stored in a block since the last call.
    pub(super) fn count_stored(&mut self, block: BlockId) {
        let book = self.block_mut(block);
        let (id, stream, stored) =
            (book.partition, book.stream, book.block.meta().stored.load(Relaxed));
        let bytes = stored - std::mem::replace(&mut book.stored, stored);
        if bytes > 0 {
            self.set_pace(id);
            self.turnovers += self.clock.turnovers_of(bytes);
            let partition = self.charged_partition(id);
            partition.turnovers += partition.partition.clock.own.turnovers_of(bytes);
            partition.partition.clock_rate();
            // A scan competes with nothing, so it makes nothing older.
            if stream != Stream::Scan {
                partition.partition.clock.pass(Traffic::Stored, bytes);
                partition.uncredited += bytes;
            }
            self.block_mut(block).last_stored =
                self.charged_partition(id).turnovers + self.turnovers;
        }
    }

    /// Time is measured by the room that entries can have, which charges are no part of.
    fn set_pace(&mut self, id: PartitionId) {
        let charges = |account: Account| account.bytes - account.contents();
        let (tenant, Outlook { bytes, limit, .. }) = (&self.tenants[&id.tenant], self.outlook(id));
        let budget = self.budget.saturating_sub(charges(self.pool)).max(policy::MIN_BLOCK);
        let limit = limit.min(tenant.quota.max().saturating_sub(charges(tenant.account)));
        let capacity = policy::capacity(
            bytes,
            limit,
            budget.saturating_sub(self.minimums - tenant.quota.min()),
        );
        self.clock.set_pace(1.0 / budget as f64);
        let partition = self.charged_partition(id);
        partition.capacity = capacity;
        partition.partition.clock.own.set_pace(policy::own_turnovers_per_byte(capacity, budget));
    }

    pub(super) fn allow_groups(&mut self, id: PartitionId, open: &mut Open, groups: usize) {
        if groups > 0 {
            open.group_allowance += groups as u32;
            self.charged_partition(id).groups += groups;
            self.add_charge(id, Purpose::Bookkeeping, groups * GROUP_BYTES);
        }
    }

    /// Refunds the groups that have ended, and those that were paid for but `unused`.
    pub(super) fn settle_groups(&mut self, id: PartitionId, unused: usize) {
        let Some(partition) = self.partition(id) else { return };
        if partition.groups == 0 {
            return;
        }
        let ended = unused + partition.partition.ended_groups.swap(0, Relaxed);
        let has_none = partition.is_closed && partition.account.in_blocks == 0;
        let ended = if has_none { partition.groups } else { ended };
        self.charged_partition(id).groups -= ended;
        self.refund(id, Purpose::Bookkeeping, ended * GROUP_BYTES);
    }

    /// Replaces a partition's ghosts when its entries have changed in number by about half. That
    /// forgets them, but never needs room for two tables at once.
    pub(super) fn fit_ghosts(&mut self, id: PartitionId, may_grow: bool) {
        let (page, pages, total_bytes) =
            (self.page, self.table_pages(), Arc::clone(&self.ghost_bytes));
        let partition = self.charged_partition(id);
        let (wanted, exists) =
            (partition.account.entries, partition.last_ghosts.1.strong_count() > 0);
        let len = if exists { partition.last_ghosts.0 } else { 0 };
        let is_unfit =
            (may_grow && 2 * wanted > 3 * len) || 2 * len > 3 * wanted + 64 * wanted.min(1);
        // A wash may still be using the old table. The new one has to wait until that has gone.
        if is_unfit && exists {
            partition.unpaid_ghosts = None;
            self.set_ghosts(id, None);
        } else if is_unfit {
            let counted = Arc::new(Counted::new(&total_bytes, Ghosts::bytes_for(wanted, page)));
            partition.last_ghosts = (wanted, Arc::downgrade(&counted));
            partition.unpaid_ghosts = Some(counted);
        }
        if self.charged_partition(id).unpaid_ghosts.is_some() && self.used() <= self.budget {
            self.share_free_room();
            let counted = self.charged_partition(id).unpaid_ghosts.take();
            self.set_ghosts(id, counted.map(|counted| (counted, pages)));
        }
    }

    pub(super) fn set_ghosts(&mut self, id: PartitionId, table: Option<(Arc<Counted>, Pages)>) {
        let partition = Arc::clone(&self.charged_partition(id).partition);
        let set = move || {
            partition.history.set_ghosts(table.and_then(|it| Ghosts::new(it.0, it.1)).map(Arc::new))
        };
        self.errands.push(Box::new(set));
    }
}
