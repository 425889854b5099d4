//! The slowest gets and inserts, while a full cache evicts and while an empty one's index grows.
//!
//! Each of two threads alternates an insert of a new key with a Zipf get on a working set. A
//! thread starts its next call when the last has returned, so a stall counts once, however long:
//! read the maximum together with the percentiles.

mod contenders;
mod load;

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

use hdrhistogram::Histogram;

use crate::contenders::{Blockwash, Capacity, Contender, QuickCache, key};
use crate::load::{is_selected, scaled, zipf_ids};

const VALUE: [u8; 100] = [0xb5; 100];
const WORKING_SET: usize = 100_000;
const ROUNDS_PER_THREAD: usize = 2_000_000;
const PERCENTILES: [f64; 4] = [50.0, 99.0, 99.9, 99.99];

struct Scenario {
    name: &'static str,
    capacity: usize,
    /// Inserted before the working set, and never asked for.
    ballast: usize,
}

const SCENARIOS: [Scenario; 2] = [
    Scenario { name: "evicting", capacity: 1_000_000, ballast: 2_000_000 },
    Scenario { name: "growing", capacity: 6_000_000, ballast: 0 },
];

/// Nanoseconds for each call.
struct Timings {
    gets: Histogram<u64>,
    inserts: Histogram<u64>,
    misses: u64,
}

fn main() {
    let mut clock = histogram();
    (0..100_000).for_each(|_| timed(&mut clock, || ()));
    let overhead = clock.value_at_percentile(50.0);
    println!(
        "Nanoseconds a call on {} threads, {overhead} of them spent on the clock",
        load::threads()
    );
    let percentiles: String = PERCENTILES.map(|p| format!("{:>9}", format!("p{p}"))).concat();
    println!("{:<34}{percentiles}{:>11}{:>21}", "", "max", "p99.9 / quick_cache");

    for scenario in SCENARIOS.iter().filter(|scenario| is_selected(scenario.name)) {
        let results = [
            measure::<QuickCache>(scenario),
            measure::<Blockwash>(scenario),
            measure::<Blockwash<false>>(scenario),
        ];
        let (_, base) = &results[0];
        for (name, timings) in &results {
            let hits = 100.0 - 100.0 * timings.misses as f64 / timings.gets.len() as f64;
            let row = row(&timings.gets, &base.gets);
            println!("{:<9}get     {name:<17}{row}  {hits:.1}% hits", scenario.name);
        }
        for (name, timings) in &results {
            let row = row(&timings.inserts, &base.inserts);
            println!("{:<9}insert  {name:<17}{row}", scenario.name);
        }
    }
}

fn row(own: &Histogram<u64>, base: &Histogram<u64>) -> String {
    let values = PERCENTILES.map(|p| format!("{:>9}", own.value_at_percentile(p))).concat();
    let ratio = own.value_at_percentile(99.9) as f64 / base.value_at_percentile(99.9) as f64;
    format!("{values}{:>11}{ratio:>21.2}", own.max())
}

fn measure<C: Contender>(scenario: &Scenario) -> (&'static str, Timings) {
    let cache = C::new(Capacity::of_entries(scaled(scenario.capacity), VALUE.len()));
    let working_set = scaled(WORKING_SET) as u64;
    let ballast = working_set..working_set + scaled(scenario.ballast) as u64;
    cache.fill(ballast, &VALUE);
    cache.fill(0..working_set, &VALUE);

    let (cache, barrier) = (&cache, &Barrier::new(load::threads()));
    let timings = thread::scope(|scope| {
        let spawn = |thread| scope.spawn(move || work(cache, thread, barrier));
        let threads: Vec<_> = (0..load::threads()).map(spawn).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>()
    });
    let merge = |a: Timings, b: Timings| Timings {
        gets: a.gets + b.gets,
        inserts: a.inserts + b.inserts,
        misses: a.misses + b.misses,
    };
    (C::NAME, timings.into_iter().reduce(merge).unwrap())
}

fn work<C: Contender>(cache: &C, thread: usize, barrier: &Barrier) -> Timings {
    let wanted = zipf_ids(scaled(WORKING_SET), scaled(ROUNDS_PER_THREAD), thread);
    let unused = (thread as u64 + 1) << 40..;
    let (mut gets, mut inserts, mut misses) = (histogram(), histogram(), 0);
    let mut insert = |key| {
        let taken = timed(&mut inserts, || cache.insert(&key, &VALUE));
        assert!(taken, "{} refused an insert", C::NAME);
    };
    barrier.wait();
    for (wanted, unused) in wanted.into_iter().zip(unused) {
        insert(key(unused));
        let wanted = key(wanted.into());
        if !timed(&mut gets, || cache.get(&wanted)) {
            misses += 1;
            insert(wanted);
        }
    }
    Timings { gets, inserts, misses }
}

/// Sized for a minute at once, so that recording never allocates.
fn histogram() -> Histogram<u64> {
    Histogram::new_with_max(60_000_000_000, 2).unwrap()
}

#[inline]
fn timed<T>(histogram: &mut Histogram<u64>, call: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = call();
    histogram.saturating_record(start.elapsed().as_nanos() as u64);
    result
}
