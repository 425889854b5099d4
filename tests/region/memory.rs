//! The cache as one of its tenant's caches: charged, washed, cleared and dropped.

use std::iter::repeat_with;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use blockwash::region::{KeyRange, Locator, RegionCache};
use blockwash::{Clock, ManualClock, Pool, Quota};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::rig::{Rig, halves, ids, many, name};

/// Pushes four budgets of pages through a cache of `tenant`, and calls `between` now and then.
fn churn(tenant: &blockwash::Tenant, mut between: impl FnMut()) {
    let pages = tenant.typed_cache::<usize, [u8]>("pages").unwrap();
    for page in 0..4 * Rig::BUDGET / 4096 {
        pages.insert(&page, &[0; 4096]).unwrap();
        pages.get(&page.saturating_sub(64));
        if page % 16 == 0 {
            between();
        }
    }
}

#[test]
fn regions_are_charged_to_the_tenant_until_the_cache_is_dropped() {
    let Rig { cache, tenant, .. } = Rig::new(vec![]);
    cache.insert(&many(5000)).unwrap();
    let charged = cache.stats().charged_bytes();
    assert!(charged > 5000 * 250 && charged == tenant.stats().charged_bytes());
    drop(cache);
    assert_eq!((tenant.stats().charged_bytes(), tenant.stats().caches().len()), (0, 0));
}

#[test]
fn reloading_a_region_again_and_again_takes_no_more_memory() {
    let rig = Rig::new(halves());
    rig.locate("a").unwrap();
    let charged = rig.stats().charged_bytes();
    for _ in 0..2000 {
        rig.locate("a").unwrap().invalidate();
        rig.insert(&[halves(), halves()].concat()).unwrap();
    }
    assert_eq!(rig.stats().charged_bytes(), charged);
    assert_eq!(rig.tenant.stats().entries(), 2);
}

#[test]
fn washing_takes_unused_regions_with_their_charge_and_spares_those_in_use() {
    const PAGES: usize = Rig::BUDGET / 4096;
    let rig = Rig::new(vec![]);
    rig.insert(&many(5000)).unwrap();
    let charged = rig.tenant.stats().charged_bytes();
    let pages = rig.tenant.typed_cache::<usize, [u8]>("pages").unwrap();
    let mut rng = SmallRng::seed_from_u64(1);
    // The pages would get hits from every byte that the unused regions hold. So those have to go
    // under any policy, though one may need longer than another to find that out.
    for step in 0..2000 * PAGES {
        let page = rng.random_range(0..2 * PAGES);
        if pages.get(&page).is_none() {
            pages.insert(&page, &[0; 4096]).unwrap();
        }
        if step % 64 == 0 {
            (0..5000).step_by(100).for_each(|id| assert_eq!(rig.cached_id(&name(id)), Some(id)));
            if rig.stats().regions() < 60 {
                break;
            }
        }
    }
    let (left, still_charged) = (rig.stats().regions(), rig.tenant.stats().charged_bytes());
    assert!(left < 60 && still_charged < charged / 20, "{left} regions, {still_charged} bytes");
}

/// A tenant with no minimum uses each of `count` regions eight times, at random, while a neighbour
/// stores a budget of entries of `size` and hits about as many. Returns the regions that it has to
/// load in each such span. In the `idle` ones it uses none.
fn loads_beside_a_flood(count: u64, size: usize, idle: Range<usize>) -> Vec<usize> {
    const BUDGET: usize = 4 << 20;
    let pool = Pool::builder(BUDGET).background_washer(false).clock(ManualClock::new());
    let pool = pool.build().unwrap();
    let [tenant, neighbour] =
        ["t", "n"].map(|it| pool.add_tenant(it, Quota::new(0, BUDGET)).unwrap());
    let cache = RegionCache::new(&tenant, "regions", Rig::driver(vec![])).unwrap();
    let rows = neighbour.typed_cache::<usize, [u8]>("rows").unwrap();
    let (regions, row, fit) = (many(count), vec![0; size], BUDGET / (size + 34));
    let mut rng = SmallRng::seed_from_u64(1);
    let span = |span| {
        let (mut loads, mut uses) = (0, 0);
        for stored in 1..=fit {
            let missing =
                repeat_with(|| rng.random_range(0..2 * fit)).find(|it| rows.get(it).is_none());
            rows.insert(&missing.unwrap(), &row).unwrap();
            while !idle.contains(&span) && uses * fit < 8 * regions.len() * stored {
                let region = regions.choose(&mut rng).unwrap();
                if cache.cached(region.range().start()).is_none() {
                    loads += cache.insert(std::slice::from_ref(region)).unwrap();
                }
                uses += 1;
            }
        }
        loads
    };
    (0..idle.end + 5).map(span).collect()
}

