//! The budget of a pool that follows its container.
//!
//! Usage includes the pool, so what is judged is the usage that a *full* pool would bring: that of
//! everything else, plus the budget. Filling or washing the pool does not move that figure. Above
//! [`HIGH`] the budget is cut until the figure is at [`CALM`], below that the budget creeps back,
//! and between the two it rests.

mod footprint;
#[cfg(test)]
mod tests;

use std::time::Duration;

use self::footprint::Footprint;
use super::MIN_BUDGET;
use crate::os::MemoryLevel;

// Percentages of a limit.
const CALM: i128 = 85;
const HIGH: i128 = 90;
/// Above this the pool gives way at every reading, whether or not that has helped so far.
const CRITICAL: i128 = 97;

/// How long the budget stays down after a cut.
const HOLD: Duration = Duration::from_secs(30);
/// Then it gains a hundredth of its full size in this time. The steps of several pools together
/// have to fit between [`CALM`] and [`HIGH`].
const STEP: Duration = Duration::from_secs(1);
/// One reading after a long pause does not show that all of the pause was calm.
const MOST_STEPS: u32 = 10;

/// A pool's figures, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    pub budget: usize,
    /// What it holds now.
    pub held: usize,
    pub minimums: usize,
    pub ceiling: usize,
}

pub struct Governor {
    percent: u8,
    footprint: Footprint,
    /// The time from which the next rise is earned.
    rises_from: Duration,
}

impl Governor {
    pub fn new(percent: u8) -> Self {
        Self { percent, footprint: Footprint::default(), rises_from: Duration::ZERO }
    }

    /// Takes in a reading without acting on it. One right after a cut tells what the system got
    /// back, before others' growth can hide that.
    pub fn observe(&mut self, levels: &[MemoryLevel], held: usize) {
        // The innermost level has least of other processes in it.
        if let Some(&level) = levels.first() {
            self.footprint.update(level, held);
        }
    }

    /// The budget from `now` on.
    pub fn decide(&mut self, levels: &[MemoryLevel], pool: Standing, now: Duration) -> usize {
        let Some(limit) = levels.iter().map(|level| level.limit).min() else { return pool.budget };
        let spare = |mark| {
            let spare = |it: &MemoryLevel| part(it.limit, mark) - i128::from(it.usage);
            levels.iter().map(spare).fold(i128::MAX, i128::min)
        };
        self.observe(levels, pool.held);
        if spare(CRITICAL) < 0 || spare(HIGH) < 0 && self.footprint.is_outgrown() {
            self.footprint.reset();
        }
        let fits = |mark| self.footprint.bytes() + spare(mark);
        let (budget, held) = (pool.budget as i128, pool.held as i128);
        let full = part(limit, self.percent.into()).min(pool.ceiling as i128);

        let wanted = if budget <= fits(HIGH) {
            budget.max(fits(CALM))
        } else if spare(HIGH) >= 0 {
            // Only room that the pool has yet to fill is in the way, so nothing need be evicted.
            fits(CALM).max(held).min(budget)
        } else {
            fits(CALM)
        };
        let next = self.approach(budget, wanted.min(full), full, now);
        next.max(pool.minimums.max(MIN_BUDGET) as i128) as usize
    }

    /// Goes down to `wanted` at once, and up to it by the steps that time has earned.
    fn approach(&mut self, budget: i128, wanted: i128, full: i128, now: Duration) -> i128 {
        if wanted <= budget {
            let hold = if wanted < budget { HOLD } else { Duration::ZERO };
            self.rises_from = self.rises_from.max(now.saturating_add(hold));
            return wanted;
        }
        let earned = now.saturating_sub(self.rises_from).min(MOST_STEPS * STEP);
        if earned < STEP {
            return budget;
        }
        self.rises_from = now;
        wanted.min(budget + full * earned.as_millis() as i128 / (100 * STEP.as_millis() as i128))
    }
}

fn part(bytes: u64, percent: i128) -> i128 {
    i128::from(bytes) * percent / 100
}
