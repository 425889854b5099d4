//! Tenants' shares of the disk, of the memory for its index, and of its write budget.

use std::time::Duration;

use blockwash::{Error, Pool, Quota, Restart};

use super::rig::*;
use crate::workload::{KIB, MIB};

fn tenant(pool: &Pool, name: &str, quota: Quota) -> Pages {
    pages(&pool.add_tenant(name, quota).unwrap(), Restart::immutable("v1"))
}

fn bytes(pages: &Pages) -> usize {
    pages.tenant().stats().disk().bytes()
}

#[test]
fn a_minimum_is_lent_comes_back_and_holds_against_a_flood() {
    let rig = Rig::new(16 * MIB);
    let pool = rig.pool();
    let (quiet, busy) =
        (tenant(&pool, "quiet", ANY.with_disk(6 * MIB, 16 * MIB)), tenant(&pool, "busy", ANY));
    (0..3).for_each(|_| {
        (0..7000).for_each(|key| {
            if count(&busy, key..key + 1) == 0 {
                fill(&busy, key..key + 1)
            }
        })
    });
    pool.wash();
    assert!(bytes(&busy) > 12 * MIB);
    fill(&quiet, 0..2500);
    pool.wash();
    fill(&busy, 10_000..40_000);
    assert_eq!(count(&quiet, 0..2500), 2500);
}

#[test]
fn minimums_that_fill_the_disk_each_give_up_the_same_room_for_the_journal() {
    let rig = Rig::new(16 * MIB);
    let (pool, quota) = (rig.pool(), ANY.with_disk(4 * MIB, Quota::NO_MAX));
    let caches = ["a", "b", "c", "d"].map(|name| tenant(&pool, name, quota));
    // The entries of some are worth much less than the others'.
    for (cache, len) in caches.iter().zip([500, 1000, 8000, 16_000]) {
        (0..8 * MIB / len).for_each(|key| cache.insert(&(key as u64), &vec![0; len]).unwrap());
        pool.wash();
    }
    let sizes = caches.each_ref().map(bytes);
    let (least, most) = (sizes.iter().min().unwrap(), sizes.iter().max().unwrap());
    assert!(*least > 3 * MIB && most - least <= MIB, "{sizes:?}");
}

#[test]
fn tiny_entries_that_fill_the_index_cost_a_neighbour_of_large_ones_nothing() {
    let rig = Rig::new(32 * MIB);
    let pool = rig.pool();
    let [large, tiny] = ["large", "tiny"].map(|name| tenant(&pool, name, ANY));
    fill(&large, 0..3000);
    (0..200_000).for_each(|key| tiny.insert(&key, &[]).unwrap());
    assert!(tiny.tenant().stats().disk().memory_bytes() > MEMORY / 6);
    fill(&large, 3000..6000);
    assert_eq!(count(&large, 0..6000), 6000);
}

#[test]
fn a_tenant_with_no_room_for_an_index_costs_one_whose_minimum_is_the_budget_nothing() {
    let rig = Rig::new(32 * MIB);
    let pool = rig.pool();
    let guest = tenant(&pool, "guest", ANY);
    fill(&guest, 0..3000);
    let owner = tenant(&pool, "owner", Quota::new(MEMORY, MEMORY));
    fill(&owner, 0..6000);
    pool.wash();
    assert_eq!(count(&owner, 0..6000), 6000);
}

#[test]
fn a_tenant_pays_for_the_queue_while_it_writes() {
    let rig = Rig::new(64 * MIB);
    let pool = Pool::builder(32 * MIB).disk(rig.disk()).background_washer(false).build().unwrap();
    let cache = pages(&pool.add_tenant("t", Quota::new(0, 4 * MIB)).unwrap(), Restart::cold());
    let beside_the_index = || {
        let stats = cache.tenant().stats();
        stats.bytes() - cache.stats().bytes() - stats.disk().memory_bytes()
    };
    fill(&cache, 0..10_000);
    pool.wash();
    let (busy, total) = (beside_the_index(), pool.stats().bytes());
    (0..40).for_each(|_| pool.wash());
    assert!(busy > beside_the_index() + 128 * KIB, "{busy}, and then {}", beside_the_index());
    assert!(pool.stats().bytes().abs_diff(total) < 32 * KIB, "the pool pays for the rest");
}

#[test]
fn a_maximum_holds_and_a_cut_is_met_before_it_returns() {
    let rig = Rig::new(32 * MIB);
    let pages = tenant(&rig.pool(), "t", ANY.with_disk(0, 8 * MIB));
    for first in (0..15_000).step_by(500) {
        fill(&pages, first..first + 500);
        assert!(bytes(&pages) <= 8 * MIB);
    }
    assert!(bytes(&pages) > 7 * MIB);
    for max in [2 * MIB, 0] {
        pages.tenant().set_quota(ANY.with_disk(0, max)).unwrap();
        assert!((max * 3 / 4..=max).contains(&bytes(&pages)), "{} of {max}", bytes(&pages));
    }
}

#[test]
fn minimums_beyond_the_size_are_refused_and_change_nothing() {
    let rig = Rig::new(16 * MIB);
    let (pool, half) = (rig.pool(), ANY.with_disk(8 * MIB, 8 * MIB));
    let [first, _] = ["a", "b"].map(|name| pool.add_tenant(name, half).unwrap());
    let more = ANY.with_disk(9 * MIB, 9 * MIB);
    assert!(matches!(pool.add_tenant("c", half), Err(Error::DiskMinimumsExceedSize { .. })));
    assert!(matches!(first.set_quota(more), Err(Error::DiskMinimumsExceedSize { .. })));
    assert!(first.set_quota(Quota::new(2 * MEMORY, Quota::NO_MAX)).is_err());
    assert!(
        first.quota() == half && pool.add_tenant("c", half).is_err() && pool.tenant("c").is_none()
    );
    assert!(pool.remove_tenant("b") && first.set_quota(more).is_ok());
    assert!(matches!(
        first.set_quota(ANY.with_disk(2 * MIB, MIB)),
        Err(Error::MinimumAboveMaximum { .. })
    ));
}