#[test]
fn regions_in_use_need_no_minimum_beside_a_neighbour_that_floods_the_pool() {
    for (count, size) in [(100, 16), (3000, 16), (3000, 4096)] {
        let loads = loads_beside_a_flood(count, size, 0..1);
        // Until the cache has shown otherwise, its entries are expected to be used as the neighbour's are.
        let (first, later) = (loads[1] as u64, loads[2..].iter().sum::<usize>() as u64);
        assert!(first <= 2 * count && later <= count / 100, "{size}: {loads:?}");
    }
}

#[test]
fn regions_that_were_washed_while_idle_win_their_room_back() {
    let loads = loads_beside_a_flood(2000, 64, 2..8);
    println!("{loads:?}");
    assert!(loads[8] > 1000 && loads[9..].iter().sum::<usize>() < 40, "{loads:?}");
}

#[test]
fn another_tenant_gets_its_minimum_back_from_regions() {
    let rig = Rig::new(vec![]);
    many(30_000).chunks(128).for_each(|batch| _ = rig.insert(batch).unwrap());
    assert!(rig.tenant.stats().bytes() > Rig::BUDGET / 2);
    let other = rig.tenant.pool().add_tenant("other", Quota::new(7 << 20, 8 << 20)).unwrap();
    churn(&other, || {});
    assert!(other.stats().bytes() > 6 << 20 && rig.tenant.stats().bytes() < 2 << 20);
}

#[test]
fn a_scan_of_more_regions_than_fit_succeeds_within_the_quota() {
    let rig = Rig::new(many(3000));
    rig.tenant.set_quota(Quota::new(0, 256 << 10)).unwrap();
    let found = rig.locate_ranges(&[KeyRange::new(name(0), name(3000))]).unwrap();
    assert_eq!((ids(&found), rig.region_calls()), (Vec::from_iter(0..3000), 24));
    assert!(rig.tenant.stats().bytes() <= 256 << 10 && rig.stats().regions() < 700);
}

#[test]
fn a_full_or_removed_tenant_still_routes() {
    let (full, removed) = (Rig::new(halves()), Rig::new(halves()));
    let _charges = Vec::from_iter(std::iter::from_fn(|| full.tenant.charge(4096).ok()));
    removed.locate("z").unwrap();
    removed.tenant.pool().remove_tenant("t");
    for rig in [&full, &removed] {
        assert_eq!(rig.leader_of("a").address(), "store1");
        assert_eq!(rig.split_ranges(&[KeyRange::new("", "")]).unwrap().len(), 2);
        assert_eq!((rig.cached("a"), rig.cached("z")), (None, None));
    }
}

#[test]
fn clearing_the_tenant_is_seen_at_once_and_washing_returns_the_charge() {
    let rig = Rig::new(many(1000));
    rig.insert(&many(1000)).unwrap();
    assert!((0..1000).all(|id| rig.cached(Locator::Id(id)).is_some()));
    rig.tenant.clear();
    assert_eq!(rig.cached(&name(7)), None);
    rig.locate(&name(7)).unwrap();
    assert!((0..1000).filter_map(|id| rig.cached_id(Locator::Id(id))).eq([7]));
    churn(&rig.tenant, || assert_eq!(rig.cached_id(&name(7)), Some(7)));
    assert!(rig.stats().regions() == 1 && rig.stats().charged_bytes() <= 16 << 10);
}

#[test]
fn stores_that_no_region_is_on_are_forgotten_in_time() {
    let rig = Rig::new(halves());
    rig.locate("a").unwrap();
    (100..5000).for_each(|store| _ = rig.store_address(store).unwrap());
    assert!(rig.stats().stores() <= 1025 && rig.stats().charged_bytes() < 1 << 20);
    let before = rig.stats().driver_calls();
    assert!(rig.store_address(1).is_ok() && rig.stats().driver_calls() == before);
}

#[test]
fn threads_that_load_under_washing_leak_no_charge_and_do_not_keep_the_pool() {
    struct Still;
    impl Clock for Still {
        fn now(&self) -> Duration {
            Duration::ZERO
        }
    }
    let clock = Arc::new(Still);
    let pool = Pool::builder(4 << 20).clock(Arc::clone(&clock)).build().unwrap();
    let tenant = pool.add_tenant("t", Quota::new(0, 256 << 10)).unwrap();
    let cache = RegionCache::new(&tenant, "regions", Rig::driver(many(1500))).unwrap();
    let load = |stride: u64| {
        for id in (0..2000).map(|step| step * stride % 1500) {
            assert_eq!(cache.locate(Locator::Id(id)).unwrap().id(), id);
        }
    };
    thread::scope(|scope| [7, 11, 13].map(|stride| _ = scope.spawn(move || load(stride))));
    assert!(tenant.stats().evictions() > 0);
    cache.insert(&[super::rig::region(9999, "", "", 2)]).unwrap();
    // The background washer may be about to give back its last batch.
    while cache.stats().charged_bytes() > 16 << 10 {
        thread::yield_now();
    }
    drop((cache, tenant, pool));
    assert_eq!(Arc::strong_count(&clock), 1);
}
