//! What becomes of each entry when its block is washed.

use super::{Heat, Queue};

/// A block with this share of warm bytes stays where it is, since copying it would free little.
pub const HOT_BLOCK: f64 = 0.75;

/// Why a block is being washed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wash {
    /// For its dead bytes. No live entry loses anything.
    Compact,
    /// It is its turn, and it is mostly cold.
    Sift,
    /// It is its turn, but it is mostly warm: all of it goes round again, a little colder.
    Age,
    /// The keys in use have been replaced by others, so old hits mean nothing.
    Turnover,
    /// A writer has found nothing but hot blocks for too long.
    Force,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Evict,
    Keep(Queue, Heat),
}

impl Wash {
    /// `pace` is the entry's [`Mix::pace`], and `lot` is a random number below one.
    #[inline]
    pub fn verdict(
        self,
        queue: Queue,
        heat: Heat,
        pace: f32,
        lot: impl FnOnce() -> f32,
    ) -> Verdict {
        let spared = pace < 1.0
            && match queue {
                Queue::Probation => pace <= Mix::FAVOURED,
                Queue::Protected => lot() >= pace,
                Queue::Scan => false,
            };
        let older = if queue == Queue::Protected { heat.aged() } else { heat.reset() };
        match self {
            Self::Compact => Verdict::Keep(queue, heat),
            Self::Force => Verdict::Evict,
            _ if spared => Verdict::Keep(Queue::Protected, heat),
            Self::Age => Verdict::Keep(Queue::Protected, older),
            Self::Sift if heat.is_warm() => Verdict::Keep(Queue::Protected, older),
            // A saturated count does not move on a hit, so this entry may well be in use.
            Self::Turnover if heat.is_saturated() => Verdict::Keep(Queue::Probation, heat.reset()),
            Self::Sift | Self::Turnover => Verdict::Evict,
        }
    }
}

/// The priorities among some entries, weighted by their bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mix {
    bytes: u64,
    /// The sum of bytes over priority, in fixed point so that adding and taking away is exact.
    weight: u128,
}

impl Mix {
    /// Entries that age this slowly pass probation unused.
    const FAVOURED: f32 = 0.5;
    const ONE: u64 = 1 << 40;

    pub fn of(bytes: usize, priority: u32) -> Self {
        let weight = bytes as u128 * u128::from(Self::ONE / u64::from(priority));
        Self { bytes: bytes as u64, weight }
    }

    pub fn plus(self, other: Self) -> Self {
        Self { bytes: self.bytes + other.bytes, weight: self.weight + other.weight }
    }

    pub fn minus(self, other: Self) -> Self {
        Self { bytes: self.bytes - other.bytes, weight: self.weight - other.weight }
    }

    /// The harmonic mean, which is near the lowest priority that has many bytes.
    pub fn priority(self) -> Option<f64> {
        (self.weight > 0).then(|| self.bytes as f64 * Self::ONE as f64 / self.weight as f64)
    }

    /// The chance that an entry of `priority` ages in one wash of a shelf with this mix. It is
    /// relative, so that a shelf full of one high priority washes as easily as any other.
    pub fn pace(self, priority: f64) -> f32 {
        self.priority().map_or(1.0, |usual| (usual / priority).min(1.0) as f32)
    }

    /// The pace for a cache that holds `bytes()` of the shelf. One that holds most of it loses its
    /// advantage, or its unused entries would leave no room for the others' entries in use.
    pub fn pace_of_cache(self, priority: u32, bytes: impl FnOnce() -> u64) -> f32 {
        let pace = self.pace(priority.into());
        if pace < 1.0 {
            pace.max((bytes() as f32 / self.bytes as f32).powi(4)).min(1.0)
        } else {
            pace
        }
    }
}

/// Bounds the work that one request for room does on blocks that free little.
#[derive(Clone, Copy, Debug, Default)]
pub struct Patience {
    /// Bytes washed, less four times the bytes that this freed.
    wasted: usize,
    largest_block: usize,
}

impl Patience {
    /// How many blocks may be wasted in their turn, and then out of it.
    const IN_TURN: usize = 8;
    const OUT_OF_TURN: usize = 8;

    pub fn count(&mut self, kept_bytes: usize, block_bytes: usize) {
        let freed = block_bytes.saturating_sub(kept_bytes);
        self.wasted =
            self.wasted.saturating_add(block_bytes).saturating_sub(freed.saturating_mul(4));
        self.largest_block = self.largest_block.max(block_bytes);
    }

    /// A block that goes round in place frees nothing, but costs far less than one that is copied.
    pub fn count_in_place(&mut self, block_bytes: usize) {
        self.wasted = self.wasted.saturating_add(block_bytes / 5);
        self.largest_block = self.largest_block.max(block_bytes);
    }

    fn wasted_blocks(self) -> usize {
        self.wasted / self.largest_block.max(1)
    }

    /// Whether to look for a cold block instead of taking the oldest.
    pub fn is_thin(self) -> bool {
        self.wasted_blocks() >= Self::IN_TURN
    }

    /// Whether to evict hot entries.
    pub fn is_spent(self) -> bool {
        self.wasted_blocks() >= Self::IN_TURN + Self::OUT_OF_TURN
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_saturated_entry_lasts_three_unused_laps_of_the_protected_queue() {
        let mut heat = Heat::COLD.after_hit().after_hit().after_hit().after_hit();
        let mut laps = 0;
        while let Verdict::Keep(_, older) = Wash::Sift.verdict(Queue::Protected, heat, 1.0, || 0.0)
        {
            (heat, laps) = (older, laps + 1);
        }
        assert_eq!(laps, 3);
    }

    #[test]
    fn priority_counts_only_beside_a_lower_one() {
        let schemas = Mix::of(1000, 1001);
        assert_eq!(schemas.pace(1001.0), 1.0);
        let mixed = schemas.plus(Mix::of(1000, 1));
        assert!(mixed.pace(1001.0) < 0.01 && mixed.pace(1.0) == 1.0);
        assert_eq!(mixed.minus(Mix::of(1000, 1)), schemas);
    }
}
