//! Which caches get a model, and which of their keys are watched for it.

use super::{Mark, Tick};

/// A model is brought up to date this often, in turnovers, if the pool has few.
const UPDATE: f64 = 1.0 / 32.0;
/// A cache's own traffic calls for that no sooner than after this many bytes.
const LEAST_UPDATE_BYTES: usize = 128 << 10;
/// Keys are watched for so many turnovers, which is also the longest loop that can be learned.
const HORIZON: f64 = 16.0;

/// How many models a pool affords.
pub fn most_models(budget: usize) -> usize {
    (budget / (2 << 20)).clamp(3, 1024)
}

/// Whether all of a pool's `models` are due, so many `turnovers` and `ticks` after they last were.
pub fn are_updates_due(turnovers: f64, ticks: f64, models: usize) -> bool {
    (turnovers / UPDATE).max(ticks / 16.0) >= (models as f64 / 8.0).max(1.0)
}

/// How often a partition's models are due besides, in the turnovers of its own clock, if it
/// can count on `capacity` bytes.
pub fn own_update_interval(capacity: usize) -> f64 {
    UPDATE.max(LEAST_UPDATE_BYTES as f64 / capacity.max(1) as f64)
}

/// The room for a new model's sampled keys, in bytes, beside so many other `models`.
pub fn key_bytes(capacity: usize, budget: usize, models: usize) -> usize {
    (capacity.min(budget / (models + 1)) / 512).clamp(4 << 10, 64 << 10)
}

/// The bytes that a cache has stored of late. The busiest caches get the models.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    bytes: f64,
    /// In turnovers of the pool.
    at: f64,
}

impl Activity {
    pub fn add(&mut self, bytes: usize, now: f64) {
        *self = Self { bytes: self.at(now) + bytes as f64, at: now };
    }

    pub fn at(self, now: f64) -> f64 {
        self.bytes * ((self.at - now) / 4.0).exp2()
    }

    pub fn deserves_a_model(self, capacity: usize, budget: usize) -> bool {
        self.bytes >= (budget / 128).min(capacity / 2).max(LEAST_UPDATE_BYTES) as f64
    }

    /// Whether to take the model of a cache that has stored `other` bytes of late.
    pub fn outweighs(self, other: f64) -> bool {
        self.bytes > 2.0 * other
    }
}

/// The age in ticks at which to stop watching, given the ticks and turnovers of a long while.
pub fn horizon(ticks: f64, turnovers: f64) -> u32 {
    ((HORIZON * ticks / turnovers.max(UPDATE)) as u32).clamp(512, 1 << (Tick::BITS - 1))
}

/// Moves the `start` of that long while on, as ticks and turnovers, so that it ends at `now`.
pub fn long_ago(start: (f64, f64), now: (f64, f64)) -> (f64, f64) {
    let kept = (HORIZON / 4.0 / (now.1 - start.1).max(UPDATE)).min(1.0);
    (now.0 - kept * (now.0 - start.0), now.1 - kept * (now.1 - start.1))
}

/// A key that is waiting for its next use, cached or not: `lot 42 | mark 22`. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SampledKey(pub u64);

impl SampledKey {
    #[inline(always)]
    pub fn new(hash: u64, mark: Mark) -> Self {
        // Mixed again, so that the sample does not depend on the bits that choose a set.
        let lot = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15) >> Mark::BITS | 1;
        Self(lot << Mark::BITS | u64::from(mark.to_bits()))
    }

    /// Whether its key is among `share` of all keys, in 2^32nds.
    #[inline(always)]
    pub fn is_within(self, share: u32) -> bool {
        ((self.0 >> 32) as u32) < share
    }

    #[inline]
    pub fn has_key_of(self, other: Self) -> bool {
        (self.0 ^ other.0) >> Mark::BITS == 0
    }

    #[inline]
    pub fn mark(self) -> Mark {
        Mark::from_bits(self.0 as u32)
    }
}

/// The next share of keys to sample, if `share` has needed `wanted` places and there are `places`.
pub fn next_share(share: u32, wanted: usize, places: usize) -> u32 {
    let change = match wanted as f64 / places as f64 {
        fill @ 0.8.. => 0.72 / fill,
        ..0.5 => 1.02,
        _ => 1.0,
    };
    ((f64::from(share) * change) as u32).max(64)
}
