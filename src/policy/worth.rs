//! An entry's worth: the hits that it can expect for each byte and tick, times its priority.

use std::sync::Arc;

use super::model::bin;
use super::{Forecast, Mark, Tick};
use crate::budget::ENTRY_SHARE;

/// No entry counts as more than this many times the usual size. A miss on a large entry costs more,
/// and one that is hot must not give way to small ones that are hardly used.
const LARGEST: f32 = 16.0;
/// For so many ticks, an entry that has yet to be read does not count as large at all.
const YOUTH: u32 = 8;
/// The most that priority adds to entries of a kind that has not been seen to be read.
const UNPROVEN_PRIORITY: f32 = 3.0;

/// Prices the entries of one cache at one moment.
pub struct Scorer {
    /// `None` until the cache has a model that has learned something.
    pub forecast: Option<Arc<Forecast>>,
    /// Scales the forecast.
    pub pulse: f32,
    pub priority: f32,
    pub now: Tick,
    /// The mean among the entries that these compete with.
    pub usual_size: f32,
}

impl Scorer {
    #[inline]
    fn forecast(&self) -> &Forecast {
        self.forecast.as_deref().unwrap_or_else(|| Forecast::prior())
    }

    #[inline]
    pub fn worth(&self, mark: Mark, size: usize) -> f32 {
        let Some(class) = mark.class() else { return 0.0 };
        let age = mark.age(self.now);
        let largest = if mark.is_unread() && age < YOUTH { 1.0 } else { LARGEST };
        let size = ((size + ENTRY_SHARE) as f32).min(largest * self.usual_size);
        self.forecast().density[class][bin(age)] * self.pulse * self.weight(mark) / size
    }

    /// The part of its cache's priority that an entry has earned.
    #[inline]
    pub fn weight(&self, mark: Mark) -> f32 {
        let proof =
            mark.class().map_or(0.0, |class| *self.forecast().proof.get(class).unwrap_or(&1.0));
        (self.priority * proof).max(self.priority.min(UNPROVEN_PRIORITY))
    }
}

/// The logarithms of the weights of some bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct LogPriority {
    bytes: f32,
    sum: f32,
    top: f32,
}

impl LogPriority {
    pub fn add(&mut self, bytes: f32, weight: f32) {
        let log_priority = if weight > 1.0 { weight.log2() } else { 0.0 };
        self.merge(Self { bytes: 1.0, sum: log_priority, top: log_priority }, bytes);
    }

    /// Adds `other`, as if it were of so many `bytes`.
    pub fn merge(&mut self, other: Self, bytes: f32) {
        self.bytes += bytes;
        self.sum += bytes * other.sum / other.bytes.max(1.0);
        self.top = self.top.max(other.top);
    }
}

/// The typical weight of a tenant's bytes. Between tenants, worth is divided by it, so priorities
/// move memory among a tenant's caches and bring it none.
#[derive(Clone, Copy, Debug, Default)]
pub struct PriorityNormaliser {
    log_priority: f32,
}

impl PriorityNormaliser {
    /// Takes in what a ranking has `seen` in some of the tenant's blocks.
    pub fn update(&mut self, blocks: usize, all_blocks: usize, seen: LogPriority) {
        // A little above the geometric mean, or a few light bytes would lift all the heavy ones.
        let typical = (1.25 * seen.sum / seen.bytes).min(seen.top);
        let trust = blocks as f32 / (blocks + 2).min(all_blocks).max(1) as f32;
        self.log_priority += trust * (typical - self.log_priority);
    }

    pub fn factor(self) -> f32 {
        self.log_priority.exp2()
    }
}
