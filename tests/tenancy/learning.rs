//! Many caches learn together, and each departs from the others as far as its own keys show.

use blockwash::{Pool, Quota};
use rand::prelude::*;
use rand_distr::Zipf;

use crate::workload::*;

static ZEROS: [u8; 100_000] = [0; _];

fn misses(rows: &Rows, key: u64, len: usize) -> usize {
    let is_miss = rows.get(&key).is_none();
    is_miss.then(|| rows.insert(&key, &ZEROS[..len]).unwrap()).into_iter().count()
}

fn tenants(pool: &Pool, count: usize) -> Vec<Rows> {
    (0..count).map(|it| rows(pool, &it.to_string(), UNLIMITED)).collect()
}

#[test]
fn keys_that_are_dealt_to_fifty_tenants_miss_about_as_in_one_and_share_evenly() {
    let [(one, _), (many, bytes)] = [1, 50].map(|count| {
        let (all, mut random) = (tenants(&threadless(32 * MIB), count), SmallRng::seed_from_u64(1));
        let keys = Zipf::new(100_000.0, 0.8).unwrap();
        let read = |key: u64| misses(&all[key as usize % count], key, 4000);
        let missed: usize = (0..150_000).map(|_| random.sample(keys) as u64).map(read).sum();
        (missed, Vec::from_iter(all.iter().map(|it| it.tenant().stats().bytes())))
    });
    assert!(many < one * 105 / 100, "{many} against {one}");
    assert!(*bytes.iter().max().unwrap() < bytes.iter().min().unwrap() * 3 / 2, "{bytes:?}");
}

#[test]
fn a_loop_a_skewed_load_and_a_scan_are_each_priced_as_what_they_are() {
    let (all, mut random) = (tenants(&threadless(32 * MIB), 3), SmallRng::seed_from_u64(1));
    let (keys, mut missed) = (Zipf::new(100_000.0, 1.0).unwrap(), [0; 3]);
    for step in 0..100_000 {
        let keys = [step % 5000, random.sample(keys) as u64, step];
        for at in 0..3 {
            missed[at] += misses(&all[at], keys[at], 4000) * usize::from(step >= 50_000);
        }
    }
    // Under LRU the loop would miss all of its 50,000 reads, and the skewed load 20,000.
    assert!(missed[0] < 5000 && missed[1] < 20_000, "{missed:?}");
    assert!(all[2].tenant().stats().bytes() < 2 * MIB);
}

#[test]
fn the_memory_for_learning_does_not_grow_with_the_caches() {
    let (pool, mut random) = (threadless(64 * MIB), SmallRng::seed_from_u64(1));
    let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
    let all: Vec<Rows> =
        (0..10_000).map(|it| tenant.typed_cache(&it.to_string()).unwrap()).collect();
    for rows in all.iter().cycle().take(20_000) {
        (0..3).for_each(|_| _ = misses(rows, random.random_range(0..8), 30_000));
    }
    let contents: usize = all.iter().map(|it| it.stats().bytes()).sum();
    assert!(tenant.stats().bytes() > 60 * MIB && contents > 40 * MIB, "{contents}");
}

#[test]
fn busy_tenants_that_stop_give_way_to_one_of_larger_entries() {
    let (pool, mut random) = (threadless(16 * MIB), SmallRng::seed_from_u64(1));
    let sleepers = tenants(&pool, 20);
    for rows in sleepers.iter().cycle().take(400_000) {
        misses(rows, random.random_range(0..6000), 100);
    }
    let pages = rows(&pool, "pages", UNLIMITED);
    let missed: usize =
        (0..20_000).map(|_| misses(&pages, random.random_range(0..700), 16 * KIB)).sum();
    assert!(missed < 700 * 13 / 10, "{missed}");
}

#[test]
fn a_thousand_tenants_keep_ten_rows_each_in_sixteen_mebibytes() {
    let all = tenants(&threadless(16 * MIB), 1000);
    (0..10).for_each(|key| all.iter().for_each(|rows| fill(rows, key..key + 1, 100)));
    assert!(all.iter().all(|rows| kept(rows, 0..10) == 10));
}

#[test]
fn a_small_cap_holds_a_working_set_of_a_tenth_less() {
    for (cap, len) in
        [256 * KIB, MIB].into_iter().flat_map(|cap| [16, 104, 1000, 4096].map(|len| (cap, len)))
    {
        for pool in without_and_with_thread(16 * MIB) {
            let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
            let rows: Rows = tenant.cache_builder("rows").cap(cap).create().unwrap();
            let count = (cap * 10 / 11 / (8 + 8 + len + 18)) as u64;
            fill(&rows, 0..count, len);
            assert_eq!(kept(&rows, 0..count) as u64, count, "{len} bytes under {cap}");
        }
    }
}

/// The share of the pool that the first of two tenants ends with, if the second reads `times` as often.
fn share_beside(first: &Rows, second: &Rows, times: usize) -> f64 {
    let (keys, mut random) = (Zipf::new(50_000.0, 0.9).unwrap(), SmallRng::seed_from_u64(1));
    for step in 0..200_000 {
        misses(
            if step % (times + 1) == 0 { first } else { second },
            random.sample(keys) as u64,
            2000,
        );
    }
    first.stats().bytes() as f64 / (first.stats().bytes() + second.stats().bytes()) as f64
}

#[test]
fn a_weight_of_ten_offsets_tenfold_traffic() {
    let [light, heavy] = [1, 10].map(|weight| {
        let pool = threadless(8 * MIB);
        share_beside(
            &rows(&pool, "quiet", UNLIMITED.with_weight(weight)),
            &rows(&pool, "busy", UNLIMITED),
            10,
        )
    });
    assert!(light < 0.2 && (0.35..0.65).contains(&heavy), "{light}, {heavy}");
    assert!(threadless(8 * MIB).add_tenant("none", Quota::new(0, MIB).with_weight(0)).is_err());
}

#[test]
fn a_cache_that_states_a_dearer_miss_brings_its_tenant_nothing() {
    for overhead in [0, usize::MAX] {
        let pool = threadless(8 * MIB);
        let tenant = pool.add_tenant("stating", UNLIMITED).unwrap();
        let stating: Rows = tenant.cache_builder("rows").miss_overhead(overhead).create().unwrap();
        let share = share_beside(&stating, &rows(&pool, "plain", UNLIMITED), 1);
        assert!((0.4..0.6).contains(&share), "{share} with {overhead}");
    }
}

#[test]
fn the_stated_cost_of_a_miss_decides_between_small_and_large_entries() {
    let [by_bytes, by_default, by_requests] = [0, 16 * KIB, usize::MAX].map(|overhead| {
        let tenant = threadless(8 * MIB).add_tenant("acme", UNLIMITED).unwrap();
        let rows: Rows = tenant.cache_builder("rows").miss_overhead(overhead).create().unwrap();
        let mut random = SmallRng::seed_from_u64(1);
        // Each kind would fill the pool. A large entry is read 25 times as often, and is 100 times the size.
        for _ in 0..8000 {
            misses(&rows, random.random_range(0..80), 100_000);
            (0..4).for_each(|_| _ = misses(&rows, random.random_range(80..8080), 1000));
        }
        (0..80).filter(|key| rows.contains(key)).count()
    });
    assert!(
        by_bytes > 60 && by_default > 50 && by_requests < 30,
        "{by_bytes}, {by_default}, {by_requests}"
    );
}
