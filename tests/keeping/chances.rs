//! What has just been stored is there to be read.

use blockwash::{Hint, Pool};

use super::traffic::*;
use crate::workload::*;

/// A cache that is full of small entries, all of them in use.
fn busy(pool: &Pool) -> Rows {
    let (cache, mut key) = (rows(pool, "acme", UNLIMITED), zipf(80_000, 0.5));
    (0..300_000).for_each(|_| _ = misses(&cache, key(), 200));
    cache
}

#[test]
fn a_large_value_outlasts_the_next_inserts_among_small_ones_in_use() {
    for pool in without_and_with_thread(16 * MIB) {
        let cache = busy(&pool);
        for (key, len) in (1 << 50..).zip([16 * KIB, 300 * KIB, MIB, 3 * MIB].repeat(5)) {
            cache.insert(&key, &ZEROS[..len]).unwrap();
            flood(&cache, 100 * KIB);
            assert!(cache.get(&key).is_some(), "{len} bytes");
        }
    }
}

#[test]
fn a_batch_that_is_fetched_ahead_is_there_when_it_is_read() {
    for (hint, count, len) in
        [(Hint::Normal, 8, 256 * KIB), (Hint::Prewarm, 64, 64 * KIB), (Hint::Scan, 8, 16 * KIB)]
    {
        for pool in without_and_with_thread(16 * MIB) {
            let (cache, mut found) = (busy(&pool), 0);
            for batch in (1..=10).map(|batch| batch << 50..(batch << 50) + count) {
                batch
                    .clone()
                    .for_each(|key| cache.entry(&key).hint(hint).insert(&ZEROS[..len]).unwrap());
                found += batch.filter(|key| cache.entry(key).hint(hint).get().is_some()).count();
            }
            assert!(found as u64 >= 9 * count, "{found} of {} with {hint:?}", 10 * count);
        }
    }
}

#[test]
fn the_newest_entry_is_there_also_in_a_cache_whose_entries_have_never_been_read() {
    for pool in without_and_with_thread(8 * MIB) {
        let cache = rows(&pool, "acme", UNLIMITED);
        for key in 1..10_000 {
            cache.insert(&key, &ZEROS[..4 * KIB]).unwrap();
            assert!(cache.contains(&key) && (key < 9 || cache.contains(&(key - 8))), "{key}");
        }
    }
}
