//! Objects' own memory: it is the pool's, and comes back when most of them have gone.

use blockwash::{ObjectCache, Pool, Quota, Tenant};

use super::rig::MIB;

type Small = ObjectCache<u64, [u64; 12]>;
const KEYS: u64 = 60_000;

/// A tenant that has filled most of 16 MiB with small objects.
fn filled(has_thread: bool, min: usize) -> (Tenant, Small) {
    let pool = Pool::builder(16 * MIB).background_washer(has_thread).build().unwrap();
    let tenant = pool.add_tenant("objects", Quota::new(min, Quota::NO_MAX)).unwrap();
    let objects = tenant.object_cache("small", |_, _| 0).unwrap();
    (0..KEYS).for_each(|key| objects.insert(key, [key; 12]).unwrap());
    (tenant, objects)
}

/// Returns the payload that a new tenant ends with.
fn flood_beside(tenant: &Tenant, min: usize) -> usize {
    let other = tenant.pool().add_tenant("bytes", Quota::new(min, Quota::NO_MAX)).unwrap();
    let bytes = other.typed_cache::<u64, [u8]>("bytes").unwrap();
    for key in 0..12_000 {
        bytes.insert(&key, &[7; 4000]).unwrap();
        assert!(bytes.get(&key).is_some());
    }
    bytes.stats().entries() * 4000
}

#[test]
fn scattered_survivors_are_moved_together_and_none_is_lost() {
    for has_thread in [false, true] {
        let (tenant, objects) = filled(has_thread, 4 * MIB);
        (0..KEYS).filter(|key| key % 10 != 0).for_each(|key| assert!(objects.remove(&key)));
        let payload = flood_beside(&tenant, 0);
        assert!(payload > 11 * MIB, "{payload}");
        assert!(
            (0..KEYS).step_by(10).all(|key| objects.get(&key).is_some_and(|it| *it == [key; 12]))
        );
        tenant.pool().validate();
    }
}

#[test]
fn a_held_object_stays_in_its_place_and_keeps_no_neighbour_from_its_minimum() {
    let (tenant, objects) = filled(false, 0);
    let held =
        Vec::from_iter((0..KEYS).step_by(100).map(|key| objects.get(&key).unwrap().to_handle()));
    let borrowed = objects.get(&1).unwrap();
    let payload = flood_beside(&tenant, 15 * MIB);
    assert!(payload > 13 * MIB, "{payload}");
    assert_eq!(*borrowed, [1; 12]);
    for handle in &held {
        assert!(std::ptr::eq(&**handle, &*objects.peek(&handle[0]).unwrap()));
    }

    // Once they are let go of, the pages between them come back too.
    let before = tenant.pool().stats().bytes();
    drop((held, borrowed));
    tenant.pool().wash();
    assert!(tenant.pool().stats().bytes() <= (16 * MIB).min(before));
    tenant.pool().validate();
}

#[test]
fn a_cut_of_the_budget_gives_sparse_slabs_back() {
    let (tenant, objects) = filled(false, 0);
    (0..KEYS).filter(|key| key % 20 != 0).for_each(|key| assert!(objects.remove(&key)));
    tenant.pool().set_budget(Pool::MIN_BUDGET).unwrap();
    assert!(tenant.pool().stats().bytes() <= Pool::MIN_BUDGET);
    assert_eq!(objects.stats().entries() as u64, KEYS / 20);
}

#[test]
fn any_size_and_alignment_works_and_outlives_the_pool() {
    #[repr(align(8192))]
    struct Aligned(u64);

    let tenant = super::rig::tenant(16 * MIB, false);
    let aligned = tenant.object_cache::<u8, Aligned>("aligned", |_, _| 0).unwrap();
    let large = tenant.object_cache::<u8, [u8; 100_000]>("large", |_, _| 0).unwrap();
    let empty = tenant.object_cache::<(), ()>("empty", |_, _| 0).unwrap();
    empty.insert((), ()).unwrap();
    assert!(empty.get(&()).is_some());
    let insert = |key| {
        let aligned = aligned.insert_and_get(key, Aligned(key.into())).unwrap();
        (aligned, large.insert_and_get(key, [key; _]).unwrap())
    };
    let handles = Vec::from_iter((0..50).map(insert));
    drop((aligned, large, empty, tenant));
    for (key, (aligned, large)) in (0..).zip(handles) {
        assert_eq!((std::ptr::from_ref(&*aligned).addr() % 8192, aligned.0), (0, key.into()));
        assert!(large.iter().all(|&byte| byte == key));
    }
}

#[test]
fn tenants_that_share_slabs_never_see_each_others_objects() {
    let pool = Pool::new(16 * MIB).unwrap();
    let open = |number: u64| {
        let tenant = pool.add_tenant(&number.to_string(), Quota::new(0, MIB)).unwrap();
        let cache = tenant.object_cache::<u8, u64>("same", |_, _| 0).unwrap();
        (0..100).for_each(|key| cache.insert(key, number).unwrap());
        (number, cache)
    };
    for (number, cache) in Vec::from_iter((0..200).map(open)) {
        assert!(
            (0..100).cycle().take(300).all(|key| cache.get(&key).is_some_and(|it| *it == number))
        );
    }
}
