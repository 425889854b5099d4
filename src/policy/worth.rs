//! An entry's worth: the hits that it can expect for each byte and tick, times its priority.

use std::sync::Arc;

use super::model::bin;
use super::{ENTRY_SHARE, Forecast, Mark, Tick};

/// No entry counts as more than this many times the usual size. A miss on a large entry costs more,
/// and one that is hot must not give way to small ones that are hardly used.
const LARGEST: f32 = 16.0;
/// For so many ticks, an entry that has yet to be read does not count as large at all.
const YOUTH: u32 = 8;
/// The most that priority adds to entries of a kind that has not been seen to be read.
const UNPROVEN_PRIORITY: f32 = 3.0;

/// Prices the entries of one cache at one moment.
pub struct Appraiser {
    pub forecast: Arc<Forecast>,
    pub priority: f32,
    pub now: Tick,
    /// The mean among the entries that these compete with.
    pub usual_size: f32,
}

impl Appraiser {
    #[inline]
    pub fn worth(&self, mark: Mark, size: usize) -> f32 {
        let Some(class) = mark.class() else { return 0.0 };
        let age = mark.age(self.now);
        let largest = if mark.is_unread() && age < YOUTH { 1.0 } else { LARGEST };
        let size = ((size + ENTRY_SHARE) as f32).min(largest * self.usual_size);
        self.forecast.density[class][bin(age)] * self.weight(mark) / size
    }

    /// The part of its cache's priority that an entry has earned.
    #[inline]
    pub fn weight(&self, mark: Mark) -> f32 {
        let proof =
            mark.class().map_or(0.0, |class| *self.forecast.proof.get(class).unwrap_or(&1.0));
        (self.priority * proof).max(self.priority.min(UNPROVEN_PRIORITY))
    }
}

/// The geometric mean of the weights of a tenant's bytes. Between tenants, worth is divided by it,
/// so priorities move memory among a tenant's caches and bring it none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Leverage {
    octaves: f32,
}

impl Leverage {
    /// Takes in what a survey saw in some of the tenant's blocks: their bytes, and the sum of those
    /// times their [`Profile::octaves`](super::Profile).
    pub fn update(&mut self, blocks: usize, all_blocks: usize, bytes: f32, byte_octaves: f32) {
        let trust = blocks as f32 / (blocks + 2).min(all_blocks).max(1) as f32;
        self.octaves += trust * (byte_octaves / bytes - self.octaves);
    }

    pub fn factor(self) -> f32 {
        self.octaves.exp2()
    }
}
