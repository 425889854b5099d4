//! How much work a benchmark does, and which keys it asks for.

#![allow(dead_code, reason = "each benchmark compiles this module and uses a part of it")]

use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};

/// False under `cargo test`, which only checks that a benchmark runs.
pub fn is_measuring() -> bool {
    std::env::args().any(|arg| arg == "--bench")
}

/// The full count when measuring, and a small part of it otherwise.
pub fn scaled(count: usize) -> usize {
    if is_measuring() { count } else { count.div_ceil(128) }
}

/// How many threads work at once: `BLOCKWASH_THREADS`, or else two.
pub fn threads() -> usize {
    let asked = std::env::var("BLOCKWASH_THREADS").ok().map(|text| text.parse().ok());
    let count = asked.unwrap_or(Some(2)).filter(|&count| count > 0);
    count.expect("BLOCKWASH_THREADS has to be a number above zero")
}

/// Whether a case is chosen by the command line's words, as in `cargo bench -- evicting`.
pub fn is_selected(case: &str) -> bool {
    let filters: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    filters.is_empty() || filters.iter().any(|filter| case.contains(filter))
}

/// Ids below `entries` with Zipf 0.99 popularity, drawn beforehand to keep that out of the timing.
pub fn zipf_ids(entries: usize, count: usize, seed: usize) -> Vec<u32> {
    // Popular keys must not be neighbours in insertion order: that would hand the caches that
    // pack their entries a locality that real keys lack. A prime multiplier permutes the ranks.
    let scatter = |rank: f64| (rank as u64 * 2_654_435_761 % entries as u64) as u32;
    let ranks = Zipf::new(entries as f64, 0.99).unwrap();
    ranks.sample_iter(SmallRng::seed_from_u64(seed as u64)).take(count).map(scatter).collect()
}
