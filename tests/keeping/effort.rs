//! A small insert washes at most eight blocks.

use blockwash::Pool;

use super::traffic::*;
use crate::workload::*;

#[track_caller]
fn washes_little(pool: &Pool, steps: u64, mut step: impl FnMut(u64)) {
    let washed = || pool.stats().washer().blocks_washed_by_writers();
    let mut before = washed();
    for number in 0..steps {
        step(number);
        let now = washed();
        assert!(now - std::mem::replace(&mut before, now) <= 8, "at step {number}");
    }
    assert!(pool.stats().washer().blocks_washed() > 20);
}

#[test]
fn among_nothing_but_hot_entries() {
    for pool in without_and_with_thread(8 * MIB) {
        let cache = rows(&pool, "acme", UNLIMITED);
        read_through(&cache, (0..7000).cycle().take(30_000), KIB);
        washes_little(&pool, 6000, |step| {
            misses(&cache, 7000 + step, KIB);
            (0..50).for_each(|at| _ = cache.get(&((50 * step + at) % (7000 + step))));
        });
    }
}

#[test]
fn while_a_nearly_full_pool_is_overwritten() {
    for pool in without_and_with_thread(8 * MIB) {
        let (cache, mut key) = (rows(&pool, "acme", UNLIMITED), zipf(7200, 0.0));
        fill(&cache, 0..7200, KIB);
        washes_little(&pool, 10_000, |_| cache.insert(&key(), &ZEROS[..KIB]).unwrap());
    }
}

#[test]
fn when_its_own_blocks_are_large_and_those_that_can_go_are_small() {
    let pool = threadless(32 * MIB);
    let large = rows(&pool, "large", UNLIMITED);
    let small = Vec::from_iter(
        (0..40).map(|name| rows(&pool, &name.to_string(), blockwash::Quota::new(0, 300 * KIB))),
    );
    small.iter().for_each(|cache| flood(cache, 250 * KIB));
    fill(&large, 0..1200, 16 * KIB);
    washes_little(&pool, 1500, |step| {
        misses(&large, 1200 + step, 16 * KIB);
        (0..20).for_each(|at| _ = large.get(&((20 * step + at) % (1200 + step))));
    });
    assert!(small.iter().map(|cache| cache.stats().evictions()).sum::<u64>() > 1000);
}
