//! Estimates of the misses at other sizes, against pools of those sizes.

use std::time::Duration;

use blockwash::{ManualClock, Pool, TenantStats};
use rand::prelude::*;
use rand_distr::Zipf;

use crate::workload::*;

fn after_zipf_reads(budget: usize) -> TenantStats {
    let (rows, mut random) = (lone_rows(budget), SmallRng::seed_from_u64(1));
    let keys = Zipf::new(40_000.0, 0.8).unwrap();
    for _ in 0..150_000 {
        rows.get_or_insert_with(&(random.sample(keys) as u64), || [0; 2000]);
    }
    rows.tenant().stats()
}

#[test]
fn estimates_are_within_three_points_of_pools_of_those_sizes() {
    let curve = after_zipf_reads(8 * MIB).miss_curve().unwrap();
    for (estimate, size) in
        [(curve.at_half(), 4), (curve.at_twice(), 16), (curve.at_four_times(), 32)]
    {
        let real = 1.0 - after_zipf_reads(size * MIB).hit_ratio();
        assert!((estimate - real).abs() < 0.03, "{estimate} for {real} at {size} MiB");
    }
}

#[test]
fn more_memory_is_not_promised_to_save_misses_that_expiry_causes() {
    let clock = ManualClock::new();
    let pool =
        Pool::builder(8 * MIB).background_washer(false).clock(clock.clone()).build().unwrap();
    let tenant = pool.add_tenant("tenant", UNLIMITED).unwrap();
    let rows: Rows =
        tenant.cache_builder("rows").time_to_live(Duration::from_secs(5)).create().unwrap();
    assert!(tenant.stats().miss_curve().is_none());
    let mut random = SmallRng::seed_from_u64(1);
    for _ in 0..100_000 {
        clock.advance(Duration::from_millis(1));
        rows.get_or_insert_with(&random.random_range(0..5000), || [0; 100]);
    }
    let stats = tenant.stats();
    assert!((stats.miss_curve().unwrap().at_four_times() + stats.hit_ratio() - 1.0).abs() < 0.01);
}

#[test]
fn a_curve_follows_a_change_of_load_within_a_few_turnovers() {
    let (rows, mut random) = (lone_rows(8 * MIB), SmallRng::seed_from_u64(1));
    let mut read = |keys: std::ops::Range<u64>, count| {
        (0..count).for_each(|_| {
            _ = rows.get_or_insert_with(&random.random_range(keys.clone()), || [0; 2000])
        });
        rows.tenant().stats().miss_curve().unwrap()
    };
    assert!(read(0..1000, 500_000).at_half() < 0.05);
    // It now holds a quarter of its keys.
    let curve = read(1000..17_000, 40_000);
    assert!(curve.at_half() > 0.8 && (0.45..0.65).contains(&curve.at_twice()), "{curve:?}");
}

#[test]
fn more_memory_is_not_promised_to_save_misses_that_removals_cause() {
    let (rows, mut random) = (lone_rows(8 * MIB), SmallRng::seed_from_u64(1));
    for _ in 0..100_000 {
        rows.get_or_insert_with(&random.random_range(0..12_000), || [0; 2000]);
        rows.remove(&random.random_range(0..12_000));
    }
    let curve = rows.tenant().stats().miss_curve().unwrap();
    assert!((0.45..0.56).contains(&curve.at_four_times()), "{curve:?}");
}

#[test]
fn every_busy_tenant_has_a_curve() {
    let (pool, mut random) = (threadless(16 * MIB), SmallRng::seed_from_u64(1));
    let all = Vec::from_iter((0..40).map(|it| rows(&pool, &it.to_string(), UNLIMITED)));
    for rows in all.iter().cycle().take(200_000) {
        rows.get_or_insert_with(&random.random_range(0..750), || [0; 2000]);
    }
    for tenant in pool.stats().tenants() {
        let curve = tenant.miss_curve().unwrap();
        assert!(curve.at_half() > 0.75 && (0.35..0.65).contains(&curve.at_twice()), "{curve:?}");
    }
}
