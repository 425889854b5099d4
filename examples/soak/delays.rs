//! The slowest insert, beside the longest that a thread which never waits was kept off the cores.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

pub static INSERT: Slowest = Slowest(AtomicU64::new(0));
pub static SCHEDULER: Slowest = Slowest(AtomicU64::new(0));

pub struct Slowest(AtomicU64);

impl Slowest {
    pub fn time<T>(&self, work: impl FnOnce() -> T) -> T {
        let (start, outcome) = (Instant::now(), work());
        let micros = start.elapsed().as_micros() as u64;
        if micros > self.0.load(Relaxed) {
            self.0.fetch_max(micros, Relaxed);
        }
        outcome
    }

    pub fn get(&self) -> Duration {
        Duration::from_micros(self.0.load(Relaxed))
    }
}

/// Keeps a core busy for a millisecond, and longer only if it is taken away.
pub fn spin() {
    let start = Instant::now();
    SCHEDULER.time(|| while start.elapsed() < Duration::from_millis(1) {});
}
