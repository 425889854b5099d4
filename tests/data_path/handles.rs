//! Held values: they stay valid, and cost only their own blocks.

use std::any::Any;
use std::thread;

use blockwash::{Cache, Charge, Error, Handle, Pool, Quota, Tenant};

use crate::workload::*;

const _: () = {
    const fn is_shareable<T: Send + Sync + 'static>() {}
    is_shareable::<(Pool, Tenant, Cache, Cache<str, [u64]>, Handle, Handle<str>, Charge, Error)>();
};

#[test]
fn held_values_stay_valid_whatever_happens_to_their_keys() {
    for pool in without_and_with_thread(8 * MIB) {
        let (cache, other) = (rows(&pool, "acme", UNLIMITED), rows(&pool, "other", UNLIMITED));
        let len = |key| if key == 0 { 600 * KIB } else { 3 * KIB };
        // More than a thread has slots for.
        let hold = |key| cache.entry(&key).group(key % 2).insert_and_get(&value(key, len(key)));
        let held: Vec<_> = (0..40).map(|key| hold(key).unwrap()).collect();
        let owned = held[39].to_handle();
        fill(&cache, 0..10, 5);
        (10..20).for_each(|key| assert!(cache.remove(&key)));
        cache.drop_group(0);
        flood(&cache, 12 * MIB);
        pool.remove_tenant("acme");
        pool.set_budget(4 * MIB).unwrap();
        flood(&other, 12 * MIB);
        (0..).zip(held).for_each(|(key, held)| assert!(*held == *value(key, len(key))));
        flood(&other, 12 * MIB);
        assert!(*owned == *value(39, len(39)));
    }
}

#[test]
fn a_stalled_reader_keeps_one_block_and_all_other_room_turns_over() {
    let cache = lone_rows(8 * MIB);
    fill(&cache, 0..6000, KIB);
    let held = cache.get(&3000).unwrap();
    crowd_out(&cache, 64 * MIB);
    let stats = cache.tenant().stats();
    assert!((1..=8 * MIB / 16).contains(&stats.pinned_bytes()), "{stats:?}");
    assert!(kept(&cache, 0..6000) * KIB <= stats.pinned_bytes());
    assert!(stats.entries() * KIB > 6 * MIB && stats.refusals() == 0, "{stats:?}");
    assert!(*held == *value(3000, KIB));
}

#[test]
fn a_borrowed_value_can_outlive_the_thread_that_got_it() {
    let cache = lone_rows(4 * MIB);
    fill(&cache, 0..1, KIB);
    let held = thread::scope(|scope| scope.spawn(|| cache.get(&0).unwrap()).join().unwrap());
    cache.remove(&0);
    let later_reader = || {
        for key in 1..12_000 {
            read_through(&cache, [key, key], KIB);
        }
    };
    thread::scope(|scope| _ = scope.spawn(later_reader));
    assert!(*held == *value(0, KIB));
    drop(held);
    assert_eq!(cache.tenant().stats().pinned_bytes(), 0);
}

#[test]
fn with_everything_pinned_a_writer_gets_a_typed_error_and_later_recovers() {
    for pool in without_and_with_thread(4 * MIB) {
        let cache = rows(&pool, "acme", UNLIMITED);
        let pin = |key| cache.entry(&key).insert_and_get(&value(key, 4 * KIB)).ok();
        let pins: Vec<_> = (0..).map_while(pin).collect();
        assert!(pins.len() * 4 * KIB > 3 * MIB, "only {} fitted", pins.len());
        // Were each to wait for a pin to go, these would take minutes.
        for key in 0..500 {
            let refused = cache.insert(&key, &value(key, 64 * KIB));
            assert!(matches!(refused, Err(Error::NoRoom { .. })), "{refused:?}");
            assert!(!cache.contains(&key));
        }
        assert!(matches!(cache.tenant().charge(MIB), Err(Error::NoRoom { .. })));
        assert!(pool.stats().bytes() <= pool.budget());
        (0..).zip(pins).for_each(|(key, pin)| assert!(*pin == *value(key, 4 * KIB)));
        flood(&cache, 8 * MIB);
        pool.validate();
    }
}

