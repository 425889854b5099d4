//! Minimums that fill the budget.

use blockwash::Quota;

use crate::workload::*;

#[test]
fn the_pools_own_overhead_is_shared_evenly_whoever_fills_last() {
    for pool in without_and_with_thread(32 * MIB) {
        let quota = Quota::new(MIB, Quota::NO_MAX);
        let all = Vec::from_iter((0..32).map(|it| rows(&pool, &it.to_string(), quota)));
        all.iter().for_each(|rows| flood(rows, 2 * MIB));
        let least = all.iter().map(|rows| rows.tenant().stats().bytes()).min().unwrap();
        assert!(least > 750 * KIB, "{}", pool.stats());
        pool.validate();
    }
}

#[test]
fn a_large_charge_leaves_room_to_rescue_its_tenants_hot_entries() {
    let pool = threadless(64 * MIB);
    let neighbour = rows(&pool, "neighbour", Quota::new(31 * MIB, 64 * MIB));
    let engine = rows(&pool, "engine", Quota::new(32 * MIB, 64 * MIB));
    fill(&neighbour, 0..1, 300 * KIB);
    let _removed_but_pinned = neighbour.take(&0).unwrap();
    fill(&neighbour, 1..8000, 4000);
    fill(&engine, 0..30_000, 1000);
    let hot = || (0..30_000).step_by(10);
    (0..20).for_each(|_| hot().for_each(|key| _ = engine.get(&key)));
    let _memtable = engine.tenant().charge(20 * MIB).unwrap();
    assert!(hot().filter(|key| engine.contains(key)).count() >= 2850);
}

/// Has a tenant with a minimum of 16 MiB store 14, after a neighbour with one of 12 has `taken` the pool.
fn assert_owed_beside(take: impl Fn(&Rows, &dyn Fn())) {
    for pool in without_and_with_thread(32 * MIB) {
        let owed = rows(&pool, "owed", Quota::new(16 * MIB, 32 * MIB));
        take(&rows(&pool, "holder", Quota::new(12 * MIB, 32 * MIB)), &|| {
            fill(&owed, 0..3600, 4000);
            assert_eq!(kept(&owed, 0..3600), 3600);
        });
        pool.wash();
        assert!(pool.stats().tenants().iter().all(|it| it.outside_bytes() == 0));
        pool.validate();
    }
}

#[test]
fn a_few_references_to_large_values_do_not_keep_a_neighbour_from_its_minimum() {
    assert_owed_beside(|rows, check| {
        fill(rows, 0..7, 4 * MIB);
        let _held = Vec::from_iter((0..7).map(|key| rows.get(&key).unwrap()));
        check();
    });
}

#[test]
fn nor_do_reservations() {
    assert_owed_beside(|rows, check| {
        let _held = Vec::from_iter((0..7).map(|key| rows.entry(&key).reserve(4 * MIB).unwrap()));
        check();
    });
}

#[test]
fn nor_does_a_charge_within_a_minimum_that_leaves_no_room_for_the_pools_overhead() {
    let pool = threadless(64 * MIB);
    let small = rows(&pool, "small", Quota::new(256 * KIB, MIB));
    let large = pool.add_tenant("large", Quota::new(64 * MIB - 256 * KIB, 64 * MIB)).unwrap();
    let _charges = Vec::from_iter(std::iter::from_fn(|| large.charge(4 * KIB).ok()));
    fill(&small, 0..150, 1000);
    assert_eq!(kept(&small, 0..150), 150);
}

#[test]
fn a_large_value_within_a_minimum_is_stored_at_the_first_try() {
    let pool = threadless(64 * MIB);
    let owed = rows(&pool, "owed", Quota::new(10 * MIB, 64 * MIB));
    let neighbour = rows(&pool, "neighbour", Quota::new(50 * MIB, 64 * MIB));
    fill(&neighbour, 0..9, 7 * MIB);
    fill(&owed, 0..1, 8 * MIB);
    assert!(owed.contains(&0));
}

#[test]
fn a_charge_of_a_whole_maximum_is_refused_before_anything_is_washed() {
    for max in [8 * MIB, 32 * MIB] {
        let rows = rows(&threadless(32 * MIB), "acme", Quota::new(0, max));
        fill(&rows, 0..1000, 4000);
        assert!(rows.tenant().charge(max).is_err());
        assert_eq!(kept(&rows, 0..1000), 1000);
    }
}
