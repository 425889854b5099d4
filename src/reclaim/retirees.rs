//! What has left one tenant's caches and is still on its account.

use std::time::Instant;

use crate::arena::{Arena, Hazards, Retired, Unlinked};
use crate::budget::{ByPartition, PartitionId};
use crate::policy::PATIENCE;
use crate::store::BlockMeta;

pub enum Retiree {
    Block(Retired<BlockMeta>),
    Objects(Unlinked),
}

/// One that a reader was seen to have.
pub struct Pinned {
    pub retiree: Retiree,
    pub partition: PartitionId,
    pub bytes: usize,
    /// When that was first seen. `None` once it is overdue.
    since: Option<Instant>,
}

impl Pinned {
    pub fn is_overdue(&self) -> bool {
        self.since.is_none()
    }
}

#[derive(Default)]
pub struct Retirees {
    /// Objects that wait for a heavy fence.
    unfenced: ByPartition<Unlinked>,
    pinned: Vec<Pinned>,
    /// The bytes of those, and of the ones among them that are not overdue.
    pinned_bytes: usize,
    fresh_bytes: usize,
}

impl Retirees {
    pub fn add_unfenced(&mut self, partition: PartitionId, links: Unlinked) {
        if !links.is_empty() {
            self.unfenced.get_or_default(partition).append(links);
        }
    }

    pub fn has_unfenced(&self) -> bool {
        !self.unfenced.is_empty()
    }

    pub fn unfenced_bytes(&self) -> usize {
        self.unfenced.iter().map(|(_, links)| links.weight()).sum()
    }

    pub fn take_unfenced(&mut self) -> Vec<(PartitionId, Unlinked)> {
        self.unfenced.take()
    }

    pub fn add_pinned(&mut self, partition: PartitionId, retiree: Retiree, bytes: usize) {
        self.pinned.push(Pinned { retiree, partition, bytes, since: Some(Instant::now()) });
        (self.pinned_bytes, self.fresh_bytes) =
            (self.pinned_bytes + bytes, self.fresh_bytes + bytes);
    }

    pub fn pinned(&self) -> &[Pinned] {
        &self.pinned
    }

    pub fn pinned_bytes(&self) -> usize {
        self.pinned_bytes
    }

    pub fn fresh_bytes(&self) -> usize {
        self.fresh_bytes
    }

    /// Takes out those whose readers seem to have left. Of the rest, `overdue` is shown each that has
    /// become so.
    pub fn take_unpinned(
        &mut self,
        arena: &Arena<BlockMeta>,
        mut overdue: impl FnMut(PartitionId, usize),
    ) -> Vec<Pinned> {
        if self.pinned.is_empty() {
            return Vec::new();
        }
        let (hazards, now) = (Hazards::read(), Instant::now());
        let is_unpinned = |it: &mut Pinned| match &it.retiree {
            Retiree::Block(block) => !arena.is_pinned(block, &hazards),
            Retiree::Objects(links) => !links.are_all_among(&hazards),
        };
        let unpinned = self.pinned.extract_if(.., is_unpinned).collect();
        self.pinned.shrink_to(2 * self.pinned.len());
        (self.pinned_bytes, self.fresh_bytes) = (0, 0);
        for pinned in &mut self.pinned {
            if pinned.since.take_if(|since| now - *since >= PATIENCE).is_some() {
                overdue(pinned.partition, pinned.bytes);
            }
            self.pinned_bytes += pinned.bytes;
            self.fresh_bytes += pinned.since.map_or(0, |_| pinned.bytes);
        }
        unpinned
    }
}
