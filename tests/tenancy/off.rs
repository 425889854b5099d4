//! A maximum of zero.

use blockwash::lsm::{BlockId, Suite};
use blockwash::{Claim, Error, Hint, Quota};
use futures::executor::block_on;

use crate::workload::*;

const OFF: Quota = Quota::new(0, 0);

#[test]
fn every_write_succeeds_and_stores_nothing() {
    let cache = rows(&threadless(4 * MIB), "acme", OFF);
    let objects = cache.tenant().object_cache::<u64, u64>("objects", |_, _| 0).unwrap();
    fill(&cache, 0..1, MIB);
    block_on(cache.entry(&1).insert_async(b"rows")).unwrap();
    assert_eq!(cache.entry(&2).insert_and_get(b"rows").unwrap(), b"rows");
    assert_eq!(*cache.entry(&3).reserve(2).unwrap().publish().unwrap(), [0; 2]);
    assert_eq!(cache.get_or_insert_with(&4, || *b"rows"), b"rows");
    assert_eq!(*cache.entry(&5).get_or_fill(1, |_| Ok::<_, ()>(())).unwrap(), [0]);
    assert_eq!(cache.entry(&6).compute(|_| Some(*b"rows")).unwrap().unwrap(), b"rows");
    objects.insert(0, 7).unwrap();
    assert_eq!(
        (*objects.insert_and_get(1, 7).unwrap(), *objects.get_or_insert_with(&2, || 7)),
        (7, 7)
    );
    let stats = cache.tenant().stats();
    assert_eq!((kept(&cache, 0..7), objects.iter().count()), (0, 0));
    assert_eq!((stats.inserts(), stats.refusals(), stats.outside_bytes()), (0, 0, 0));
    assert!(stats.quota() == OFF && stats.bytes() < 8 * KIB, "{stats:?}");
}

#[test]
fn callers_still_share_a_load() {
    let cache = rows(&threadless(4 * MIB), "acme", OFF);
    let claims = (cache.entry(&1).claim(), cache.entry(&1).claim());
    let (Claim::Load(load), Claim::Wait(wait)) = claims else { panic!("{claims:?}") };
    load.finish(b"rows").unwrap();
    assert_eq!(wait.wait().unwrap(), b"rows");
}

#[test]
fn turning_it_off_frees_all_even_within_floors_and_turning_it_on_brings_nothing_back() {
    for pool in without_and_with_thread(16 * MIB) {
        let cache = rows(&pool, "acme", UNLIMITED);
        let tenant = cache.tenant();
        let floored: Rows = tenant.cache_builder("floored").floor(2 * MIB).create().unwrap();
        [&cache, &floored].iter().for_each(|cache| fill(cache, 0..3000, KIB));
        let held = cache.get(&0).unwrap().to_handle();
        tenant.set_quota(OFF).unwrap();
        assert_eq!((kept(&cache, 0..3000), kept(&floored, 0..3000)), (0, 0));
        assert_eq!(*held, *value(0, KIB));
        drop(held);
        pool.wash();
        let stats = tenant.stats();
        assert!(stats.bytes() < 16 * KIB && stats.evictions() == 0, "{stats:?}");

        let late: Rows = tenant.cache_builder("late").floor(MIB).create().unwrap();
        let refused = tenant.set_quota(Quota::new(0, 2 * MIB));
        assert!(matches!(refused, Err(Error::FloorsExceedMaximum { .. })));
        fill(&late, 0..1, KIB);
        tenant.set_quota(UNLIMITED).unwrap();
        for cache in [&cache, &floored, &late] {
            fill(cache, 5..10, KIB);
            assert_eq!(kept(cache, 0..3000), 5);
        }
    }
}

#[test]
fn typed_caches_and_small_charges_still_work() {
    let tenant = threadless(4 * MIB).add_tenant("acme", OFF).unwrap();
    let (caches, id) = (Suite::new(&tenant, "lsm").unwrap(), BlockId::new(1, 0, 2));
    let block = caches.blocks().get_or_fill(id, Hint::Normal, 2, |_| Ok::<_, ()>(()));
    assert!(*block.unwrap() == [0; 2] && caches.blocks().get(id).is_none());
    assert!(tenant.charge(KIB).is_ok());
    assert!(matches!(tenant.charge(MIB), Err(Error::TooLarge { .. })));
    tenant.pool().validate();
}

#[test]
fn a_cap_of_zero_and_a_minimum_above_zero_are_refused() {
    let cache = lone_rows(4 * MIB);
    fill(&cache, 0..1, KIB);
    let capped = cache.tenant().cache_builder::<u64, u64>("capped").cap(0).create();
    assert!(matches!(capped, Err(Error::MaximumTooSmall { max: 0, .. })));
    let refused = cache.tenant().set_quota(Quota::new(1, 0));
    assert!(matches!(refused, Err(Error::MinimumAboveMaximum { .. })) && cache.contains(&0));
}
