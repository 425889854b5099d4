//! The clocks of [the policy's time](crate::policy::Traffic), for readers and writers to share.
//!
//! Everything here is advice. Threads race on it without locks, and at worst miscount some credit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::policy::{Tick, Traffic};

#[derive(Default)]
struct Figure(AtomicU64);

impl Figure {
    fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    fn set(&self, value: f64) {
        self.0.store(value.to_bits(), Relaxed);
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Works {
    ticks: Figure,
    credit: Figure,
    turnovers_per_byte: Figure,
}

#[derive(Default)]
pub struct Dial {
    /// Read by every hit, so it has no neighbour that changes more often.
    whole_ticks: AtomicU64,
    works: Box<Works>,
}

impl Dial {
    pub fn set_pace(&self, turnovers_per_byte: f64) {
        self.works.turnovers_per_byte.set(turnovers_per_byte);
    }

    pub fn ticks(&self) -> f64 {
        self.works.ticks.get()
    }

    pub fn turnovers_of(&self, bytes: usize) -> f64 {
        bytes as f64 * self.works.turnovers_per_byte.get()
    }

    fn pass(&self, traffic: Traffic, bytes: usize) {
        let (passed, credit) = traffic.passage(self.turnovers_of(bytes), self.works.credit.get());
        self.works.credit.set(credit);
        let add = |bits| (f64::from_bits(bits) + passed).to_bits();
        let whole = f64::from_bits(add(self.works.ticks.0.update(Relaxed, Relaxed, add))) as u64;
        if whole > self.whole_ticks.load(Relaxed) {
            self.whole_ticks.fetch_max(whole, Relaxed);
        }
    }
}

/// A shelf's time is the pool's and its own together.
pub struct Dials {
    pub pool: Arc<Dial>,
    pub own: Dial,
}

impl Dials {
    #[inline(always)]
    pub fn now(&self) -> Tick {
        Tick::new((self.pool.whole_ticks.load(Relaxed) + self.own.whole_ticks.load(Relaxed)) as u32)
    }

    pub fn pass(&self, traffic: Traffic, bytes: usize) {
        self.pool.pass(traffic, bytes);
        self.own.pass(traffic, bytes);
    }
}
