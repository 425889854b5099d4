//! One request for room, over the attempts and washes that it takes.

use super::PartitionId;

/// A limit, as seen from within one tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Partition(PartitionId),
    Tenant,
    Pool,
}

impl Level {
    /// For a partition of that tenant.
    pub fn contains(self, partition: PartitionId) -> bool {
        !matches!(self, Self::Partition(other) if other != partition)
    }

    fn index(self) -> usize {
        match self {
            Self::Partition(_) => 0,
            Self::Tenant => 1,
            Self::Pool => 2,
        }
    }
}

/// What a request is for, which says how it stands to the headroom and to a limit that is exceeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// An insert or a charge. It leaves the headroom. It passes an exceeded limit by freeing twice what
    /// it takes, and so helps a cut along without waiting for its end.
    Write,
    /// Room for nobody in particular. It is not served before the whole excess has gone.
    Clear,
    /// The same under the tenant's own limits, whatever the pool's state. It also ends what the tenant has
    /// outside the budget and no longer holds.
    Cut,
    /// The copies of one wash. They have the headroom, and open no block above the `capacity` of the one
    /// that they empty, so that it comes back. If that one is pinned they leave half. A wash that
    /// began alone has it even where the pool is a little above its budget, or is being cut.
    Rescue { capacity: usize, is_pinned: bool, is_alone: bool },
}

#[derive(Debug)]
pub struct Request {
    pub partition: PartitionId,
    pub access: Access,
    /// What the last attempt needed, and whether that was for a shared block.
    pub bytes: usize,
    pub is_for_shared_block: bool,
    /// Whether a small block is better than more washing.
    pub is_thrifty: bool,
    /// The limit that last stood in its way.
    pub level: Level,
    /// All that it has been given.
    pub taken: usize,
    /// The room that it has freed under each limit. That stays counted there, so that nobody else takes it.
    credits: [usize; 3],
}

impl Request {
    pub fn new(partition: PartitionId, access: Access) -> Self {
        Self {
            partition,
            access,
            bytes: 0,
            is_for_shared_block: false,
            is_thrifty: matches!(access, Access::Rescue { .. }),
            level: Level::Pool,
            taken: 0,
            credits: Default::default(),
        }
    }

    /// For asking whether there is so much room.
    pub fn for_bytes(partition: PartitionId, access: Access, bytes: usize) -> Self {
        Self { bytes, ..Self::new(partition, access) }
    }

    /// The limits that it is under, innermost first.
    pub fn levels(&self) -> [Level; 3] {
        [Level::Partition(self.partition), Level::Tenant, Level::Pool]
    }

    pub fn credit(&self, level: Level) -> usize {
        self.credits[level.index()]
    }

    pub fn take_credit(&mut self, level: Level) -> usize {
        std::mem::take(&mut self.credits[level.index()])
    }

    /// Returns the part of the `freed` bytes that it keeps.
    pub fn earn(&mut self, level: Level, freed: usize) -> usize {
        let most = if self.access == Access::Write { self.bytes.saturating_mul(2) } else { 0 };
        let credit = &mut self.credits[level.index()];
        let kept = freed.min(most.saturating_sub(*credit));
        *credit += kept;
        kept
    }

    /// The largest block to open with `room` to spare.
    pub fn largest_block(&self, room: usize) -> usize {
        match self.access {
            Access::Rescue { capacity, .. } => (room - room / 32).min(capacity),
            _ => room - room / 8,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_keeps_at_most_twice_its_need() {
        let mut request = Request::for_bytes(PartitionId::COMMON, Access::Write, 100);
        let kept = [50, 1000, 1000].map(|freed| request.earn(Level::Pool, freed));
        assert_eq!((kept, request.credit(Level::Pool)), ([50, 150, 0], 200));
    }
}
