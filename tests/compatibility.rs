//! Code that compiles and passes with the first release, and that a new trait implementation or a
//! wider signature could break although no item is gone.

use std::borrow::Borrow;
use std::future::ready;
use std::io;
use std::time::Duration;

use blockwash::{Cache, Data, Hint, ManualClock, Pool, Quota, Tenant, lsm};
use futures::executor::block_on;

fn tenant(clock: &ManualClock) -> Tenant {
    let pool = Pool::builder(8 << 20).background_washer(false).clock(clock.clone());
    pool.build().unwrap().add_tenant("t", Quota::new(0, 8 << 20)).unwrap()
}

/// Has the square of 3.
fn squares() -> Cache<u64, u64> {
    let squares = tenant(&ManualClock::new()).typed_cache("squares").unwrap();
    squares.insert(&3, &9).unwrap();
    squares
}

#[test]
fn borrow_on_a_ref_or_a_handle_needs_no_annotation_and_coerces_to_the_value() {
    let squares = squares();
    let (found, handle) = (squares.get(&3).unwrap(), squares.get(&3).unwrap().to_handle());
    assert_eq!((found.borrow().isqrt(), handle.borrow().isqrt()), (3, 3));
    let values: [&u64; 3] = [found.borrow(), handle.borrow(), Borrow::borrow(&9)];
    assert_eq!(values, [&9; 3]);
    assert_eq!(*found.borrow().to_handle(), 9);
}

#[test]
fn eq_on_a_ref_or_a_handle_takes_the_value_or_either_of_them() {
    let squares = squares();
    let (found, handle) = (squares.get(&3).unwrap(), squares.get(&3).unwrap().to_handle());
    assert!(found.eq(&9) && found.eq(&found) && found.eq(&handle));
    assert!(handle.ne(&8) && handle.eq(&handle) && handle.eq(&found));
}

#[test]
fn evictions_include_the_entries_that_were_washed_because_they_had_expired() {
    let clock = ManualClock::new();
    let tenant = tenant(&clock);
    let builder = tenant.cache_builder::<u64, [u8]>("pages");
    let pages = builder.time_to_live(Duration::from_secs(1)).create().unwrap();
    for page in 0..20_000 {
        pages.insert(&page, &[0; 1000]).unwrap();
        clock.advance(Duration::from_millis(1));
    }
    let stats = pages.stats();
    assert!(stats.evictions() > 10_000);
    assert_eq!(stats.inserts(), stats.entries() as u64 + stats.evictions());
}

#[test]
fn get_many_takes_references_in_generic_code_and_across_an_await() {
    fn hits<'k, K: Data + ?Sized>(
        cache: &Cache<K, u64>,
        keys: impl IntoIterator<Item = &'k K>,
    ) -> usize {
        cache.get_many(keys).flatten().count()
    }
    fn spawn<T>(task: impl Future<Output = T> + Send) -> T {
        block_on(task)
    }

    let (squares, keys) = (squares(), [2, 3]);
    assert_eq!((hits(&squares, &[2, 3]), squares.get_many(&[]).count()), (1, 0));
    let task = async {
        let found = squares.get_many(keys.iter());
        ready(()).await;
        found.flatten().count()
    };
    assert_eq!(spawn(task), 1);
}

#[expect(dead_code, reason = "it is checked by compiling it")]
fn the_lsm_caches_futures_are_send(caches: &lsm::Suite, log: &lsm::LogStream, id: lsm::BlockId) {
    fn spawnable(_: impl Send) {}
    async fn fail<T>() -> io::Result<T> {
        Err(io::ErrorKind::Other.into())
    }

    spawnable(caches.blocks().get_or_fill_async(id, Hint::Normal, 1, async |_| fail().await));
    spawnable(caches.rows().get_or_load_async::<Vec<u8>, _>(1, b"key", fail()));
    spawnable(caches.locations().get_or_load_async(1, fail()));
    spawnable(caches.locations().refresh_if_older_than_async(1, Duration::ZERO, fail()));
    spawnable(caches.schemas().get_or_load_async(1, 1, fail()));
    spawnable(caches.schemas().get_or_load_at_async(1, 1, fail()));
    spawnable(log.truncate_async(0, ready(())));
}
