//! Counts of hits and misses.

use std::iter::Sum;

/// How one tenant, or all of them, fared in one cache. A ratio is NaN if there were no reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub reads: u64,
    pub hits: u64,
    pub bytes: u128,
    pub hit_bytes: u128,
    pub writes: u64,
    pub deletes: u64,
    /// Writes and misses whose entry the cache would not take.
    pub refused: u64,
}

impl Tally {
    pub fn record_read(&mut self, size: u64, is_hit: bool) {
        self.reads += 1;
        self.bytes += u128::from(size);
        if is_hit {
            self.hits += 1;
            self.hit_bytes += u128::from(size);
        }
    }

    pub fn requests(self) -> u64 {
        self.reads + self.writes + self.deletes
    }

    pub fn misses(self) -> u64 {
        self.reads - self.hits
    }

    pub fn hit_ratio(self) -> f64 {
        self.hits as f64 / self.reads as f64
    }

    pub fn miss_ratio(self) -> f64 {
        self.misses() as f64 / self.reads as f64
    }

    pub fn byte_hit_ratio(self) -> f64 {
        self.hit_bytes as f64 / self.bytes as f64
    }

    /// Not finite if only `other` never missed, as can happen where writes come first.
    pub fn misses_over(self, other: Self) -> f64 {
        if self.reads > 0 && self.misses() == other.misses() {
            return 1.0;
        }
        self.misses() as f64 / other.misses() as f64
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        tallies.fold(Self::default(), |a, b| Self {
            reads: a.reads + b.reads,
            hits: a.hits + b.hits,
            bytes: a.bytes + b.bytes,
            hit_bytes: a.hit_bytes + b.hit_bytes,
            writes: a.writes + b.writes,
            deletes: a.deletes + b.deletes,
            refused: a.refused + b.refused,
        })
    }
}
