//! The clocks of [the policy's time](crate::policy::Traffic), for readers and writers to share.
//!
//! Everything here is advice. Threads race on it without locks, and at worst miscount some credit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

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

    fn add(&self, value: f64) {
        if value > 0.0 {
            self.0.update(Relaxed, Relaxed, |bits| (f64::from_bits(bits) + value).to_bits());
        }
    }
}

/// It is written often, so it has a cache line to itself.
#[derive(Default)]
#[repr(align(64))]
pub struct LogicalClock {
    ticks: Figure,
    credit: Figure,
    turnovers_per_byte: Figure,
    /// What has been stored so far.
    turnovers: Figure,
}

impl LogicalClock {
    pub fn set_pace(&self, turnovers_per_byte: f64) {
        self.turnovers_per_byte.set(turnovers_per_byte);
    }

    pub fn ticks(&self) -> f64 {
        self.ticks.get()
    }

    pub fn turnovers(&self) -> f64 {
        self.turnovers.get()
    }

    fn turnovers_of(&self, bytes: usize) -> f64 {
        bytes as f64 * self.turnovers_per_byte.get()
    }

    fn pass(&self, traffic: Traffic, bytes: usize) {
        let (passed, credit) = traffic.passage(self.turnovers_of(bytes), self.credit.get());
        self.credit.set(credit);
        self.ticks.add(passed);
    }
}

/// A partition's time is the pool's and its own together.
pub struct PartitionClock {
    /// Their sum at the last refresh, in one word for every hit to compare with.
    now: AtomicU32,
    pub pool: Arc<LogicalClock>,
    pub own: Box<LogicalClock>,
}

impl PartitionClock {
    pub fn new(pool: Arc<LogicalClock>) -> Self {
        let clock = Self { now: AtomicU32::new(0), pool, own: Box::default() };
        clock.refresh();
        clock
    }

    /// The washer keeps this up with what is stored. It can lag behind other partitions' hits.
    #[inline(always)]
    pub fn now(&self) -> Tick {
        Tick::from_bits(self.now.load(Relaxed))
    }

    pub fn ticks(&self) -> f64 {
        // Whole ticks of the pool, so that the sum moves when the washer sees that one does.
        self.pool.ticks().floor() + self.own.ticks()
    }

    pub fn turnovers(&self) -> f64 {
        self.pool.turnovers() + self.own.turnovers()
    }

    pub fn count_stored(&self, bytes: usize) {
        [&*self.pool, &*self.own].iter().for_each(|it| it.turnovers.add(it.turnovers_of(bytes)));
    }

    pub fn refresh(&self) {
        let now = Tick::new(self.ticks() as u64 as u32);
        if now != self.now() {
            self.now.store(now.to_bits(), Relaxed);
        }
    }

    pub fn pass(&self, traffic: Traffic, bytes: usize) {
        self.pool.pass(traffic, bytes);
        self.own.pass(traffic, bytes);
        self.refresh();
    }
}
