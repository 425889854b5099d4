//! How much the speed of a hot key depends on which key it is, and so on where the index has put it.

use std::hint::black_box;
use std::time::{Duration, Instant};

use crate::contenders::{Capacity, Contender, key};
use crate::load::scaled;

const ENTRIES: usize = 1_000_000;
const KEYS: usize = 5000;
const GETS: usize = 2048;
/// The best of so many counts for each key, since an interrupt is longer than its gets.
const ROUNDS: usize = 7;

/// Prints the time of the key at the 99th percentile, and of the slowest, over the median key's.
pub fn run<C: Contender>() {
    let (entries, keys) = (scaled(ENTRIES), scaled(KEYS));
    let cache = C::new(Capacity::of_entries(entries + entries / 2, 100));
    cache.fill(0..entries as u64, &[0xb5; 100]);
    let mut times = vec![Duration::MAX; keys];
    for _ in 0..ROUNDS {
        for (number, best) in times.iter_mut().enumerate() {
            let (key, start) = (key((number * (entries / keys)) as u64), Instant::now());
            assert!((0..GETS).all(|_| cache.get(black_box(&key))));
            *best = start.elapsed().min(*best);
        }
    }
    times.sort_unstable();
    let ratio = |at: usize| times[at].div_duration_f64(times[keys / 2]);
    println!(
        "spread/{}: as the one hot key, the 99th percentile takes {:.2}x the median key's time, and the slowest {:.2}x",
        C::NAME,
        ratio(keys * 99 / 100),
        ratio(keys - 1)
    );
}
