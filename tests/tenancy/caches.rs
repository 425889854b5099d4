//! How one tenant's caches share its memory: priorities, floors and caps.

use blockwash::Quota;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::workload::*;

fn pair(budget: usize) -> [Rows; 2] {
    let tenant = lone_tenant(budget);
    ["first", "second"].map(|name| tenant.typed_cache(name).unwrap())
}

/// Gives both the same traffic, of which the pool holds less than half.
fn compete(caches: &[Rows; 2], random: &mut SmallRng) -> [usize; 2] {
    for cache in caches.iter().cycle().take(60_000) {
        read_through(cache, [random.random_range(0..4000)], KIB);
    }
    caches.each_ref().map(|cache| cache.stats().entries())
}

#[test]
fn under_equal_traffic_the_higher_priority_keeps_more_and_a_change_takes_effect() {
    let (caches, random) = (pair(4 * MIB), &mut SmallRng::seed_from_u64(1));
    let [first, second] = compete(&caches, random);
    assert!(2 * first < 3 * second && 2 * second < 3 * first, "{first} and {second}");
    caches[0].set_priority(10).unwrap();
    let [first, second] = compete(&caches, random);
    assert!(first > 2 * second, "{first} and {second}");
    caches[1].set_priority(100).unwrap();
    let [first, second] = compete(&caches, random);
    assert!(second > 2 * first, "{first} and {second}");
}

#[test]
fn idle_entries_of_a_high_priority_outlast_a_flood_of_a_low_one() {
    let [schemas, pages] = pair(8 * MIB);
    schemas.set_priority(1000).unwrap();
    fill(&schemas, 0..500, KIB);
    flood(&pages, 40 * MIB);
    assert!(kept(&schemas, 0..500) > 450, "{}", kept(&schemas, 0..500));
}

#[test]
fn a_cache_within_its_floor_loses_nothing_and_lends_the_rest() {
    for pool in without_and_with_thread(16 * MIB) {
        let tenant = pool.add_tenant("acme", Quota::new(0, 8 * MIB)).unwrap();
        let floored: Rows = tenant.cache_builder("floored").floor(6 * MIB).create().unwrap();
        let greedy: Rows = tenant.cache_builder("greedy").priority(1000).create().unwrap();
        fill(&floored, 0..1000, KIB);
        read_through(&greedy, (0..9000).cycle().take(36_000), KIB);
        assert!(greedy.stats().bytes() > 4 * MIB, "{}", pool.stats());
        fill(&floored, 1000..4500, KIB);
        read_through(&greedy, (0..9000).cycle().take(18_000), KIB);
        assert_eq!(kept(&floored, 0..4500), 4500);
    }
}

#[test]
fn a_cache_stays_under_its_cap_and_washes_only_itself() {
    for pool in without_and_with_thread(16 * MIB) {
        let other = rows(&pool, "acme", UNLIMITED);
        let capped: Rows = other.tenant().cache_builder("capped").cap(2 * MIB).create().unwrap();
        fill(&other, 0..8000, KIB);
        for _ in 0..200 {
            flood(&capped, 100 * KIB);
            assert!(capped.stats().bytes() <= 2 * MIB);
        }
        assert!(capped.stats().bytes() > MIB, "{}", pool.stats());
        assert!(capped.insert(&0, &vec![0; 3 * MIB]).is_err());
        assert_eq!(kept(&other, 0..8000), 8000);
    }
}

#[test]
fn a_cap_in_percent_follows_the_tenants_maximum_and_the_budget() {
    let tenant = lone_tenant(32 * MIB);
    let capped: Rows = tenant.cache_builder("capped").cap_percent(25).create().unwrap();
    let holds_about = |cap: usize| (cap * 2 / 3..=cap).contains(&capped.stats().bytes());
    flood(&capped, 16 * MIB);
    assert!(holds_about(8 * MIB), "{}", tenant.pool().stats());
    tenant.pool().set_budget(16 * MIB).unwrap();
    assert!(holds_about(4 * MIB), "{}", tenant.pool().stats());
    tenant.set_quota(Quota::new(0, 8 * MIB)).unwrap();
    assert!(holds_about(2 * MIB), "{}", tenant.pool().stats());
}

#[test]
fn entries_in_use_stay_beside_a_flood_of_any_priority() {
    let [pages, schemas] = pair(8 * MIB);
    schemas.set_priority(u32::MAX).unwrap();
    let mut hit_ratio = 0.0;
    for _ in 0..200 {
        hit_ratio = read_through(&pages, 0..500, KIB);
        flood(&schemas, 200 * KIB);
    }
    assert!(hit_ratio > 0.9, "{hit_ratio}");
}
