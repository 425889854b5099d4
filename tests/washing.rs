//! What the washer keeps, what it frees first, and how much work that takes.

mod workload;

use blockwash::{Hint, Pool, Quota};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use workload::*;

/// Pools of this size hold about 7,000 entries of 1 KiB.
const BUDGET: usize = 8 * MIB;

/// Mixes `hot` keys in among nine times as many cold ones, so that no block is hot as a whole.
fn scatter(cache: &Rows, hot: u64) {
    for key in 0..hot {
        fill(cache, key..key + 1, KIB);
        flood(cache, 9 * KIB);
    }
}

#[test]
fn hot_entries_scattered_among_cold_ones_survive_a_flood() {
    for pool in without_and_with_thread(BUDGET) {
        let cache = rows(&pool, "acme", UNLIMITED);
        scatter(&cache, 500);
        let round = |_| (read_through(&cache, 0..500, KIB), crowd_out(&cache, MIB / 2)).0;
        // With the thread, a single round depends on when the scheduler lets a lesson end.
        let hit_ratio = (0..100).map(round).sum::<f64>() / 100.0;
        assert!(hit_ratio > 0.97, "{hit_ratio}");
        assert!(cache.stats().rescued_bytes() > 400 * KIB as u64);
    }
}

#[test]
fn a_hot_entry_does_not_keep_the_cold_ones_in_its_block() {
    let cache = lone_rows(BUDGET);
    fill(&cache, 0..5000, KIB);
    for _ in 0..100 {
        for _ in 0..20 {
            assert_eq!(read_through(&cache, (0..5000).step_by(100), KIB), 1.0);
        }
        crowd_out(&cache, MIB / 4);
    }
    assert!(kept(&cache, 0..5000) < 500, "{}", kept(&cache, 0..5000));
}

#[test]
fn a_hot_entry_larger_than_a_block_survives_a_flood() {
    let cache = lone_rows(2 * BUDGET);
    fill(&cache, 0..1, 3 * MIB);
    for _ in 0..100 {
        assert!(cache.get(&0).is_some());
        flood(&cache, MIB / 2);
    }
}

#[test]
fn a_working_set_outlasts_an_unhinted_scan_that_would_empty_an_lru() {
    let cache = lone_rows(BUDGET);
    read_through(&cache, (0..3000).cycle().take(12_000), KIB);
    flood(&cache, 2 * BUDGET);
    assert!(kept(&cache, 0..3000) > 2400, "{}", kept(&cache, 0..3000));
}

#[test]
fn a_new_working_set_replaces_one_that_was_hot() {
    let cache = lone_rows(BUDGET);
    read_through(&cache, (0..6000).cycle().take(60_000), KIB);
    read_through(&cache, (10_000..16_000).cycle().take(30_000), KIB);
    assert!(read_through(&cache, 10_000..16_000, KIB) > 0.9);
}

#[test]
fn contains_peeks_iteration_and_scan_reads_add_no_heat_but_gets_and_batches_do() {
    let survivors = |look: fn(&Rows, &[u64])| {
        let (cache, keys) = (lone_rows(BUDGET), Vec::from_iter(0..300));
        scatter(&cache, 300);
        for _ in 0..280 {
            look(&cache, &keys);
            crowd_out(&cache, MIB / 2);
        }
        kept(&cache, 0..300)
    };
    let untouched = survivors(|_, _| ());
    assert!(untouched < 30, "{untouched}");
    assert_eq!(survivors(|cache, _| _ = kept(cache, 0..300)), untouched);
    assert_eq!(survivors(|cache, _| _ = cache.iter().count()), untouched);
    let scan = |cache: &Rows, keys: &[u64]| {
        keys.iter().for_each(|key| _ = cache.entry(key).hint(Hint::Scan).get());
    };
    // These count as hits, and so move the policy's clock.
    assert!(survivors(scan) < 30);
    let peek = |cache: &Rows, keys: &[u64]| {
        keys.iter()
            .for_each(|key| _ = (cache.entry(key).peek(), cache.entry(key).get_if(|_| false)));
    };
    assert_eq!(survivors(peek), untouched);
    assert!(survivors(|cache, keys| keys.iter().for_each(|key| _ = cache.get(key))) > 270);
    assert!(survivors(|cache, keys| _ = cache.get_many(keys).count()) > 270);
}

fn insert_hinted(cache: &Rows, keys: std::ops::Range<u64>, hint: Hint) {
    keys.for_each(|key| cache.entry(&key).hint(hint).insert(&value(key, KIB)).unwrap());
}

#[test]
fn a_hinted_scan_does_not_displace_even_entries_that_were_never_read() {
    for pool in without_and_with_thread(BUDGET) {
        let cache = rows(&pool, "acme", UNLIMITED);
        fill(&cache, 0..5500, KIB);
        for _ in 0..2 {
            insert_hinted(&cache, 100_000..120_000, Hint::Scan);
        }
        assert!(kept(&cache, 0..5500) > 5200, "{}", kept(&cache, 0..5500));
    }
}

#[test]
fn a_scanned_entry_that_is_then_used_is_kept() {
    let cache = lone_rows(BUDGET);
    insert_hinted(&cache, 0..200, Hint::Scan);
    for first in (1000..30_000).step_by(200) {
        assert!(read_through(&cache, (0..200).step_by(4), KIB) > 0.9);
        insert_hinted(&cache, first..first + 200, Hint::Scan);
    }
}

