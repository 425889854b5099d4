//! A partition with its tenant, and what writers tell them between two visits to the account.

use std::sync::Arc;

use super::shard::Shard;
use super::{allocate, dead};
use crate::Error;
use crate::arena::{Entry, Pinned};
use crate::budget::{Bounds, PartitionId, Purpose, Quota};
use crate::store::{Block, BlockMeta, Generation, Partition, UniqueId};

/// Whom a cache's entries are charged to.
#[derive(Clone)]
pub struct Owner {
    pub partition: Arc<Partition>,
    pub shard: Arc<Shard>,
}

impl Owner {
    pub(super) fn key(&self) -> (&Arc<Shard>, PartitionId) {
        (&self.shard, self.partition.id)
    }

    /// Another partition of the same tenant.
    pub fn add_partition(&self, bounds: Bounds) -> Result<Self, Error> {
        let mut ledger = self.shard.lock();
        let (id, clock) =
            (ledger.account.add_partition(bounds)?, Arc::clone(&self.partition.clock.pool));
        let partition = Arc::new(Partition::new(id, Arc::clone(self.partition.pins()), clock));
        ledger.blocks.add_partition(Arc::clone(&partition));
        Ok(Self { partition, shard: Arc::clone(&self.shard) })
    }

    /// For a partition whose generations have all been dropped. Closing the common one ends its tenant.
    pub fn close(&self) {
        let (id, mut ledger) = (self.partition.id, self.shard.lock());
        ledger.account.close_partition(id);
        let Some(list) = ledger.blocks.lists().get(id) else { return };
        let open = list.open().to_vec();
        for block in Vec::from_iter(list.records().iter().map(|it| Arc::clone(&it.block))) {
            block.meta().reset_dead(0);
            ledger.blocks.regrade(&block);
        }
        ledger.settle_groups(id, 0);
        drop(ledger);
        open.iter().for_each(|block| allocate::seal(&self.shard, block));
    }

    /// Both are zero once the tenant has been closed.
    pub fn quota(&self) -> Quota {
        let account = &self.shard.lock().account;
        account.check_open(PartitionId::COMMON).map_or(Quota::new(0, 0), |()| account.quota())
    }

    /// Counts an entry that is not linked as dead. The caller keeps `block` from being freed, and
    /// holds no lock.
    #[inline]
    pub fn mark_dead(&self, block: &Block, entry: Entry<'_>) {
        block.meta().note(entry, None);
        if block.meta().add_dead(entry.size(), entry.weight()) {
            self.regrade(block);
        }
    }

    #[inline(never)]
    fn regrade(&self, block: &Block) {
        let mut ledger = self.shard.lock();
        ledger.blocks.regrade(block);
        ledger.blocked = None;
    }

    /// Counts an entry that the caller has unlinked. Returns false if its group had been dropped.
    #[inline]
    pub fn count_unlinked(&self, generation: &Generation, old: &Pinned<'_, BlockMeta>) -> bool {
        let is_counted = generation.count_unlinked(old.entry());
        if is_counted {
            self.mark_dead(old.block(), old.entry());
        } else {
            old.block().meta().add_dead(0, old.entry().weight());
        }
        is_counted
    }

    /// For the weight that was paid with an entry which has got no object.
    pub fn refund_weight(&self, weight: usize) {
        self.shard.lock().account.refund(self.partition.id, Purpose::Objects, weight);
    }

    /// Has `block` looked at again when an entry of its that has this deadline is `due`. The caller has
    /// yet to link that entry.
    #[inline]
    pub fn schedule_expiry(&self, block: &Block, deadline: u64, due: u64) {
        if block.meta().is_earliest(deadline) {
            self.shard.lock().blocks.advance_due(block, due);
        }
    }

    /// See [`dead::discard`].
    pub fn discard(&self, generation: &Generation, group: Option<UniqueId>) {
        dead::discard(self, generation, group);
    }
}
