//! How soon hits come back after all keys have been replaced, as by a compaction.

use std::num::NonZeroUsize;

use blockwash::{Pool, Quota};
use lru::LruCache;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use crate::load::is_measuring;
use crate::request;

const ENTRY: usize = 1 << 10;
/// The parts of LRU's steady hit ratio that count as recovered.
const LEVELS: [f64; 3] = [0.9, 0.95, 0.99];

fn hit_ratio(hits: &[bool]) -> f64 {
    hits.iter().filter(|&&hit| hit).count() as f64 / hits.len() as f64
}

/// The requests until the hit ratio over the last `window` of them first reaches `goal`.
fn requests_until(hits: &[bool], goal: f64, window: usize) -> f64 {
    let mut ends = (window..hits.len()).step_by(window / 32);
    ends.find(|&end| hit_ratio(&hits[end - window..end]) >= goal).unwrap_or(hits.len()) as f64
}

pub fn run() -> anyhow::Result<()> {
    let budget = if is_measuring() { 64 << 20 } else { 4 << 20 };
    let (capacity, value) = (budget / ENTRY, [0; ENTRY - size_of::<u64>()]);
    let half = 12 * capacity;
    println!(
        "\nRequests to recover after all keys change, relative to LRU's; {capacity} entries fit"
    );
    println!(
        "{:>8}{:>12}{:>12}{:>12}{:>12}{:>12}",
        "Zipf", "keys / fit", "to 90%", "to 95%", "to 99%", "misses"
    );
    for (skew, keys) in [(0.99, 3.0), (0.99, 16.0), (0.8, 3.0), (0.99, 0.8), (0.0, 0.5), (0.0, 0.8)]
    {
        let (ranks, mut rng) =
            (Zipf::new((keys * capacity as f64).floor(), skew)?, SmallRng::seed_from_u64(1));
        let trace: Vec<_> =
            (0..2 * half).map(|at| rng.sample(ranks) as u64 | ((at / half) as u64) << 40).collect();

        let mut lru = LruCache::new(NonZeroUsize::try_from(capacity)?);
        let theirs: Vec<_> = trace.iter().map(|&key| lru.put(key, ()).is_some()).collect();
        let pool = Pool::builder(budget).background_washer(false).build()?;
        let cache = pool.add_tenant("engine", Quota::new(0, budget))?.typed_cache("pages")?;
        let ours: Vec<_> = trace.iter().map(|&key| request(&cache, key, &value)).collect();

        print!("{skew:>8}{keys:>12}");
        for level in LEVELS {
            let goal = level * hit_ratio(&theirs[half * 3 / 4..half]);
            let [ours, theirs] =
                [&ours, &theirs].map(|hits| requests_until(&hits[half..], goal, capacity / 8));
            print!("{:>12.2}", ours / theirs);
        }
        let misses = |hits: &[bool]| 1.0 - hit_ratio(&hits[half..]);
        println!("{:>12.2}", misses(&ours) / misses(&theirs));
    }
    Ok(())
}
