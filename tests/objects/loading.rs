//! Loaders of objects.

use std::cell::Cell;
use std::pin::pin;

use blockwash::{LoadError, ObjectCache};
use futures::channel::oneshot;
use futures::executor::block_on;
use futures::poll;

use super::keys::Crowded;
use super::rig::{MIB, both_ways};

#[test]
fn waiters_share_one_object_whether_or_not_it_is_cached() {
    both_ways(8 * MIB, |_, things, census| {
        for (id, weight) in [(1, 100), (2, 100 * MIB)] {
            block_on(async {
                let (give, given) = oneshot::channel();
                let mut leader = pin!(things.get_or_load_async(&id, given));
                let mut waiter = pin!(things.get_or_load_async(&id, async { Err(()) }));
                assert!(poll!(&mut leader).is_pending() && poll!(&mut waiter).is_pending());
                assert!(give.send(census.thing(id, weight)).is_ok());
                assert!(std::ptr::eq(&*leader.await.unwrap(), &*waiter.await.unwrap()));
            });
        }
        assert!(things.contains(&1) && census.alive() == 1);
        assert_eq!((things.stats().loads(), things.stats().waits()), (2, 2));
    });
}

#[test]
fn a_write_or_an_invalidation_during_a_load_wins() {
    both_ways(8 * MIB, |tenant, things, census| {
        let ways: [&dyn Fn(); 3] =
            [&|| _ = things.remove(&1), &|| things.drop_group(9), &|| things.clear()];
        for disturb in ways {
            let load = || (disturb(), census.thing(1, 100)).1;
            assert_eq!(things.entry(&1).group(9).get_or_insert_with(load).id, 1);
            tenant.pool().wash();
            assert!(!things.contains(&1) && census.alive() == 0);
        }
        things.get_or_insert_with(&1, || {
            (things.insert(1, census.thing(2, 0)), census.thing(1, 0)).1
        });
        assert_eq!(things.get(&1).unwrap().id, 2);
    });
}

#[test]
fn loads_of_keys_with_equal_hashes_are_kept_apart() {
    both_ways(8 * MIB, |tenant, _, _| {
        let cache: ObjectCache<Crowded, u64> = tenant.object_cache("c", |_, _| 0).unwrap();
        cache.insert(Crowded(0), 0).unwrap();
        let inner = Cell::new(None);
        let outer = cache.get_or_insert_with(&Crowded(4), || {
            inner.set(cache.get_or_load(&Crowded(8), || Ok::<_, ()>(8)).ok().map(|it| *it));
            assert_eq!(
                cache.get_or_load(&Crowded(4), || Err(())).unwrap_err(),
                LoadError::Recursive
            );
            4
        });
        assert_eq!((*outer, inner.get()), (4, Some(8)));
        cache.get_or_insert_with(&Crowded(12), || (cache.remove(&Crowded(12)), 12).1);
        assert!(cache.contains(&Crowded(4)) && !cache.contains(&Crowded(12)));
    });
}

#[test]
fn loading_futures_and_handles_can_be_sent() {
    fn sendable<T: Send>(value: T) -> T {
        value
    }
    both_ways(8 * MIB, |tenant, _, _| {
        let cache = tenant.object_cache::<String, String>("c", |_, _| 0).unwrap();
        let load =
            cache.get_or_load_async("key", async { std::io::Result::Ok("value".to_owned()) });
        assert_eq!(*sendable(block_on(sendable(load)).unwrap().to_handle()), "value");
    });
}
