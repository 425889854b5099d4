//! The write budget, and its division among the tenants that want more than there is.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crate::os::lock;

/// It is handed out at most this often, and at most this much of it is saved up.
pub const PERIOD: Duration = Duration::from_millis(100);
const MOST_SAVED: Duration = Duration::from_secs(1);
/// Evictions come in bursts, so a tenant keeps its share for so many periods after its last.
const WRITER_FOR: u32 = 100;
/// A tenant that is refused asks this much more of its entries in the next period, up to a limit.
const STEP: f32 = 1.1;
const MOST_STEPS: u32 = 64;

/// One tenant's part.
#[derive(Default)]
pub struct Allowance {
    bytes: AtomicUsize,
    /// For how many more periods it counts as a writer, and the size of what was last refused in this one.
    periods: AtomicU32,
    refused: AtomicUsize,
    steps: AtomicU32,
}

impl Allowance {
    /// What the least worth to write is multiplied by, so that the budget goes to the best entries.
    pub fn strictness(&self) -> f32 {
        match self.steps.load(Relaxed) {
            0 => 1.0,
            steps => STEP.powi(steps as i32),
        }
    }
}

fn take(from: &AtomicUsize, bytes: usize) -> bool {
    from.try_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok()
}

pub struct Throttle {
    bytes_per_second: usize,
    /// What no writer has had room for.
    spare: AtomicUsize,
    /// The pool's time of the last division.
    last: Mutex<Duration>,
}

impl Throttle {
    pub fn new(bytes_per_second: usize, now: Duration) -> Self {
        Self { bytes_per_second, spare: bytes_per_second.into(), last: Mutex::new(now) }
    }

    pub fn admits(&self, allowance: &Allowance, bytes: usize) -> bool {
        allowance.periods.store(WRITER_FOR, Relaxed);
        let is_admitted = take(&allowance.bytes, bytes) || take(&self.spare, bytes);
        if !is_admitted {
            allowance.refused.store(bytes, Relaxed);
        }
        is_admitted
    }

    /// For padding and the journal, which are paid for afterwards.
    pub fn spend(&self, allowance: Option<&Allowance>, bytes: usize) {
        if !allowance.is_some_and(|it| take(&it.bytes, bytes)) && !take(&self.spare, bytes) {
            *lock(&self.last) +=
                Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64);
        }
    }

    pub fn is_due(&self, now: Duration) -> bool {
        now >= *lock(&self.last) + PERIOD
    }

    /// Hands out what has accrued, by weight. A writer saves up to its share of a second, and what it has no
    /// room for goes to the others.
    pub fn divide<'a>(&self, now: Duration, tenants: impl Iterator<Item = (&'a Allowance, u32)>) {
        let passed =
            now.saturating_sub(std::mem::replace(&mut *lock(&self.last), now)).min(MOST_SAVED);
        let mut left = (self.bytes_per_second as f64 * passed.as_secs_f64()) as usize;
        let mut writers = Vec::new();
        for (allowance, weight) in tenants {
            let (refused, steps) =
                (allowance.refused.swap(0, Relaxed), allowance.steps.load(Relaxed));
            allowance.steps.store(
                if refused > 0 { MOST_STEPS.min(steps + 1) } else { steps.saturating_sub(1) },
                Relaxed,
            );
            match allowance.periods.update(Relaxed, Relaxed, |it| it.saturating_sub(1)) {
                0 => left = left.saturating_add(allowance.bytes.swap(0, Relaxed)),
                _ => writers.push((allowance, refused, weight as usize)),
            }
        }
        let part = |bytes: usize, weight: usize, weights: usize| {
            (bytes as u128 * weight as u128 / weights as u128) as usize
        };
        let mut weights: usize = writers.iter().map(|it| it.2).sum();
        for (allowance, room, weight) in &mut writers {
            // An entry may be larger than its share.
            *room = part(self.bytes_per_second, *weight, weights)
                .max(*room)
                .saturating_sub(allowance.bytes.load(Relaxed));
        }
        writers.sort_by_key(|&(_, room, weight)| room / weight);
        for (allowance, room, weight) in writers {
            let share = room.min(part(left, weight, weights));
            allowance.bytes.fetch_add(share, Relaxed);
            (left, weights) = (left - share, weights - weight);
        }
        self.spare.update(Relaxed, Relaxed, |spare| {
            spare.saturating_add(left).min(self.bytes_per_second)
        });
    }
}
