//! Updates that depend on the old value.

use std::thread;

use blockwash::{Error, Pool};

use crate::workload::*;

#[test]
fn compute_creates_changes_and_removes() {
    let counts = lone_tenant(8 * MIB).typed_cache::<u8, i32>("counts").unwrap();
    let add = |change| {
        let sum = |old: Option<&i32>| Some(old.unwrap_or(&0) + change).filter(|&sum| sum != 0);
        counts.entry(&1).compute(sum).unwrap().map(|sum| *sum)
    };
    assert_eq!([0, 2, 3, -5].map(add), [None, Some(2), Some(5), None]);
    assert!(!counts.contains(&1));
}

#[test]
fn conditions_see_the_value_that_is_replaced_or_removed() {
    let tenant = lone_tenant(8 * MIB);
    let bytes = tenant.typed_cache::<u8, u8>("bytes").unwrap();
    let objects = tenant.object_cache::<u8, u8>("objects", |_, _| 0).unwrap();
    macro_rules! check {
        ($cache:ident, $($by:tt)?) => {
            assert!(!$cache.entry(&1).replace_if($($by)? 1, |_| true).unwrap());
            $cache.entry(&1).insert($($by)? 1).unwrap();
            assert!(!$cache.entry(&1).replace_if($($by)? 2, |&old| old == 0).unwrap());
            // The condition itself gets in between, which it could not do under a lock.
            let is_one = |&old: &u8| ($cache.entry(&1).insert($($by)? 5).unwrap(), old == 1).1;
            assert!(!$cache.entry(&1).replace_if($($by)? 2, is_one).unwrap());
            $cache.entry(&1).insert($($by)? 1).unwrap();
            assert!(!$cache.entry(&1).remove_if(is_one));
            assert!($cache.entry(&1).replace_if($($by)? 6, |&old| old == 5).unwrap());
            assert!($cache.entry(&1).remove_if(|&old| old == 6) && !$cache.contains(&1));
        };
    }
    check!(bytes, &);
    check!(objects,);
    tenant.pool().validate();
}

#[test]
fn a_value_computed_from_one_that_was_dropped_meanwhile_is_computed_again() {
    let counts = lone_tenant(8 * MIB).typed_cache::<u8, u32>("counts").unwrap();
    let ways: [&dyn Fn(); 2] = [&|| counts.drop_group(9), &|| counts.clear()];
    for invalidate in ways {
        counts.entry(&1).group(9).insert(&7).unwrap();
        let next = |old: Option<&u32>| Some(old.inspect(|_| invalidate()).map_or(0, |old| old + 1));
        assert_eq!(counts.entry(&1).group(9).compute(next).unwrap().unwrap(), 0);
    }
}

#[test]
fn a_refused_update_removes_the_old_value() {
    let rows = lone_rows(Pool::MIN_BUDGET);
    rows.insert(&1, b"old").unwrap();
    let refused = rows.entry(&1).compute(|_| Some(vec![0; 5 * MIB]));
    assert!(matches!(refused, Err(Error::TooLarge { .. })) && !rows.contains(&1));
}

#[test]
fn no_update_is_lost_among_threads_while_blocks_are_compacted() {
    for pool in without_and_with_thread(16 * MIB) {
        let tenant = pool.add_tenant("tenant", UNLIMITED).unwrap();
        let bytes = tenant.typed_cache::<u32, [u32; 64]>("bytes").unwrap();
        let objects = tenant.object_cache::<u32, u32>("objects", |_, _| 256).unwrap();
        let count = |key: u32| {
            bytes.entry(&key).compute(|old| Some([old.map_or(1, |old| old[0] + 1); 64])).unwrap();
            objects.entry(&key).compute(|old| Some(old.map_or(1, |old| old + 1))).unwrap();
        };
        thread::scope(|scope| {
            (0..4).for_each(|_| _ = scope.spawn(|| (0..6000).for_each(|step| count(step % 3))));
        });
        for key in 0..3 {
            assert_eq!((bytes.get(&key).unwrap()[0], *objects.get(&key).unwrap()), (8000, 8000));
        }
        assert!(pool.stats().washer().blocks_washed() > 0);
        pool.validate();
    }
}
