//! Minimums, maximums, and who gets the memory in between.

use blockwash::{Hint, Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::workload::*;

fn bytes(cache: &Rows) -> usize {
    cache.tenant().stats().bytes()
}

/// Reads keys below `keys` at random, and returns the hit ratio.
fn read_at_random(cache: &Rows, keys: u64, reads: usize, random: &mut SmallRng) -> f64 {
    read_through(cache, (0..reads).map(|_| random.random_range(0..keys)), KIB)
}

#[test]
fn a_tenant_never_exceeds_its_maximum_whatever_its_entry_sizes() {
    for max in [Quota::SMALLEST_MAX, 1_000_000, 5 * MIB] {
        for pool in without_and_with_thread(16 * MIB) {
            let cache = rows(&pool, "acme", Quota::new(0, max));
            for len in [0, max / 3, 100, max / 10, 5 * KIB] {
                for key in 0..(2 * max / (len + 100)).min(30_000) as u64 {
                    read_through(&cache, [key << 24 | len as u64; 2], len);
                    assert!(key % 16 > 0 && len < KIB || bytes(&cache) <= max, "{}", pool.stats());
                }
            }
        }
    }
}

#[test]
fn an_idle_tenant_below_its_minimum_loses_nothing_and_lends_the_rest() {
    for pool in without_and_with_thread(16 * MIB) {
        let idle = rows(&pool, "idle", Quota::new(12 * MIB, 16 * MIB));
        let busy = rows(&pool, "busy", UNLIMITED);
        fill(&idle, 0..3000, KIB);
        for len in [100, 3 * MIB, 20 * KIB] {
            let keys = 0..(20 * MIB / (len + 200)) as u64;
            read_through(
                &busy,
                keys.map(|key| key << 24 | len as u64).flat_map(|key| [key; 2]),
                len,
            );
        }
        flood(&busy, 32 * MIB);
        assert_eq!(kept(&idle, 0..3000), 3000);
        assert!(busy.stats().bytes() > 9 * MIB, "{}", pool.stats());
    }
}

#[test]
fn a_tenant_above_its_minimum_is_washed_down_to_it_and_no_further() {
    for pool in without_and_with_thread(16 * MIB) {
        let idle = rows(&pool, "idle", Quota::new(4 * MIB, 16 * MIB));
        let busy = rows(&pool, "busy", UNLIMITED);
        flood(&idle, 16 * MIB);
        read_at_random(&busy, 20_000, 80_000, &mut SmallRng::seed_from_u64(1));
        assert!((4 * MIB..6 * MIB).contains(&bytes(&idle)), "{}", pool.stats());
    }
}

#[test]
fn lent_memory_comes_back_however_hot_the_borrower_is() {
    for pool in without_and_with_thread(16 * MIB) {
        let owner = rows(&pool, "owner", Quota::new(10 * MIB, 16 * MIB));
        let borrower = rows(&pool, "borrower", UNLIMITED);
        read_through(&borrower, (0..13_000).cycle().take(50_000), KIB);
        for first in (0..8000).step_by(500) {
            fill(&owner, first..first + 500, KIB);
            read_through(&borrower, (0..13_000).step_by(5), KIB);
        }
        assert_eq!(kept(&owner, 0..8000), 8000);
    }
}

#[test]
fn tenants_whose_minimums_fill_the_pool_each_get_about_their_own() {
    for pool in without_and_with_thread(16 * MIB) {
        let quota = Quota::new(4 * MIB, 16 * MIB);
        let caches = ["a", "b", "c", "d"].map(|name| rows(&pool, name, quota));
        for _ in 0..4 {
            (1..).zip(&caches).for_each(|(speed, cache)| flood(cache, speed * 2 * MIB));
        }
        assert!(caches.iter().all(|cache| bytes(cache) > 3 * MIB), "{}", pool.stats());
    }
}

#[test]
fn a_tenant_can_be_added_to_a_full_pool_and_is_served() {
    let pool = threadless(8 * MIB);
    read_through(&rows(&pool, "old", UNLIMITED), (0..7000).cycle().take(40_000), KIB);
    let new = rows(&pool, "new", UNLIMITED);
    read_through(&new, (0..1000).cycle().take(5000), KIB);
    assert!(read_through(&new, 0..1000, KIB) > 0.9);
}

#[test]
fn memory_goes_to_the_tenant_whose_misses_it_saves_and_follows_a_shift() {
    let (pool, random) = (threadless(16 * MIB), &mut SmallRng::seed_from_u64(1));
    let [first, second] =
        ["first", "second"].map(|name| rows(&pool, name, Quota::new(MIB, 16 * MIB)));
    // One needs three quarters of the pool. No amount of memory would help the other.
    for (needy, hopeless) in [(&first, &second), (&second, &first)] {
        let mut hit_ratio = 0.0;
        for _ in 0..100 {
            hit_ratio = read_at_random(needy, 11_000, 1000, random);
            read_at_random(hopeless, 2_000_000, 1000, random);
        }
        // An equal split would give it 0.7 at best.
        assert!(hit_ratio > 0.85, "{hit_ratio}\n{}", pool.stats());
    }
}

/// The memory that a scanner ends with, and the hit ratio of the tenant beside it.
fn beside_a_scanner(pool: &Pool, speed: u64, hint: Hint) -> (usize, f64) {
    let (worker, scanner) = (rows(pool, "worker", UNLIMITED), rows(pool, "scanner", UNLIMITED));
    let (random, mut hit_ratios) = (&mut SmallRng::seed_from_u64(1), Vec::new());
    for round in 0..100 {
        hit_ratios.push(read_at_random(&worker, 3500, 200, random));
        for key in round * speed..(round + 1) * speed {
            scanner.entry(&key).hint(hint).insert(&[0; KIB]).unwrap();
        }
    }
    (bytes(&scanner), hit_ratios[80..].iter().sum::<f64>() / 20.0)
}

#[test]
fn a_scanner_gains_nothing_by_scanning_faster() {
    for hint in [Hint::Normal, Hint::Scan, Hint::Prewarm] {
        let slow = beside_a_scanner(&threadless(4 * MIB), 100, hint);
        let fast = beside_a_scanner(&threadless(4 * MIB), 1600, hint);
        assert!(
            fast.0 <= slow.0 + MIB / 4 && fast.1 >= slow.1 - 0.05,
            "{hint:?}: {slow:?}, {fast:?}"
        );
        assert!(fast.1 > 0.7, "{hint:?}: {fast:?}");
    }
}

#[test]
fn a_high_priority_takes_nothing_from_another_tenant() {
    let share = |priority| {
        let (pool, random) = (threadless(8 * MIB), &mut SmallRng::seed_from_u64(1));
        let (plain, proud) = (rows(&pool, "plain", UNLIMITED), rows(&pool, "proud", UNLIMITED));
        proud.set_priority(priority).unwrap();
        for _ in 0..50 {
            read_at_random(&plain, 8000, 500, random);
            read_at_random(&proud, 8000, 500, random);
        }
        bytes(&proud)
    };
    assert!(share(1000) <= share(1) + MIB);
}

#[test]
fn a_raised_minimum_protects_at_once_and_a_lowered_one_lets_go() {
    let (pool, random) = (threadless(16 * MIB), &mut SmallRng::seed_from_u64(1));
    let (idle, busy) = (rows(&pool, "idle", UNLIMITED), rows(&pool, "busy", UNLIMITED));
    fill(&idle, 0..6000, KIB);
    idle.tenant().set_quota(Quota::new(8 * MIB, 16 * MIB)).unwrap();
    read_at_random(&busy, 20_000, 50_000, random);
    assert_eq!(kept(&idle, 0..6000), 6000);
    idle.tenant().set_quota(UNLIMITED).unwrap();
    read_at_random(&busy, 20_000, 50_000, random);
    assert!(kept(&idle, 0..6000) < 3000, "{}", pool.stats());
}

#[test]
fn one_entry_too_large_to_give_up_does_not_shield_the_rest_of_its_tenant() {
    let (pool, quota) = (threadless(32 * MIB), Quota::new(15 * MIB, usize::MAX));
    let (late, early) = (rows(&pool, "late", quota), rows(&pool, "early", quota));
    fill(&early, 0..1, 14 * MIB);
    fill(&early, 1..3300, 4 * KIB);
    flood(&late, 64 * MIB);
    assert!(bytes(&late) >= 14 * MIB, "{}", pool.stats());
}

#[test]
fn one_entry_far_above_its_tenants_minimum_gives_way_to_another_minimum_and_to_a_cut() {
    let pool = threadless(32 * MIB);
    let hoarder = rows(&pool, "hoarder", Quota::new(MIB, usize::MAX));
    fill(&hoarder, 0..1, 28 * MIB);
    pool.set_budget(8 * MIB).unwrap();
    assert!(pool.stats().bytes() <= 8 * MIB, "{}", pool.stats());

    pool.set_budget(32 * MIB).unwrap();
    fill(&hoarder, 0..1, 28 * MIB);
    let owner = rows(&pool, "owner", Quota::new(16 * MIB, usize::MAX));
    fill(&owner, 0..3000, 4 * KIB);
    assert!(kept(&owner, 0..3000) == 3000, "{}", pool.stats());
}

#[test]
fn a_large_entry_fits_after_tiny_ones_have_made_the_index_large() {
    let cache = lone_rows(32 * MIB);
    fill(&cache, 0..800_000, 8);
    cache.insert(&0, &vec![1; 28 * MIB]).unwrap();
    assert!(cache.contains(&0));
}
