//! The threads of one benchmark, started together and timed as one.

use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

/// The operations that a thread does in one of criterion's iterations.
pub const BATCH: usize = 32;

const ROUNDS: usize = 21;
const TURN: Duration = Duration::from_millis(60);

/// Does the given number of batches, and returns how many of their operations failed: a get that
/// should have hit, or an insert that was refused.
type Worker = Box<dyn FnMut(u64) -> u64 + Send>;

pub struct Crew {
    workers: Vec<Worker>,
    last: Option<Sample>,
}

#[derive(Clone, Copy)]
struct Sample {
    threads: usize,
    batches: u64,
    failures: u64,
    time: Duration,
}

impl Sample {
    fn operations(self) -> f64 {
        self.batches as f64 * (self.threads * BATCH) as f64
    }
}

#[derive(Clone, Copy)]
pub struct Score {
    pub operations_per_second: f64,
    pub failed_share: f64,
}

impl Crew {
    /// `worker` makes a thread's closure, which does one batch and returns its failures. The
    /// closure lives on between samples, so that no sample repeats the keys of the one before.
    pub fn new<W>(threads: usize, mut worker: impl FnMut(usize) -> W) -> Self
    where
        W: FnMut() -> usize + Send + 'static,
    {
        let boxed = |thread| -> Worker {
            let mut batch = OwnCacheLines(worker(thread));
            Box::new(move |batches| batch.repeat(batches))
        };
        Self { workers: (0..threads).map(boxed).collect(), last: None }
    }

    /// Returns the time from the first thread's start to the last one's end.
    pub fn run(&mut self, batches: u64) -> Duration {
        let threads = self.workers.len();
        let barrier = &Barrier::new(threads);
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
        self.last = Some(Sample { threads, batches, failures, time: end - start });
        end - start
    }

    /// Runs for about a turn to warm the processor's caches, and for as long again to be timed.
    fn take_turn(&mut self) -> Sample {
        let last = self.last.expect("criterion has run every crew");
        let batches = last.batches as f64 * TURN.div_duration_f64(last.time);
        // With many threads to a core, a turn has to outlast the scheduler's slices for all to meet.
        let batches = batches * (last.threads as f64 / 8.0).max(1.0);
        self.run(batches.ceil() as u64);
        self.run(batches.ceil() as u64);
        self.last.unwrap()
    }
}

/// The median rate of each crew, over rounds in which all take a turn. A shared machine's speed
/// drifts within seconds, which would otherwise favour whoever ran at a good time.
pub fn compare(crews: &mut [Crew]) -> Vec<Score> {
    let rounds: Vec<Vec<_>> =
        (0..ROUNDS).map(|_| crews.iter_mut().map(Crew::take_turn).collect()).collect();
    let score = |crew: usize| {
        let samples = || rounds.iter().map(move |round| round[crew]);
        let mut rates: Vec<_> = samples().map(|s| s.operations() / s.time.as_secs_f64()).collect();
        rates.sort_by(f64::total_cmp);
        let failures: u64 = samples().map(|sample| sample.failures).sum();
        Score {
            operations_per_second: rates[ROUNDS / 2],
            failed_share: failures as f64 / samples().map(Sample::operations).sum::<f64>(),
        }
    };
    (0..crews.len()).map(score).collect()
}

/// Keeps one thread's cursors off the other's cache lines.
#[repr(align(128))]
struct OwnCacheLines<W>(W);

impl<W: FnMut() -> usize> OwnCacheLines<W> {
    fn repeat(&mut self, batches: u64) -> u64 {
        (0..batches).map(|_| (self.0)() as u64).sum()
    }
}
