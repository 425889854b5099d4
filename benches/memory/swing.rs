//! The pool's peak while entry sizes swing, so that memory must pass between index, blocks and
//! entries larger than a block.

use std::hint::black_box;
use std::sync::Barrier;
use std::thread;

use blockwash::{Cache, Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::load::is_measuring;
use crate::{budget, resident};

/// An entry of this size is a key with an empty value.
const SMALLEST: usize = size_of::<u64>();
const LARGEST: usize = 5 << 20;

/// Just over half a block and just over a whole one are the sizes that pack worst.
const PHASES: [usize; 9] =
    [SMALLEST, LARGEST, 116, (1 << 20) + 1, 4 << 10, (2 << 20) + 1, SMALLEST, 64 << 10, LARGEST];

#[derive(Clone, Copy)]
pub enum Order {
    /// One size at a time, each for long enough to replace the whole pool.
    Phases,
    /// Short bursts, their sizes spread evenly over the powers of two.
    Mixed,
}

pub fn heading() -> (String, String) {
    (
        format!("A pool of {} MiB, entries of 8 bytes to 5 MiB", budget() >> 20),
        format!("{:>14}{:>14}{:>14}{:>14}", "inserts", "refused", "peak MiB", "peak / budget"),
    )
}

/// Panics if an insert is refused, since a pool could keep any budget that way.
pub fn measure(order: Order, threads: usize) -> String {
    // Made resident before the baseline is taken: the caller's buffer is not the pool's memory.
    let source = black_box(vec![0xb5; LARGEST]);
    let before = resident::current();

    let pool = Pool::new(budget()).unwrap();
    let tenant = pool.add_tenant("bench", Quota::new(0, budget())).unwrap();
    let cache = tenant.cache("entries").unwrap();
    let phase_bytes = if is_measuring() { budget() * 3 / 2 } else { budget() / 8 };
    let barrier = Barrier::new(threads);
    let writers: Vec<_> = thread::scope(|scope| {
        let spawn = |thread| {
            let writer = Writer { cache: &cache, source: &source, thread, inserts: 0, refused: 0 };
            let barrier = &barrier;
            scope.spawn(move || writer.run(order, phase_bytes / threads, barrier))
        };
        let handles: Vec<_> = (0..threads as u64).map(spawn).collect();
        handles.into_iter().map(|handle| handle.join().unwrap()).collect()
    });

    let peak = (resident::peak() - before) as f64;
    let inserts: u64 = writers.iter().map(|writer| writer.inserts).sum();
    let refused: u64 = writers.iter().map(|writer| writer.refused).sum();
    let (mebibytes, ratio) = (peak / f64::from(1 << 20), peak / budget() as f64);
    assert!(refused == 0, "{refused} of {inserts} inserts refused, at {ratio:.3} of the budget");
    format!("{inserts:>14}{refused:>14}{mebibytes:>14.1}{ratio:>14.3}")
}

struct Writer<'a> {
    cache: &'a Cache,
    source: &'a [u8],
    thread: u64,
    inserts: u64,
    refused: u64,
}

impl Writer<'_> {
    fn run(mut self, order: Order, phase_bytes: usize, barrier: &Barrier) -> Self {
        match order {
            Order::Phases => {
                for size in PHASES {
                    barrier.wait();
                    self.write(size, phase_bytes);
                }
            }
            Order::Mixed => {
                let mut rng = SmallRng::seed_from_u64(self.thread);
                let exponents = (SMALLEST as f64).log2()..(LARGEST as f64).log2();
                let mut written = 0;
                while written < PHASES.len() * phase_bytes {
                    let size = rng.random_range(exponents.clone()).exp2() as usize;
                    written += self.write(size.clamp(SMALLEST, LARGEST), 256 << 10);
                }
            }
        }
        self
    }

    /// Inserts entries of one size until they fill at least `bytes`, and returns what they fill.
    fn write(&mut self, size: usize, bytes: usize) -> usize {
        // Header and index slot are most of what the smallest entries take.
        let footprint = size + 16;
        let count = bytes.div_ceil(footprint);
        for _ in 0..count {
            let key = (self.thread << 56 | self.inserts).to_le_bytes();
            let taken = self.cache.insert(&key[..], &self.source[..size - key.len()]).is_ok();
            self.inserts += 1;
            self.refused += u64::from(!taken);
            // Some entries get hot, so that the washer needs room to rescue them into.
            if self.inserts.is_multiple_of(4) {
                black_box(self.cache.get(&key[..]));
            }
        }
        count * footprint
    }
}
