//! Keeping track of where the dead bytes are, and of when entries expire.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::blocks::State;
use super::{Books, Choice, Level, Plan};
use crate::arena::{BlockId, Hazards};
use crate::policy::Grade;
use crate::store::{Partition, PartitionId, TenantId, UniqueId};

/// How many of the pool's dead blocks a writer passes over, for pins or late listeners.
const MOST_LOOKS: usize = 64;

impl Books {
    /// A block at `level` with expired entries, or else the deadest, if it is of at least that grade.
    /// Pinned blocks are compacted only `if_pinned`.
    pub fn choose_dead(
        &mut self,
        level: Level,
        least: Grade,
        (hazards, if_pinned): (&Hazards, bool),
        writer: Option<TenantId>,
    ) -> Option<Choice> {
        let may_go = |block: &BlockId| {
            let book = self.block(*block);
            let is_spared = writer != Some(book.partition.tenant)
                && self.notices.is_late(book.partition.tenant);
            level.contains(book.partition) && !is_spared && book.is_washable()
        };
        // The background thread finds what a writer has no time to look for.
        let looks = if writer.is_some() && level == Level::Pool { MOST_LOOKS } else { usize::MAX };
        let expired =
            self.expiring.iter().take(looks).take_while(|&&(due, _)| due <= self.washing_time);
        if let Some(block) = expired.map(|&(_, block)| block).find(may_go) {
            return Some(self.take(block, (Plan::Purge, 0.0), false, 0.0));
        }
        let garbage = match level.partition() {
            Some(id) => &self.tenants.get(&id.tenant)?.garbage,
            None => &self.garbage,
        };
        let blocks = garbage.iter().rev().take(looks).take_while(|&&(grade, ..)| grade >= least);
        let is_free = |&block: &BlockId| if_pinned || !self.is_pinned(block, hazards);
        let block = blocks.map(|&(.., block)| block).filter(may_go).find(is_free)?;
        let plan = (Plan::Compact, self.block(block).grade.live_share());
        Some(self.take(block, plan, self.is_pinned(block, hazards), 0.0))
    }

    pub fn has_garbage(&self, least: Grade) -> bool {
        self.garbage.last().is_some_and(|&(grade, ..)| grade >= least)
    }

    /// Whether there is any to take back although no room is needed.
    pub fn has_dead_room(&self) -> bool {
        self.has_garbage(Grade::SPARSE)
            || self.next_due().is_some_and(|due| due <= self.washing_time)
    }

    /// The room that a partition's writers get ready by compacting. Zero if there is nothing to compact.
    pub fn room_to_compact_for(&self, id: PartitionId) -> usize {
        let account = self.partition(id).filter(|_| self.has_garbage(Grade::WORTH_COMPACTING));
        account.map_or(0, |partition| self.headroom(&partition.account, usize::MAX))
    }

    /// When the next block has expired entries.
    pub fn next_due(&self) -> Option<u64> {
        self.expiring.first().map(|&(due, _)| due)
    }

    pub fn advance_due(&mut self, block: BlockId, due: u64) {
        self.set_due(block, due.min(self.block(block).due));
    }

    pub(super) fn set_due(&mut self, block: BlockId, due: u64) {
        let old = std::mem::replace(&mut self.block_mut(block).due, due);
        self.expiring.remove(&(old, block));
        self.expiring.extend((due < u64::MAX).then_some((due, block)));
    }

    /// Lists a block as garbage by its dead bytes, if it is sealed. The id may be stale.
    pub fn regrade(&mut self, block: BlockId) {
        let Some(book) = self.find_block(block) else { return };
        let is_sealed = matches!(book.state, State::Sealed(_));
        let grade = if is_sealed { book.block.meta().grade() } else { Grade::LIVE };
        let (age, tenant) = (Reverse(book.serial), book.partition.tenant);
        let old = std::mem::replace(&mut self.block_mut(block).grade, grade);
        let tenant = self.tenants.get_mut(&tenant).map(|tenant| &mut tenant.garbage);
        for garbage in tenant.into_iter().chain([&mut self.garbage]).filter(|_| old != grade) {
            garbage.remove(&(old, age, block));
            garbage.extend((grade > Grade::LIVE).then_some((grade, age, block)));
        }
    }

    /// The blocks in which a drop of this generation or group on this partition would show.
    pub fn blocks_of(&self, partition: PartitionId, owner: UniqueId) -> Vec<BlockId> {
        let sealed = self.owners.range((owner, BlockId::FIRST)..).take_while(|it| it.0 == owner);
        let open = self.partition(partition).into_iter().flat_map(|partition| &partition.open);
        sealed.map(|&(_, block)| block).chain(open.copied()).collect()
    }

    /// Counts what has been dropped in a block as dead, and has its objects purged. The id may be stale.
    ///
    /// Returns the block's partition if it is open and seems to hold nothing else, to be sealed.
    pub fn write_off(&mut self, block: BlockId, owner: UniqueId) -> Option<Arc<Partition>> {
        let book = self.find_block(block)?;
        let is_abandoned =
            book.block.meta().count_dropped() && matches!(book.state, State::Open { .. });
        let (partition, meta) = (book.partition, book.block.meta());
        let is_retired = matches!(book.state, State::Retired { .. });
        if !is_retired && meta.weight.load(Relaxed) > 0 && meta.manifest().has(owner) {
            self.advance_due(block, 0);
        }
        self.regrade(block);
        is_abandoned.then(|| Arc::clone(&self.charged_partition(partition).partition))
    }
}
