//! An object's last steps. From its unlinking to its drop, it stays on its tenant's account.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Books, Level, Purpose};
use crate::arena::{Hazards, Unlinked};
use crate::policy;
use crate::store::{Partition, PartitionId};

pub type Lists = BTreeMap<PartitionId, Unlinked>;

/// Objects that are in no cache any more, and wait for a heavy fence.
#[derive(Default)]
pub struct Graves {
    /// The partitions whose writers have left some in their graveyards.
    pub reported: Vec<Arc<Partition>>,
    waiting: Lists,
    /// Those that a reader had announced at the last fence.
    announced: Lists,
}

impl Graves {
    pub fn is_empty(&self) -> bool {
        self.reported.is_empty() && self.waiting.is_empty() && self.announced.is_empty()
    }

    /// The room that a fence would bring at `level`.
    pub fn waiting_at(&self, level: Level) -> usize {
        let lists = self.waiting.iter().filter(|&(&id, _)| level.contains(id));
        lists.map(|(_, links)| links.weight()).sum()
    }

    /// Whether readers hold up any room at `level`.
    pub fn are_announced_at(&self, level: Level) -> bool {
        self.announced.keys().any(|&id| level.contains(id))
    }

    pub fn take_waiting(&mut self) -> Lists {
        std::mem::take(&mut self.waiting)
    }

    pub fn put_back(&mut self, lists: Lists) {
        for (id, links) in lists.into_iter().filter(|(_, links)| !links.is_empty()) {
            self.announced.entry(id).or_default().append(links);
        }
    }

    /// The weight of all that the books have taken in.
    pub(super) fn weight(&self) -> usize {
        self.waiting.values().chain(self.announced.values()).map(Unlinked::weight).sum()
    }
}

impl Books {
    pub fn add_graves(&mut self, id: PartitionId, links: Unlinked) {
        if !links.is_empty() {
            self.post(id, |account| account.dying += links.weight());
            self.graves.waiting.entry(id).or_default().append(links);
        }
    }

    /// Lines up the writers' objects for the next fence, and those whose readers seem to have left.
    pub fn gather_graves(&mut self, hazards: &Hazards) {
        while let Some(partition) = self.graves.reported.pop() {
            self.add_graves(partition.id, partition.graveyard.take());
        }
        let Graves { waiting, announced, .. } = &mut self.graves;
        for (id, links) in announced.extract_if(.., |_, links| !links.are_all_among(hazards)) {
            waiting.entry(id).or_default().append(links);
        }
    }

    /// Whether a request that is short at `level`, or else a chore, should pass the fence now.
    pub fn is_time_to_reap(&self, level: Option<Level>, is_pressed: bool) -> bool {
        let waiting = self.graves.waiting_at(level.unwrap_or(Level::Pool));
        let is_own = level.is_some_and(|level| level != Level::Pool);
        waiting > 0 && (is_own || is_pressed || waiting >= policy::free_batch(self.budget, true))
    }

    /// Whether any are due to be dropped, also by another thread, or may be once a wash has ended.
    pub fn has_objects_to_drop(&self) -> bool {
        let announced: usize = self.graves.announced.values().map(Unlinked::weight).sum();
        self.pool.weight > 0 && self.pool.washing > 0 || self.pool.dying > announced
    }

    /// For objects whose links have ended. Unless they were `dropped`, they have handles and stay
    /// charged.
    pub fn settle_graves(&mut self, id: PartitionId, weight: usize, dropped: bool) {
        if weight > 0 {
            self.post(id, |account| account.dying -= weight);
            self.refund_objects(id, if dropped { weight } else { 0 });
        }
    }

    pub fn refund_objects(&mut self, id: PartitionId, weight: usize) {
        self.refund(id, Purpose::Objects, weight);
        self.forget_met_limits();
        self.share_free_room();
    }
}
