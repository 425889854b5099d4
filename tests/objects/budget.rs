//! Objects under the budget and the quotas.

use std::sync::Arc;
use std::thread;

use blockwash::{Error, Hint, Pool, Quota};
use rand::prelude::*;

use super::rig::{Census, MIB, Thing, both_ways, flood, things};

fn mixed_weight(random: &mut SmallRng) -> usize {
    (100.0 * 2000f64.powf(random.random())) as usize
}

#[test]
fn a_flood_of_mixed_weights_fills_the_budget_and_stays_within_it() {
    both_ways(32 * MIB, |_, things, census| {
        thread::scope(|scope| {
            for writer in 0..4 {
                scope.spawn(move || {
                    let mut random = SmallRng::seed_from_u64(writer);
                    for id in (writer..40_000).step_by(4) {
                        things.insert(id, census.thing(id, mixed_weight(&mut random))).unwrap();
                    }
                });
            }
        });
        // Each writer's newest object is alive before it is charged.
        assert!((30 * MIB..32 * MIB + 4 * 200_000).contains(&census.peak()), "{}", census.peak());
    });
}

#[test]
fn a_neighbour_under_its_minimum_loses_nothing_to_a_flood() {
    both_ways(32 * MIB, |tenant, flooded, census| {
        let neighbour =
            tenant.pool().add_tenant("neighbour", Quota::new(8 * MIB, 8 * MIB)).unwrap();
        let (objects, bytes) = (things(&neighbour), neighbour.typed_cache("bytes").unwrap());
        for id in 0..1500 {
            objects.insert(id, census.thing(id, 2000)).unwrap();
            bytes.insert(&id, &[7u8; 2000]).unwrap();
        }
        let mut random = SmallRng::seed_from_u64(1);
        for id in 0..10_000 {
            flooded.insert(id, census.thing(id, mixed_weight(&mut random))).unwrap();
        }
        assert!((0..1500).all(|id| objects.contains(&id) && bytes.contains(&id)));
    });
}

#[test]
fn a_maximum_and_a_cap_hold_for_weight() {
    both_ways(64 * MIB, |tenant, _, _| {
        tenant.set_quota(Quota::new(0, 4 * MIB)).unwrap();
        let capped = tenant.object_cache_builder("capped", |_, thing: &Thing| thing.weight);
        for (cache, limit) in [(capped.cap(MIB).create().unwrap(), MIB), (things(tenant), 4 * MIB)]
        {
            let census = Arc::<Census>::default();
            for id in 0..10_000 {
                cache.insert(id, census.thing(id, 3000)).unwrap();
                assert!(id % 100 != 0 || tenant.stats().bytes() <= 4 * MIB);
            }
            assert!((limit * 2 / 3..limit).contains(&census.peak()), "{}", census.peak());
        }
    });
}

#[test]
fn a_wash_frees_weight_in_small_steps() {
    let tenant = super::rig::tenant(256 * MIB, false);
    let (things, census) = (things(&tenant), Arc::<Census>::default());
    for id in 0..2000 {
        things.insert(id, census.thing(id, MIB)).unwrap();
        assert!(id < 256 || census.alive() >= 248, "{}", census.alive());
    }
}

#[test]
fn hot_objects_outlast_a_flood_of_bytes_and_hot_bytes_a_flood_of_objects() {
    both_ways(16 * MIB, |tenant, things, census| {
        let bytes = tenant.typed_cache::<u64, [u8]>("bytes").unwrap();
        let mut misses = 0;
        for step in 0..40_000 {
            let (hot, cold) = (step % 500, 1000 + step);
            misses += u32::from(!things.contains(&hot)) + u32::from(!bytes.contains(&hot));
            things.get_or_insert_with(&hot, || census.thing(hot, 2000));
            bytes.get_or_insert_with(&hot, || vec![0; 2000]);
            things.insert(cold, census.thing(cold, 2000)).unwrap();
            bytes.insert(&cold, &[0; 2000]).unwrap();
        }
        assert!(misses < 2000, "{misses}");
    });
}

#[test]
fn a_scan_of_objects_spares_entries_that_were_never_read() {
    both_ways(16 * MIB, |_, things, census| {
        (0..2000).for_each(|id| things.insert(id, census.thing(id, 4000)).unwrap());
        for id in 2000..20_000 {
            things.entry(&id).hint(Hint::Scan).insert(census.thing(id, 4000)).unwrap();
        }
        assert!((0..2000).all(|id| things.contains(&id)));
    });
}

#[test]
fn objects_without_weight_pay_their_overhead() {
    both_ways(Pool::MIN_BUDGET, |tenant, things, census| {
        (0..200_000).for_each(|id| things.insert(id, census.thing(id, 0)).unwrap());
        tenant.pool().wash();
        assert!((20_000..50_000).contains(&census.alive()), "{}", census.alive());
        assert_eq!(things.stats().entries(), census.alive());
    });
}

#[test]
fn a_weight_above_the_limit_is_too_large_and_removes_the_old_value() {
    both_ways(16 * MIB, |tenant, _, _| {
        let sizes = tenant.object_cache::<u8, usize>("sizes", |_, &size| size).unwrap();
        for size in [16 * MIB, Pool::MAX_ENTRY_SIZE + 1, usize::MAX] {
            sizes.insert(1, 12 * MIB).unwrap();
            assert!(matches!(sizes.insert(1, size), Err(Error::TooLarge { .. })));
            assert!(!sizes.contains(&1));
        }
        assert_eq!(sizes.stats().refusals(), 3);
    });
}

#[test]
fn an_object_of_more_than_half_the_room_can_be_overwritten() {
    both_ways(8 * MIB, |_, things, census| {
        (0..5).for_each(|id| things.insert(1, census.thing(id, 5 * MIB)).unwrap());
        assert_eq!((things.get(&1).unwrap().id, census.alive()), (4, 1));
    });
}

#[test]
fn a_cut_of_the_budget_drops_objects_before_it_returns() {
    both_ways(64 * MIB, |tenant, things, census| {
        flood(things, census);
        tenant.pool().set_budget(8 * MIB).unwrap();
        tenant.pool().wash();
        assert!((6 * MIB..8 * MIB).contains(&(census.alive() * 4000)), "{}", census.alive());
    });
}

#[test]
fn overwriting_a_set_that_fits_loses_none_of_it() {
    both_ways(16 * MIB, |_, things, census| {
        let mut random = SmallRng::seed_from_u64(2);
        for id in (0..3000).chain((0..60_000).map(|_| random.random_range(0..3000))) {
            things.insert(id, census.thing(id, 4000)).unwrap();
        }
        assert_eq!(things.stats().entries(), 3000);
    });
}
