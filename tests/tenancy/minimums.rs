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
