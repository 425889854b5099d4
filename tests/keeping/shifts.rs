//! Loads that LRU suits, and loops, which it does not.

use blockwash::Hint;
use rand::RngExt;

use super::traffic::*;
use crate::workload::*;

const BUDGET: usize = 8 * MIB;
const LEN: usize = 2 * KIB;
const FITS: u64 = (BUDGET / (LEN + OVERHEAD)) as u64;

#[track_caller]
fn misses_about_as_little_as_lru(requests: impl Iterator<Item = Request>) {
    let requests = Vec::from_iter(requests);
    let mut lru = lru::LruCache::new((FITS as usize).try_into().unwrap());
    let theirs = peers_miss_ratio(&requests, |key| lru.put(key, ()).is_some());
    for pool in without_and_with_thread(BUDGET) {
        let ours = miss_ratio(&pool, &requests, LEN);
        assert!(
            ours <= (1.15 * theirs).max(theirs + 0.01),
            "{ours} against {theirs}: {}",
            pool.stats()
        );
    }
}

#[test]
fn a_sliding_window_is_followed() {
    for (percent, reads_per_key) in [(50, 4), (80, 4), (80, 20), (120, 10)] {
        let mut random = seeded();
        let key = |at| at / reads_per_key + random.random_range(0..FITS * percent / 100);
        misses_about_as_little_as_lru((0..8 * FITS * reads_per_key).map(key).map(read));
    }
}

#[test]
fn a_hot_set_that_is_replaced_is_forgotten() {
    for (keys, exponent) in [(FITS * 3 / 4, 0.0), (FITS * 3, 0.99)] {
        let mut key = zipf(keys, exponent);
        misses_about_as_little_as_lru(
            (0..64 * FITS).map(|at| read((at / (8 * FITS)) << 32 | key())),
        );
    }
}

#[test]
fn the_first_replacement_of_a_set_that_has_long_been_hot_is_followed_at_once() {
    for percent in [60, 80] {
        let mut key = zipf(FITS * percent / 100, 0.0);
        misses_about_as_little_as_lru(
            (0..24 * FITS).map(|at| read((at / (12 * FITS)) << 32 | key())),
        );
    }
}

#[test]
fn a_reader_that_lags_behind_a_log_finds_it() {
    for (percent, prompt_readers) in [(30, 0), (70, 0), (30, 2), (60, 2)] {
        misses_about_as_little_as_lru((FITS..13 * FITS).flat_map(|end| {
            let lag = end.saturating_sub(2 * FITS).min(FITS * percent / 100);
            let reads =
                [lag, 8, 16].into_iter().take(1 + prompt_readers).map(move |lag| read(end - lag));
            std::iter::once(Request::Write { key: end, hint: Hint::Normal }).chain(reads)
        }));
    }
}

#[test]
fn a_tenant_that_falls_asleep_gives_way_though_it_makes_no_call() {
    for (tenants, turn) in [(2, 8 * FITS), (2, 30 * FITS), (3, 4 * FITS)] {
        let mut key = zipf(FITS * 3 / 4, 0.0);
        let request = |at| Request::Read { tenant: (at / turn) as usize % tenants, key: key() };
        misses_about_as_little_as_lru((0..8 * turn).map(request));
    }
}

#[test]
fn a_compactions_prewarmed_output_takes_the_place_of_its_input() {
    const FILES: u64 = 8;
    for (keys, exponent) in [(FITS * 6 / 10, 0.0), (FITS * 3 / 2, 0.9)] {
        let (mut key, mut requests) = (zipf(keys, exponent), Vec::new());
        for step in 0..10 * FILES {
            let versioned = |key: u64| ((step + FILES - key % FILES) / FILES) << 32 | key;
            let output = (step % FILES..keys).step_by(FILES as usize).map(versioned);
            requests.extend(output.map(|key| Request::Write { key, hint: Hint::Prewarm }));
            requests.extend((0..keys / 2).map(|_| read(versioned(key()))));
        }
        misses_about_as_little_as_lru(requests.into_iter());
    }
}

#[test]
fn a_loop_larger_than_the_pool_gets_nearly_the_hits_of_quick_cache() {
    for percent in [105, 150, 300, 500] {
        let len = FITS * percent / 100;
        let requests = Vec::from_iter((0..16 * len).map(|at| read(at % len)));
        let mut quick = quick_cache::unsync::Cache::new(FITS as usize);
        let touch = |key| quick.get(&key).is_some() || (quick.insert(key, ()), false).1;
        let theirs = 1.0 - peers_miss_ratio(&requests, touch);
        for pool in without_and_with_thread(BUDGET) {
            let ours = 1.0 - miss_ratio(&pool, &requests, LEN);
            assert!(ours >= 0.8 * theirs, "{ours} against {theirs} at {percent}%");
        }
    }
}

#[test]
fn many_sleeping_tenants_with_small_entries_give_way_to_one_with_large_ones() {
    let pool = threadless(16 * MIB);
    let sleepers: Vec<_> = (0..100).map(|name| rows(&pool, &name.to_string(), UNLIMITED)).collect();
    let mut key = zipf(90_000, 0.0);
    (0..400_000).map(|_| key()).for_each(|key| _ = misses(&sleepers[key as usize % 100], key, 100));
    let (awake, mut key) = (rows(&pool, "awake", UNLIMITED), zipf(500, 0.0));
    let mut missed = |count| (0..count).filter(|_| misses(&awake, key(), 16 * KIB)).count();
    assert!(missed(8000) < 2500 && missed(2000) < 20);
}
