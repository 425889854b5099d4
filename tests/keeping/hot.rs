//! Entries in use stay, whatever else goes on.

use blockwash::lsm::{MacroBlockId, Prefix, Suite};
use blockwash::{Charge, Quota};
use rand::seq::SliceRandom;

use super::traffic::*;
use crate::workload::*;

#[test]
fn few_or_many_and_small_or_large_they_stay_beside_one_off_keys_and_a_busy_tenant() {
    for (count, len) in [(4, 50), (3000, 50), (1000, 4 * KIB), (20, 200 * KIB), (1, 3 * MIB)] {
        for pool in without_and_with_thread(16 * MIB) {
            let (ours, busy) = (rows(&pool, "ours", UNLIMITED), rows(&pool, "busy", UNLIMITED));
            let (mut key, mut missed) = (zipf(50_000, 0.8), 0);
            for round in 0..120 {
                let misses_now = (0..count).filter(|&key| misses(&ours, key, len)).count();
                missed += if round >= 20 { misses_now } else { 0 };
                flood(&ours, 200 * KIB);
                (0..400).for_each(|_| _ = misses(&busy, key(), KIB));
            }
            assert!(
                missed as u64 <= count,
                "{missed} misses of {count} x {len} bytes in 100 rounds"
            );
        }
    }
}

#[test]
fn bloom_filters_in_use_stay_beside_a_busy_tenant() {
    let keys = Vec::from_iter((0..2000u64).map(u64::to_be_bytes));
    for pool in without_and_with_thread(16 * MIB) {
        let (ours, busy) = (rows(&pool, "ours", UNLIMITED), rows(&pool, "busy", UNLIMITED));
        let suite = Suite::new(ours.tenant(), "lsm").unwrap();
        flood(&ours, 32 * MIB);
        let (filters, mut block, mut number) = (suite.filters(), zipf(10_000, 0.8), zipf(400, 0.0));
        let mut rebuilt = 0;
        for step in 0..20_000 {
            misses(&busy, block(), 16 * KIB);
            let (id, before) = (MacroBlockId::new(1, number()), filters.stats().misses());
            filters.may_contain(id, Prefix::WholeKey, &keys[0]);
            if filters.stats().misses() > before {
                filters.prewarm(id, Prefix::WholeKey, &keys).unwrap();
                rebuilt += usize::from(step >= 10_000);
            }
        }
        assert!(rebuilt < 100, "{rebuilt} of 10,000 lookups found no filter");
    }
}

#[test]
fn a_charge_a_lower_budget_and_a_lower_quota_take_the_least_used_first() {
    let cuts: [fn(&Rows) -> Option<Charge>; 3] = [
        |cache| Some(cache.tenant().charge(10 * MIB).unwrap()),
        |cache| cache.tenant().pool().set_budget(6 * MIB).map(|()| None).unwrap(),
        |cache| cache.tenant().set_quota(Quota::new(0, 6 * MIB)).map(|()| None).unwrap(),
    ];
    // The first set fits, so nothing is stored or evicted while it is read.
    for (keys, cut) in [13_000, 40_000].into_iter().flat_map(|keys| cuts.map(|cut| (keys, cut))) {
        for pool in without_and_with_thread(16 * MIB) {
            let (cache, mut key) = (rows(&pool, "acme", UNLIMITED), zipf(keys, 0.99));
            let mut all = Vec::from_iter(0..keys);
            all.shuffle(&mut seeded());
            all.into_iter().for_each(|key| _ = misses(&cache, key, KIB));
            (0..200_000).for_each(|_| _ = misses(&cache, key(), KIB));
            let _charge = cut(&cache);
            assert!(cache.stats().bytes() < 6 * MIB);
            assert!(kept(&cache, 0..100) >= 95, "{} of {keys} keys", kept(&cache, 0..100));
        }
    }
}

#[test]
fn a_small_tenant_keeps_its_hot_entries_under_its_own_maximum() {
    for pool in without_and_with_thread(1 << 30) {
        let cache = rows(&pool, "acme", Quota::new(0, MIB));
        let step = |at: &u64| (misses(&cache, 1000 + at, 200), misses(&cache, at % 500, 200)).1;
        let missed = (0..100_000).filter(step).count();
        assert!(missed < 1500, "{missed}");
    }
}
