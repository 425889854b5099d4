//! Which caches have their keys sampled, and which of those are watched.

use std::ops::RangeInclusive;

use super::{Mark, Tick};

/// A pool has a model for each so many bytes, within these bounds. Other caches go by what those share.
const BUDGET_PER_MODEL: usize = 8 << 20;
const MODELS: RangeInclusive<usize> = 4..=256;
/// A model's sampled keys take this part of what its cache can hold, within these bounds in bytes.
const KEY_SHARE: usize = 512;
const KEY_BYTES: RangeInclusive<usize> = 4 << 10..=64 << 10;
/// Models take turns to be brought up to date, so what they share is always recent.
pub const MODELS_PER_TURN: usize = 8;
/// The most turnovers and ticks from one turn to the next.
const UPDATE: f64 = 1.0 / 32.0;
const UPDATE_TICKS: f64 = 16.0;
/// A cache's own traffic calls for that no sooner than after this many bytes.
const LEAST_UPDATE_BYTES: usize = 128 << 10;
/// Keys are watched for so many turnovers, which is also the longest loop that can be learned.
const HORIZON: f64 = 16.0;

/// How many models a pool affords.
pub fn most_models(budget: usize) -> usize {
    (budget / BUDGET_PER_MODEL).clamp(*MODELS.start(), *MODELS.end())
}

/// Whether the next [`MODELS_PER_TURN`] are due, so many `turnovers` and `ticks` after the last were.
pub fn are_updates_due(turnovers: f64, ticks: f64) -> bool {
    turnovers >= UPDATE || ticks >= UPDATE_TICKS
}

/// How often a partition's models are due besides, in the turnovers of its own clock, if it
/// can count on `capacity` bytes.
pub fn own_update_interval(capacity: usize) -> f64 {
    UPDATE.max(LEAST_UPDATE_BYTES as f64 / capacity.max(1) as f64)
}

/// The room for a new model's sampled keys, in bytes, beside so many other `models`. The more there
/// are, the less it needs, since it has their evidence too.
pub fn key_bytes(capacity: usize, budget: usize, models: usize) -> usize {
    (capacity.min(budget / (models + 1).pow(2)) / KEY_SHARE)
        .clamp(*KEY_BYTES.start(), *KEY_BYTES.end())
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

    /// Whether it has stored enough to be worth the memory of a model.
    pub fn deserves_a_model(self) -> bool {
        self.bytes >= LEAST_UPDATE_BYTES as f64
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
