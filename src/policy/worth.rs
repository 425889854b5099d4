//! Which shelf can spare a block best.
//!
//! A key that comes back soon after its eviction is a miss that a little more memory would have
//! saved. A shelf's regret sums such misses, and the shelf with the least gives up a block.

use super::{HOT_BLOCK, Returns};

/// Time, in half-lives of regret. It moves only when evicted keys come back somewhere in the pool.
/// A scan brings none back, so no speed of scanning makes other tenants' regret fade.
#[derive(Clone, Copy, Debug, Default)]
pub struct WorthClock(f64);

impl WorthClock {
    /// The part of the budget that has to come back for regret to halve.
    const HALF_LIFE: f64 = 0.25;

    pub fn since(self, earlier: Self) -> f64 {
        self.0 - earlier.0
    }
}

/// Recent misses that one more byte would have saved.
#[derive(Clone, Copy, Debug, Default)]
pub struct Regret {
    value: f64,
    at: WorthClock,
}

impl Regret {
    /// Returns from within this part of the budget count about the same.
    const NEAR: f64 = 1.0 / 16.0;

    /// Adds `returns`, and moves the clock on by them.
    pub fn add(&mut self, clock: &mut WorthClock, returns: &Returns, scale: Scale) {
        let Scale { keys, entry_size, tick_bytes, budget } = scale;
        self.value = self.at(*clock);
        self.at = *clock;
        for (age, count) in returns.by_age() {
            self.value += count * keys / (age * tick_bytes + Self::NEAR * budget);
            clock.0 += count * keys * entry_size / (WorthClock::HALF_LIFE * budget);
        }
    }

    pub fn at(&self, now: WorthClock) -> f64 {
        self.value * (-now.since(self.at)).exp2()
    }
}

/// What the counts and ages in a [`Returns`] stand for.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    /// Keys for each one counted, which is more than one for a sample.
    pub keys: f64,
    pub entry_size: f64,
    /// Bytes evicted in a tick. That much more memory would have kept a key one tick longer.
    pub tick_bytes: f64,
    pub budget: f64,
}

/// The misses for each byte that washing a block is expected to cause.
///
/// A shelf that has evicted nothing has no regret, so the hits in the block count too: fully if it
/// is hot, and otherwise only to break ties, since its warm entries will be rescued.
pub fn loss(
    regret: f64,
    warm_share: f64,
    entries_per_byte: f64,
    queued: WorthClock,
    now: WorthClock,
) -> f64 {
    let hits = warm_share * entries_per_byte / (now.since(queued) + 0.25);
    regret.max(if warm_share >= HOT_BLOCK { hits } else { hits / 64.0 })
}

/// A new shelf has had no chance to show regret, so it is washed last while it is below an equal
/// share. That allowance halves for each such share that it evicts, and for each half-life in
/// which it has needed no block, down to a sixteenth.
pub fn is_on_trial(bytes: usize, equal_share: usize, evicted_bytes: u64, idle_for: f64) -> bool {
    let halvings = (evicted_bytes as f64 / equal_share.max(1) as f64 + idle_for).min(4.0);
    (bytes as f64) < equal_share as f64 * (-halvings).exp2()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCALE: Scale = Scale { keys: 1.0, entry_size: 1000.0, tick_bytes: 1e4, budget: 1e6 };

    #[test]
    fn keys_that_come_back_sooner_cause_more_regret() {
        let (mut clock, mut soon, mut late) = Default::default();
        Regret::add(&mut soon, &mut clock, &Returns([9, 0, 0, 0, 0, 0, 0, 0]), SCALE);
        Regret::add(&mut late, &mut clock, &Returns([0, 0, 0, 0, 0, 0, 9, 0]), SCALE);
        assert!(soon.at(clock) > 5.0 * late.at(clock));
    }

    #[test]
    fn regret_fades_only_as_keys_come_back_elsewhere() {
        let (mut clock, mut idle, mut other) = Default::default();
        Regret::add(&mut idle, &mut clock, &Returns([9, 0, 0, 0, 0, 0, 0, 0]), SCALE);
        let before = idle.at(clock);
        Regret::add(&mut other, &mut clock, &Returns::default(), SCALE);
        assert_eq!(idle.at(clock), before);
        Regret::add(&mut other, &mut clock, &Returns([500, 0, 0, 0, 0, 0, 0, 0]), SCALE);
        assert!((idle.at(clock) / before - 0.25).abs() < 1e-9);
    }
}