#[test]
fn prewarmed_entries_wait_for_their_first_read_longer_than_others() {
    let cache = lone_rows(BUDGET);
    flood(&cache, BUDGET);
    insert_hinted(&cache, 0..2000, Hint::Prewarm);
    insert_hinted(&cache, 2000..4000, Hint::Normal);
    flood(&cache, BUDGET);
    let (prewarmed, others) = (kept(&cache, 0..2000), kept(&cache, 2000..4000));
    assert!(prewarmed > 1800 && others < 1000, "{prewarmed} and {others}");
}

#[test]
fn dead_and_dropped_room_is_reclaimed_before_any_live_entry_and_none_of_it_is_rescued() {
    let deaths: [fn(&Rows); 5] = [
        |cache| (0..3000).for_each(|key| assert!(cache.remove(&key))),
        |cache| cache.drop_group(7),
        |cache| cache.clear(),
        |cache| assert!(cache.tenant().remove_cache("rows")),
        |cache| assert!(cache.tenant().pool().remove_tenant("doomed")),
    ];
    for (number, die) in deaths.into_iter().enumerate() {
        let pool = threadless(BUDGET);
        let (cold, doomed) = (rows(&pool, "cold", UNLIMITED), rows(&pool, "doomed", UNLIMITED));
        fill(&cold, 0..3000, KIB);
        (0..3000).for_each(|key| doomed.entry(&key).group(7).insert(&value(key, KIB)).unwrap());
        assert_eq!(read_through(&doomed, (0..3000).cycle().take(9000), KIB), 1.0);
        die(&doomed);
        fill(&cold, 3000..6000, KIB);
        assert_eq!(kept(&cold, 0..6000), 6000, "death {number}");
        assert_eq!(doomed.stats().rescued_bytes(), 0, "death {number}");
    }
}

#[test]
fn overwrites_without_end_evict_nothing_from_a_half_empty_pool() {
    for pool in without_and_with_thread(BUDGET) {
        let (cache, random) = (rows(&pool, "acme", UNLIMITED), &mut SmallRng::seed_from_u64(1));
        fill(&cache, 0..3500, KIB);
        for key in (0..50_000).map(|_| random.random_range(1000..3500)) {
            fill(&cache, key..key + 1, KIB);
        }
        assert_eq!(read_through(&cache, 0..3500, KIB), 1.0);
    }
}

#[test]
fn the_thread_frees_dropped_entries_without_being_asked() {
    let pool = Pool::new(4 * BUDGET).unwrap();
    let cache = rows(&pool, "acme", UNLIMITED);
    flood(&cache, 2 * BUDGET);
    cache.clear();
    wait_until(|| cache.tenant().stats().bytes() < BUDGET / 4);
    assert_eq!(pool.stats().washer().blocks_washed_by_writers(), 0);
}

#[test]
fn the_thread_gets_room_ready_after_a_writer_has_filled_the_pool() {
    let pool = Pool::new(BUDGET).unwrap();
    let cache = rows(&pool, "acme", UNLIMITED);
    flood(&cache, BUDGET);
    let by_thread = || {
        let work = pool.stats().washer();
        work.blocks_washed() - work.blocks_washed_by_writers()
    };
    let before = by_thread();
    wait_until(|| {
        flood(&cache, 16 * KIB);
        by_thread() > before + 20
    });
}

#[test]
fn a_threadless_pool_repeats_exactly() {
    let run = || {
        let (pool, random) = (threadless(4 * MIB), &mut SmallRng::seed_from_u64(1));
        let first = rows(&pool, "first", Quota::new(MIB, 3 * MIB));
        let favoured = first.tenant().cache_builder("favoured").priority(5).create().unwrap();
        let caches = [first, favoured, rows(&pool, "second", UNLIMITED)];
        let mut hits = Vec::new();
        for _ in 0..100_000 {
            let cache = &caches[random.random_range(0..3)];
            let key = random.random_range(0..150u64) * random.random_range(0..150);
            match random.random_range(0..5000) {
                0 => cache.clear(),
                1..10 => cache.drop_group(key % 40),
                10..200 => _ = cache.remove(&key),
                _ if cache.get(&key).is_some() => hits.push(key),
                _ => cache
                    .entry(&key)
                    .group(key % 40)
                    .insert(&value(key, key as usize % 2000))
                    .unwrap(),
            }
        }
        (hits, pool.stats())
    };
    let (first, second) = (run(), std::thread::spawn(run).join().unwrap());
    assert!(first.1.washer().rescued_bytes() > 0);
    assert_eq!(first.1.tenants(), second.1.tenants());
    assert!(first.0 == second.0);
}

#[test]
fn hot_entries_of_any_size_survive_in_blocks_that_are_two_thirds_hot() {
    for len in [KIB, 16 * KIB, 64 * KIB] {
        let (cache, count) = (lone_rows(BUDGET), (BUDGET / 2 / len) as u64);
        fill(&cache, 0..count, len);
        for first in (1..=40).map(|round| round << 20) {
            let hot = (0..count).chain(0..count).filter(|key| key % 3 > 0);
            assert_eq!(read_through(&cache, hot, len), 1.0, "{len} bytes");
            fill(&cache, first..first + count / 8, len);
        }
    }
}

#[test]
fn a_dropped_group_gives_up_its_room_even_from_blocks_that_it_shares() {
    let cache = lone_rows(BUDGET);
    (0..6000).for_each(|key| cache.entry(&key).group(key % 2).insert(&value(key, KIB)).unwrap());
    cache.drop_group(1);
    fill(&cache, 6000..8500, KIB);
    assert_eq!(kept(&cache, 0..8500), 5500);
}
