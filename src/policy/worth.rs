//! An entry's worth: the cost of the misses that it can expect to save, for each byte and tick.

use std::sync::Arc;

use super::model::bin;
use super::{BANDS, Forecast, Mark, Tick, band};
use crate::budget::ENTRY_SHARE;

/// The most that priority adds to entries of a kind that has not been seen to be read.
const UNPROVEN_PRIORITY: f32 = 3.0;

/// What a miss costs besides its entry's bytes, as the bytes that could be fetched for as much.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MissCost(pub usize);

impl MissCost {
    pub const DEFAULT: Self = Self(16 << 10);

    /// Every figure gives an entry of the default's size the same cost.
    #[inline]
    fn of(self, size: f32) -> f32 {
        (self.0 as f32 + size) / (self.0 as f32 + Self::DEFAULT.0 as f32)
    }
}

/// Prices the entries of one cache at one moment.
pub struct Scorer<'a> {
    /// The cache's own forecast, if it departs from the shared one.
    pub own: Option<Arc<Forecast>>,
    pub shared: &'a Forecast,
    /// For each band of sizes. See [`RecentUses::silence`](super::RecentUses::silence).
    pub silences: [f32; BANDS],
    /// See [`Model::proof`](super::Model::proof). It is the cache's own, since others' hits earn it nothing.
    pub proof: [f32; 2],
    pub priority: f32,
    pub miss_cost: MissCost,
    pub now: Tick,
}

impl Scorer<'_> {
    #[inline]
    pub fn worth(&self, mark: Mark, size: usize) -> f32 {
        let Some(class) = mark.class() else { return 0.0 };
        let hits = self.own.as_deref().unwrap_or(self.shared).density[class]
            [bin(mark.age(self.now))]
            * self.silences[band(size)];
        hits * self.earned_priority(mark) * self.miss_cost.of(size as f32)
            / (size + ENTRY_SHARE) as f32
    }

    #[inline]
    fn earned_priority(&self, mark: Mark) -> f32 {
        let proof = mark.class().map_or(0.0, |class| *self.proof.get(class).unwrap_or(&1.0));
        (self.priority * proof).max(self.priority.min(UNPROVEN_PRIORITY))
    }

    /// How many times its worth under default settings an entry has.
    #[inline]
    pub fn weight(&self, mark: Mark, size: usize) -> f32 {
        if self.miss_cost == MissCost::DEFAULT {
            return self.earned_priority(mark);
        }
        self.earned_priority(mark) * self.miss_cost.of(size as f32)
            / MissCost::DEFAULT.of(size as f32)
    }
}

/// The logarithms of the weights of some bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogPriority {
    bytes: f32,
    sum: f32,
    /// The least and the greatest.
    range: Option<(f32, f32)>,
}

impl LogPriority {
    pub fn add(&mut self, bytes: f32, weight: f32) {
        let log = if weight == 1.0 { 0.0 } else { weight.log2() };
        self.merge(Self { bytes: 1.0, sum: log, range: Some((log, log)) }, bytes);
    }

    /// Adds `other`, as if it were of so many `bytes`.
    pub fn merge(&mut self, other: Self, bytes: f32) {
        let Some((least, most)) = other.range else { return };
        self.bytes += bytes;
        self.sum += bytes * other.sum / other.bytes;
        self.range = Some(self.range.map_or((least, most), |it| (it.0.min(least), it.1.max(most))));
    }
}

/// The typical weight of a tenant's bytes. Between tenants, worth is divided by it, so priorities
/// and costs move memory among a tenant's caches and bring it none.
#[derive(Clone, Copy, Debug, Default)]
pub struct PriorityNormaliser {
    log_priority: f32,
}

impl PriorityNormaliser {
    /// Takes in what a ranking has `seen` in some of the tenant's blocks.
    pub fn update(&mut self, blocks: usize, all_blocks: usize, seen: LogPriority) {
        let (mean, Some((least, most))) = (seen.sum / seen.bytes, seen.range) else { return };
        // A little above the geometric mean, or a few light bytes would lift all the heavy ones.
        let typical = (mean + (mean - least) / 4.0).min(most);
        let trust = blocks as f32 / (blocks + 2).min(all_blocks).max(1) as f32;
        self.log_priority += trust * (typical - self.log_priority);
    }

    pub fn factor(self) -> f32 {
        self.log_priority.exp2()
    }
}
