//! The engine's own memory, counted against a tenant.

use blockwash::{Error, Quota};

use crate::workload::*;

#[test]
fn the_washer_makes_room_for_a_charge_and_the_room_returns_with_the_guard() {
    for quota in [Quota::new(0, 8 * MIB), UNLIMITED] {
        for pool in without_and_with_thread(if quota == UNLIMITED { 8 * MIB } else { 32 * MIB }) {
            let cache = rows(&pool, "acme", quota);
            read_through(&cache, (0..6000).cycle().take(24_000), KIB);
            let mut memtable = cache.tenant().charge(2 * MIB).unwrap();
            memtable.resize(6 * MIB).unwrap();
            for _ in 0..2 {
                let stats = cache.tenant().stats();
                assert!(stats.bytes() <= 8 * MIB && cache.stats().bytes() <= 2 * MIB, "{stats:?}");
                assert_eq!(stats.charged_bytes(), 6 * MIB);
                flood(&cache, 8 * MIB);
            }
            drop(memtable);
            flood(&cache, 8 * MIB);
            assert!(cache.stats().bytes() > 6 * MIB, "{}", pool.stats());
        }
    }
}

#[test]
fn a_charge_that_cannot_fit_is_refused_and_changes_nothing() {
    let cache = rows(&threadless(16 * MIB), "acme", Quota::new(0, 4 * MIB));
    let tenant = cache.tenant();
    let mut memtable = tenant.charge(2 * MIB).unwrap();
    fill(&cache, 0..500, KIB);
    for bytes in [4 * MIB + 1, usize::MAX] {
        assert!(matches!(tenant.charge(bytes), Err(Error::TooLarge { .. })));
        assert!(memtable.resize(bytes).is_err());
    }
    assert!(matches!(tenant.charge(3 * MIB), Err(Error::NoRoom { .. })));
    assert_eq!((memtable.bytes(), tenant.stats().charged_bytes()), (2 * MIB, 2 * MIB));
    assert_eq!(kept(&cache, 0..500), 500);
}

#[test]
fn a_charge_evicts_nothing_within_another_tenants_minimum() {
    let pool = threadless(16 * MIB);
    let owner = rows(&pool, "owner", Quota::new(12 * MIB, 16 * MIB));
    let engine = pool.add_tenant("engine", UNLIMITED).unwrap();
    fill(&owner, 0..10_000, KIB);
    let charges: Vec<_> = (0..200).map_while(|_| engine.charge(100 * KIB).ok()).collect();
    assert!((30..70).contains(&charges.len()), "{}", charges.len());
    assert_eq!(kept(&owner, 0..10_000), 10_000);
}

#[test]
fn a_charge_counts_against_the_budget_until_it_is_dropped_even_after_its_tenant_has_gone() {
    let pool = threadless(8 * MIB);
    let memtable = pool.add_tenant("gone", UNLIMITED).unwrap().charge(6 * MIB).unwrap();
    pool.remove_tenant("gone");
    let cache = rows(&pool, "acme", UNLIMITED);
    flood(&cache, 8 * MIB);
    assert!(cache.stats().bytes() <= 2 * MIB);
    drop(memtable);
    flood(&cache, 8 * MIB);
    assert!(cache.stats().bytes() > 6 * MIB);
    pool.validate();
}

#[test]
fn charges_cannot_keep_another_tenant_from_its_minimum() {
    let pool = threadless(16 * MIB);
    let owner = rows(&pool, "owner", Quota::new(12 * MIB, 16 * MIB));
    let engine = pool.add_tenant("engine", UNLIMITED).unwrap();
    let _charges: Vec<_> = (0..200).map_while(|_| engine.charge(100 * KIB).ok()).collect();
    fill(&owner, 0..9000, KIB);
    assert_eq!(kept(&owner, 0..9000), 9000);
}

#[test]
fn a_charge_in_the_way_of_a_later_minimum_cannot_grow_and_moves_outside_the_budget() {
    let pool = threadless(16 * MIB);
    let engine = pool.add_tenant("engine", UNLIMITED).unwrap();
    let mut memtable = engine.charge(12 * MIB).unwrap();
    let owner = rows(&pool, "owner", Quota::new(12 * MIB, 16 * MIB));
    assert!(matches!(memtable.resize(12 * MIB + 1), Err(Error::NoRoom { .. })));
    fill(&owner, 0..9000, KIB);
    assert!(kept(&owner, 0..9000) == 9000 && pool.stats().bytes() <= 16 * MIB);
    assert!((5 * MIB..7 * MIB).contains(&engine.stats().outside_bytes()), "{}", pool.stats());

    memtable.resize(2 * MIB).unwrap();
    assert!(matches!(memtable.resize(5 * MIB), Err(Error::NoRoom { .. })));
    assert_eq!((kept(&owner, 0..9000), engine.stats().outside_bytes()), (9000, 0));
}
