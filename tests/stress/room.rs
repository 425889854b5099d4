//! Under contention no insert is refused without cause, and no limit gives way.

use blockwash::{PoolStats, Quota};
use rand::RngExt;

use crate::workload::*;
use crate::{Role, crowd};

/// Rescues and a growing index can take a pool past its budget, by at most the promised 3%.
#[track_caller]
fn assert_within_budget(stats: &PoolStats) {
    assert!(stats.bytes() <= stats.budget() * 103 / 100, "{} bytes: {stats}", stats.bytes());
}

/// Every insert has to succeed, since each reader holds one value, and briefly.
fn refuses_nothing(budget: usize, quota: Quota, steps: usize, len_of: fn(u64) -> usize) {
    for pool in without_and_with_thread(budget) {
        let caches = ["first", "second"].map(|name| rows(&pool, name, quota));
        let write: Role<'_> = &|random| {
            let key = random.random_range(0..300u64) * random.random_range(1..300) + 1;
            fill(&caches[random.random_range(0..2)], key..key + 1, len_of(key));
        };
        let read: Role<'_> = &|random| {
            for _ in 0..200 {
                let key = random.random_range(0..3000);
                let found = caches[random.random_range(0..2)].get(&key);
                assert!(found.is_none_or(|found| found.len() == len_of(key)));
            }
        };
        let watch: Role<'_> = &|_| {
            let stats = pool.stats();
            assert_within_budget(&stats);
            assert!(stats.tenants().iter().all(|tenant| tenant.bytes() <= quota.max()), "{stats}");
        };
        crowd(steps, &[write], &[read, read, watch]);
        assert!(caches.iter().all(|cache| cache.stats().evictions() > 0));
        pool.validate();
    }
}

#[test]
fn small_entries_are_never_refused_by_the_smallest_pool() {
    refuses_nothing(4 * MIB, UNLIMITED, 15_000, |key| key as usize % 600);
}

#[test]
fn blocks_that_are_pinned_while_they_are_washed_take_no_pool_past_its_budget() {
    for pool in without_and_with_thread(4 * MIB) {
        let cache = rows(&pool, "acme", UNLIMITED);
        let write: Role<'_> = &|random| {
            let key = random.random_range(0..300u64) * random.random_range(1..600);
            let _ = cache.insert(&key, &value(key, key as usize % 600));
            if random.random_ratio(1, 64) {
                assert_within_budget(&pool.stats());
            }
        };
        let hold: Role<'_> = &|random| {
            let _held = (0..200).filter_map(|_| cache.get(&random.random_range(0..6000))).last();
            std::thread::yield_now();
        };
        crowd(30_000, &[write], &[hold; 12]);
        pool.validate();
    }
}

#[test]
fn entries_are_never_refused_by_the_smallest_quota() {
    refuses_nothing(4 * MIB, Quota::new(0, Quota::SMALLEST_MAX), 5000, |key| key as usize % 600);
}

#[test]
fn entries_are_never_refused_when_minimums_fill_the_pool() {
    refuses_nothing(4 * MIB, Quota::new(2 * MIB, 4 * MIB), 4000, |key| key as usize % 8000);
}

#[test]
fn large_entries_are_not_starved_by_small_ones() {
    let len_of = |key| if key % 200 == 0 { 5 * MIB } else { key as usize % 4000 };
    refuses_nothing(32 * MIB, UNLIMITED, 1500, len_of);
}

#[test]
fn writers_whose_entries_together_exceed_the_pool_take_turns() {
    for pool in without_and_with_thread(16 * MIB) {
        let (cache, large) = (rows(&pool, "acme", UNLIMITED), vec![7; 9 * MIB]);
        let write: Role<'_> = &|random| {
            let len = random.random_range(3 * MIB..large.len());
            cache.insert(&random.random_range(0..4), &large[..len]).unwrap();
        };
        crowd(6, &[write], &[]);
        pool.validate();
    }
}

#[test]
fn no_crowd_of_neighbours_takes_an_entry_within_a_minimum() {
    for pool in without_and_with_thread(8 * MIB) {
        let owner = rows(&pool, "owner", Quota::new(4 * MIB, 8 * MIB));
        let neighbours = ["a", "b", "c"].map(|name| rows(&pool, name, UNLIMITED));
        let press: Role<'_> = &|random| {
            let (neighbour, key) =
                (&neighbours[random.random_range(0..3)], random.random_range(0..2000));
            read_through(neighbour, [key], 4 * KIB);
        };
        // The owner's first 2 MiB arrive while the pool is full, and are then overwritten.
        let own: Role<'_> = &|random| {
            let first = random.random_range(0..20) * 100;
            fill(&owner, first..first + 100, KIB);
        };
        crowd(500, &[press], &[]);
        crowd(5000, &[press], &[own]);
        assert_eq!(owner.stats().evictions(), 0, "{}", pool.stats());
    }
}