#[test]
fn handles_are_in_place_up_to_the_pin_limit_and_copies_beyond_it() {
    let cache = lone_rows(8 * MIB);
    let tenant = cache.tenant();
    fill(&cache, 0..6000, KIB);
    let keys = (0..6000).step_by(10);
    let handles: Vec<_> = keys.clone().map(|key| cache.get(&key).unwrap().to_handle()).collect();
    assert!(!handles[0].is_copy() && handles.last().unwrap().is_copy());
    for (key, handle) in keys.zip(&handles) {
        assert!(**handle == *value(key, KIB));
        assert_eq!(handle.as_ptr() != cache.get(&key).unwrap().as_ptr(), handle.is_copy());
    }
    let (pinned, limit) = (tenant.stats().pinned_bytes(), tenant.pin_limit());
    assert!((limit / 2..=limit).contains(&pinned), "{pinned} of {limit}");
    drop(handles);
    assert!(!cache.get(&5999).unwrap().to_handle().is_copy());
}

#[test]
fn many_small_handles_do_not_pin_their_way_into_another_tenants_minimum() {
    let pool = threadless(16 * MIB);
    let hoarder = rows(&pool, "hoarder", UNLIMITED);
    let owner = rows(&pool, "owner", Quota::new(12 * MIB, 12 * MIB));
    let hoard = |key| {
        flood(&hoarder, 16 * KIB);
        hoarder.entry(&key).insert_and_get(b"small").unwrap().to_handle()
    };
    let _handles: Vec<_> = (0..2000).map(hoard).collect();
    fill(&owner, 0..10_000, KIB);
    assert_eq!(kept(&owner, 0..10_000), 10_000);
}

#[test]
fn pool_tenant_cache_handle_and_charge_can_be_dropped_in_any_order() {
    for order in 0..120 {
        let pool = Pool::new(4 * MIB).unwrap();
        let cache = rows(&pool, "acme", UNLIMITED);
        let tenant = cache.tenant().clone();
        let handle = cache.entry(&1).insert_and_get(b"rows").unwrap().to_handle();
        let charge = tenant.charge(KIB).unwrap();
        let mut parts: Vec<Box<dyn Any>> = vec![
            Box::new(pool),
            Box::new(tenant),
            Box::new(cache),
            Box::new(handle),
            Box::new(charge),
        ];
        let mut choices = order;
        while !parts.is_empty() {
            let count = parts.len();
            parts.remove(choices % count);
            choices /= count;
            parts.iter_mut().for_each(|part| still_works(&mut **part));
        }
    }
}

fn still_works(part: &mut dyn Any) {
    let has_the_entry = |tenant: &Tenant| tenant.stats().entries() == 1;
    if let Some(pool) = part.downcast_ref::<Pool>() {
        assert!(has_the_entry(&pool.tenant("acme").unwrap()));
    } else if let Some(tenant) = part.downcast_ref::<Tenant>() {
        assert!(has_the_entry(tenant));
    } else if let Some(cache) = part.downcast_ref::<Rows>() {
        cache.insert(&1, b"newer").unwrap();
    } else if let Some(handle) = part.downcast_ref::<Handle>() {
        assert_eq!(*handle.clone(), *b"rows");
    } else {
        let charge = part.downcast_mut::<Charge>().unwrap();
        charge.resize(charge.bytes() / 2).unwrap();
    }
}

#[cfg(feature = "bytes")]
#[test]
fn bytes_share_the_pools_memory_and_their_last_slice_holds_the_pin() {
    let cache = lone_rows(4 * MIB);
    let found = cache.entry(&1).insert_and_get(&value(1, KIB)).unwrap();
    let bytes = bytes::Bytes::from(found.to_handle());
    assert_eq!(bytes.as_ptr(), found.as_ptr());
    let slice = bytes.slice(100..200);
    drop((found, bytes));
    cache.clear();
    flood(&cache, 12 * MIB);
    assert_eq!(slice, value(1, KIB)[100..200]);
    assert!(cache.tenant().stats().pinned_bytes() > 0);
    drop(slice);
    assert_eq!(cache.tenant().stats().pinned_bytes(), 0);
}