#[test]
fn the_space_of_tenants_that_do_not_come_back_goes_first() {
    let rig = Rig::new(16 * MIB);
    let pool = rig.pool();
    ["gone", "back"].iter().for_each(|name| fill(&tenant(&pool, name, ANY), 0..3500));
    pool.close(AMPLE).unwrap();
    let pool = rig.pool();
    let (back, new) = (tenant(&pool, "back", ANY), tenant(&pool, "new", ANY));
    fill(&new, 0..3000);
    pool.wash();
    assert_eq!((count(&back, 0..3500), count(&new, 0..3000)), (3500, 3000));
    assert!(count(&tenant(&pool, "gone", ANY), 0..3500) < 1800);
}

#[test]
fn the_index_of_tiny_entries_is_charged_and_takes_a_quarter_at_most() {
    for max in [MEMORY, MIB] {
        let rig = Rig::new(64 * MIB);
        let pool = rig.pool();
        let tenant = pool.add_tenant("t", Quota::new(0, max)).unwrap();
        let cache = tenant
            .cache_builder::<u64, u8>("c")
            .on_disk(Restart::after_close(""))
            .create()
            .unwrap();
        for key in 0..300_000 {
            cache.insert(&key, &1).unwrap();
            assert!(
                key % 1000 != 0 || pool.stats().bytes() <= MEMORY + MEMORY / 32,
                "{}",
                pool.stats()
            );
        }
        pool.wash();
        let (stats, disk) = (tenant.stats(), tenant.stats().disk());
        assert!((max / 6..max / 4 + 8 * KIB).contains(&disk.memory_bytes()), "{disk:?}");
        assert!(
            stats.bytes() <= max && stats.bytes() > disk.memory_bytes() + cache.stats().bytes()
        );
    }
}

#[test]
fn a_smaller_pool_recovers_no_more_than_its_index_may_have() {
    let rig = Rig::new(64 * MIB);
    let pool = Pool::builder(32 * MIB).disk(rig.disk()).background_washer(false).build().unwrap();
    let cache = tenant(&pool, "t", ANY);
    (0..200_000).for_each(|key| cache.insert(&key, &[]).unwrap());
    close(cache);
    let pool = rig.pool();
    assert!(
        pool.recovery().unwrap().unfit_entries() > 100_000 && pool.stats().bytes() < MEMORY / 3,
        "{}",
        pool.stats()
    );
}

#[test]
fn a_write_budget_holds_and_a_modest_tenant_gets_all_that_it_asks_for() {
    let rig = Rig::new(64 * MIB);
    let pool = rig.builder().disk(rig.disk().write_budget(MIB)).build().unwrap();
    let quota = Quota::new(0, MIB);
    let [greedy, modest] = ["greedy", "modest"]
        .map(|name| pages(&pool.add_tenant(name, quota).unwrap(), Restart::cold()));
    for step in 0..200 {
        fill(&greedy, step * 200..(step + 1) * 200);
        fill(&modest, step * 10..(step + 1) * 10);
        rig.clock.advance(Duration::from_millis(100));
    }
    let [greedy, modest] = [greedy, modest].map(|it| it.stats().disk());
    assert!(
        (17..=21).contains(&((greedy.written_bytes() + modest.written_bytes()) >> 20)),
        "{greedy:?} {modest:?}"
    );
    assert!(greedy.drops() > 0 && modest.drops() * 10 < modest.writes(), "{greedy:?} {modest:?}");
}

#[test]
fn a_thousand_tenants_whose_minimums_fill_the_disk_all_restart_warm() {
    // Each needs two extents, and the journal a few MiB.
    let rig = Rig::new(136 * MIB);
    let open = || {
        let pool =
            Pool::builder(32 * MIB).disk(rig.disk()).background_washer(false).build().unwrap();
        let quota = ANY.with_disk(rig.size / 1000, Quota::NO_MAX);
        Vec::from_iter((0..1000).map(|number| tenant(&pool, &number.to_string(), quota)))
    };
    let caches = open();
    (0..40).for_each(|key| caches.iter().for_each(|pages| fill(pages, key..key + 1)));
    assert!(caches[0].tenant().pool().stats().bytes() <= 33 * MIB);
    close(caches[0].clone());
    let least = open().iter().map(|pages| count(pages, 0..40)).min();
    assert_eq!(least, Some(40));
}

#[test]
fn a_maximum_of_zero_in_memory_empties_the_disk_too_and_keeps_it_empty() {
    let (rig, off, restart) = (Rig::new(32 * MIB), Quota::new(0, 0), || Restart::immutable("v1"));
    let cache = rig.pages(restart());
    let is_empty = |cache: &Pages| {
        cache.tenant().pool().wash();
        count(cache, 0..4000) == 0 && cache.tenant().stats().disk().bytes() == 0
    };
    fill(&cache, 0..4000);
    cache.tenant().set_quota(off).unwrap();
    fill(&cache, 0..4000);
    assert!(is_empty(&cache));
    cache.tenant().set_quota(ANY).unwrap();
    assert!(is_empty(&cache));
    fill(&cache, 0..4000);
    assert_eq!(count(&cache, 0..4000), 4000);
    close(cache);
    assert!(is_empty(&pages(&rig.pool().add_tenant("t", off).unwrap(), restart())));
}
