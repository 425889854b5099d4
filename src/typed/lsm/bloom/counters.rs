//! A fixed number of counters of empty reads, which halve as time passes.

use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use crate::lsm::lock;
use crate::{Charge, Error, Tenant};

const WAYS: usize = 4;
const MOST_DOUBLINGS: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Counter {
    hash: u64,
    count: u32,
    /// Recent builds. Each doubles the threshold, or a tenant with no room for its filters would
    /// read whole macro blocks over and over.
    builds: u32,
}

#[derive(Default)]
struct Set {
    /// The half-life that the counts have been aged up to.
    period: u64,
    counters: [Counter; WAYS],
}

pub struct Counters {
    sets: Box<[Mutex<Set>]>,
    half_life: Duration,
    _charge: Charge,
}

impl Counters {
    /// Neither `counters` nor `half_life` is zero.
    pub fn new(tenant: &Tenant, counters: usize, half_life: Duration) -> Result<Self, Error> {
        let sets = counters.div_ceil(WAYS);
        let _charge = tenant.charge(sets.saturating_mul(size_of::<Mutex<Set>>()))?;
        Ok(Self { sets: (0..sets).map(|_| Mutex::default()).collect(), half_life, _charge })
    }

    /// Counts one, and returns whether that passed `threshold`. The count then starts again.
    pub fn passes(&self, hash: u64, threshold: u32, now: Duration) -> bool {
        let mut set = self.set(hash);
        set.age((now.as_nanos() / self.half_life.as_nanos()) as u64);
        let counter = set.counter(hash);
        let passed = counter.count >= threshold.saturating_mul(1 << counter.builds);
        counter.count = if passed { 0 } else { counter.count + 1 };
        passed
    }

    pub fn note_build(&self, hash: u64) {
        let mut set = self.set(hash);
        let counter = set.counter(hash);
        (counter.count, counter.builds) = (0, MOST_DOUBLINGS.min(counter.builds + 1));
    }

    fn set(&self, hash: u64) -> MutexGuard<'_, Set> {
        lock(&self.sets[hash as usize % self.sets.len()])
    }
}

impl Set {
    fn age(&mut self, period: u64) {
        let halvings = u32::try_from(period.saturating_sub(self.period)).unwrap_or(u32::MAX);
        self.period = self.period.max(period);
        for counter in &mut self.counters {
            counter.count = counter.count.unbounded_shr(halvings);
            counter.builds = counter.builds.saturating_sub(halvings);
        }
    }

    /// A newcomer takes over the lowest counter, from zero. So counts are never too high, and
    /// however many macro blocks compete, the leaders reach the threshold and make room.
    fn counter(&mut self, hash: u64) -> &mut Counter {
        let preference = |counter: &&mut Counter| (counter.hash != hash, counter.count);
        let counter = self.counters.iter_mut().min_by_key(preference).expect("a set has ways");
        if counter.hash != hash {
            *counter = Counter { hash, ..Counter::default() };
        }
        counter
    }
}
