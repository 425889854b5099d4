//! The threads of one benchmark, started together and timed as one.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

pub const THREADS: usize = 2;

/// The operations that a thread does in one of criterion's iterations.
pub const BATCH: usize = 32;

/// Does the given number of batches, and returns how many of their operations failed: a get that
/// should have hit, or an insert that was refused.
type Worker = Box<dyn FnMut(u64) -> u64 + Send>;

pub struct Crew {
    workers: Vec<Worker>,
    samples: Vec<Sample>,
}

struct Sample {
    batches: u64,
    failures: u64,
    time: Duration,
}

#[derive(Clone, Copy)]
pub struct Score {
    pub operations_per_second: f64,
    pub failed_share: f64,
}

impl Crew {
    /// `worker` makes a thread's closure, which does one batch and returns its failures. The
    /// closure lives on between samples, so that no sample repeats the keys of the one before.
    pub fn new<W>(mut worker: impl FnMut(usize) -> W) -> Self
    where
        W: FnMut() -> usize + Send + 'static,
    {
        let boxed = |thread| -> Worker {
            let mut batch = OwnCacheLines(worker(thread));
            Box::new(move |batches| batch.repeat(batches))
        };
        Self { workers: (0..THREADS).map(boxed).collect(), samples: Vec::new() }
    }

    /// Returns the time from the first thread's start to the last one's end.
    pub fn run(&mut self, batches: u64) -> Duration {
        let barrier = &Barrier::new(THREADS);
        let spans: Vec<_> = thread::scope(|scope| {
            let threads: Vec<_> = (self.workers.iter_mut())
                .map(|worker| {
                    scope.spawn(move || {
                        barrier.wait();
                        (Instant::now(), worker(batches), Instant::now())
                    })
                })
                .collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        let start = spans.iter().map(|&(start, _, _)| start).min().unwrap();
        let end = spans.iter().map(|&(_, _, end)| end).max().unwrap();
        let failures = spans.iter().map(|&(_, failures, _)| failures).sum();
        self.samples.push(Sample { batches, failures, time: end - start });
        end - start
    }

    /// The median rate of criterion's samples. They are all as long as the last one, which tells
    /// them from the warm-up.
    pub fn score(&self) -> Score {
        let batches = self.samples.last().expect("a crew is built only to be run").batches;
        let mut samples: Vec<_> = self.samples.iter().filter(|s| s.batches == batches).collect();
        samples.sort_by_key(|sample| sample.time);
        let operations = batches as f64 * (THREADS * BATCH) as f64;
        let failures: u64 = samples.iter().map(|sample| sample.failures).sum();
        Score {
            operations_per_second: operations / samples[samples.len() / 2].time.as_secs_f64(),
            failed_share: failures as f64 / (operations * samples.len() as f64),
        }
    }
}

/// Keeps one thread's cursors off the other's cache lines.
#[repr(align(128))]
struct OwnCacheLines<W>(W);

impl<W: FnMut() -> usize> OwnCacheLines<W> {
    fn repeat(&mut self, batches: u64) -> u64 {
        (0..batches).map(|_| (self.0)() as u64).sum()
    }
}
