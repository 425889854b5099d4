//! Which blocks the minimums and floors keep from being washed.

use crate::arena::BLOCK_SIZE;

/// What a request may take. Each is tried only if those before it leave nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Resort {
    /// Blocks above every floor and minimum.
    Surplus,
    /// Blocks within a cache's floor.
    Floor,
    /// A block that straddles its tenant's minimum, if the budget is exceeded, or if it is one
    /// large entry that keeps the writer from its own minimum.
    Straddler,
    /// The writer's own blocks, within its minimum.
    OwnMinimum,
}

/// A partition and its tenant, as seen by a request that is short of room in the pool or in that tenant.
#[derive(Clone, Copy, Debug)]
pub struct Holding {
    /// What the tenant has above its minimum. That is no limit if only the tenant is short.
    pub above_minimum: usize,
    pub above_floor: usize,
    /// A floor holds against other tenants only where the minimum covers it.
    pub floor_holds: bool,
    pub is_the_writers: bool,
    pub writer_is_below_minimum: bool,
    pub pool_is_over_budget: bool,
}

impl Resort {
    pub const ALL: [Self; 4] = [Self::Surplus, Self::Floor, Self::Straddler, Self::OwnMinimum];

    pub fn breaks_a_minimum(self) -> bool {
        self > Self::Floor
    }

    /// Whether it has to wait for room that is already on its way, which may then be enough.
    pub fn waits_for_room(self, pool_stays_over_budget: bool) -> bool {
        self.breaks_a_minimum() && !(self == Self::Straddler && pool_stays_over_budget)
    }

    /// The largest block that the partition can be made to give up.
    pub fn most(self, holding: Holding) -> usize {
        let Holding { above_minimum, above_floor, .. } = holding;
        let all_if = |condition| if condition { usize::MAX } else { 0 };
        match self {
            Self::Surplus if holding.floor_holds => above_minimum.min(above_floor),
            Self::Surplus | Self::Floor => above_minimum,
            Self::Straddler => all_if(
                holding.pool_is_over_budget && above_minimum > 0
                    || holding.writer_is_below_minimum && above_minimum >= 2 * BLOCK_SIZE,
            ),
            Self::OwnMinimum => all_if(holding.is_the_writers),
        }
    }
}
