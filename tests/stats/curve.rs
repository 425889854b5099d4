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
