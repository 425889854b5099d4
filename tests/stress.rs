//! More threads than cores against one small pool.
//!
//! `BLOCKWASH_STRESS=100` makes each test a hundred times as long.

mod workload;

mod stress {
    mod objects;
    mod room;
    mod slabs;
    mod updates;
    mod versions;
}

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rand::SeedableRng;
use rand::rngs::SmallRng;

/// One step of a thread.
type Role<'a> = &'a (dyn Fn(&mut SmallRng) + Sync);

/// Runs each worker on several threads for `steps` steps, and the disturbers until those are done.
fn crowd(steps: usize, workers: &[Role<'_>], disturbers: &[Role<'_>]) {
    let steps = steps * std::env::var("BLOCKWASH_STRESS").map_or(1, |times| times.parse().unwrap());
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let (threads, done) =
        ((cores + 1).max(6).next_multiple_of(workers.len()), AtomicBool::new(false));
    thread::scope(|scope| {
        let done = &done;
        for (seed, disturb) in (1 << 32..).zip(disturbers) {
            scope.spawn(move || {
                let mut random = SmallRng::seed_from_u64(seed);
                while !done.load(Relaxed) {
                    disturb(&mut random);
                    thread::yield_now();
                }
            });
        }
        let start = |(seed, work): (u64, &Role<'_>)| {
            let mut random = SmallRng::seed_from_u64(seed);
            (0..steps).for_each(|_| work(&mut random));
        };
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            thread::scope(|scope| {
                for worker in (0..).zip(workers.iter().cycle()).take(threads) {
                    scope.spawn(move || start(worker));
                }
            });
        }));
        done.store(true, Relaxed);
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
}
