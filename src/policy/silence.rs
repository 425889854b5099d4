//! What it says that a cache's entries of some size have not been used for a while.
//!
//! Silence is evidence in proportion to the uses that were expected meanwhile. So busy entries that stop
//! soon lose their worth, and one that is read once a turnover keeps it.

use std::ops::RangeInclusive;

use super::{Tick, scramble};

/// Each band of sizes is this many doublings wide, from 64 bytes on.
const BAND_OCTAVES: u32 = 3;
pub const BANDS: usize = 6;
/// Worth halves once so many expected uses have failed to come.
const MISSED_USES: f32 = 30.0;
/// Uses come in bursts, so a silence says nothing until it is twice as long as those before it, within
/// these bounds in ticks.
const GRACE: RangeInclusive<f32> = 4.0..=32.0;
/// An earlier silence fades in about so many ticks.
const GAP_MEMORY: f32 = 64.0;
/// The rate of use is that of about so many ticks.
const MEMORY: f32 = 8.0;
/// Once the count is high it rises in steps of this part of itself, so that threads seldom write it.
const STEPS: u32 = 32;

#[inline(always)]
pub fn band(size: usize) -> usize {
    (((size >> 6).max(1).ilog2() / BAND_OCTAVES) as usize).min(BANDS - 1)
}

/// What is known as of the last use: `count 32 | gap 16 | tick 16`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RecentUses(pub u64);

impl RecentUses {
    /// Of the uses, each of which fades with its age.
    fn count(self) -> f32 {
        f32::from_bits((self.0 >> 32) as u32)
    }

    /// The longest recent silence, in ticks.
    fn gap(self) -> f32 {
        f32::from((self.0 >> 16) as u16) / 256.0
    }

    fn age(self, now: Tick) -> f32 {
        now.since(Tick::new(self.0 as u32)) as f32
    }

    /// After the use of a key with this hash.
    #[inline]
    pub fn after_use(self, hash: u64, now: Tick) -> Self {
        let (mut count, mut gap, age) = (self.count(), self.gap(), self.age(now));
        if age > 0.0 {
            gap = if count == 0.0 { 0.0 } else { age.max(gap * (-age / GAP_MEMORY).exp()) };
            count *= (-age / MEMORY).exp();
        }
        let step = (count as u32 / STEPS + 1).next_power_of_two();
        if scramble(hash ^ u64::from(now.to_bits())) & (step - 1) == 0 {
            count += step as f32;
        }
        let gap = (gap.min(*GRACE.end()) * 256.0) as u64;
        Self(u64::from(count.to_bits()) << 32 | gap << 16 | u64::from(now.to_bits()))
    }

    /// What the time since the last use leaves of the entries' worth, from 0 to 1.
    pub fn silence(self, now: Tick) -> f32 {
        if self.count() == 0.0 {
            return 1.0;
        }
        let grace = (2.0 * self.gap()).clamp(*GRACE.start(), *GRACE.end());
        MISSED_USES / (MISSED_USES + self.count() / MEMORY * (self.age(now) - grace).max(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_counts_in_proportion_to_the_uses_that_were_expected() {
        let left_after = |ticks_apart: usize, uses: u64, silence: u32| {
            let ticks = (0..=128).step_by(ticks_apart).map(Tick::new);
            let all = ticks.flat_map(|now| (0..uses).map(move |key| (key << 20, now)));
            let recent = all.fold(RecentUses::default(), |it, (key, now)| it.after_use(key, now));
            recent.silence(Tick::new(128 + silence))
        };
        assert!(left_after(32, 1, 64) > 0.85, "read once a turnover");
        assert!((0.4..0.6).contains(&left_after(1, 1, 34)));
        assert!((0.0007..0.0014).contains(&left_after(1, 1000, 34)));
        assert!(left_after(8, 1000, 16) == 1.0 && left_after(8, 1000, 34) < 0.02, "in bursts");
    }
}
