//! Writes and invalidations that return while a load is in flight.

use std::convert::Infallible;
use std::time::Duration;

use blockwash::{Claim, Entry, ManualClock, Pool, Quota};
use futures::executor::block_on;

use crate::workload::*;
use crate::{follow, lead, loaded};

const GROUP: u64 = 7;

type Invalidation = (&'static str, fn(&Rows));

const INVALIDATIONS: [Invalidation; 10] = [
    ("take", |cache| _ = cache.take(&1)),
    ("remove", |cache| _ = cache.remove(&1)),
    ("refused insert", |cache| _ = cache.insert(&1, &vec![0; 2 * MIB]).unwrap_err()),
    ("insert and remove", |cache| {
        cache.insert(&1, b"brief").unwrap();
        cache.remove(&1);
    }),
    ("drop_group", |cache| cache.drop_group(GROUP)),
    ("clear", |cache| cache.clear()),
    ("clear the tenant", |cache| cache.tenant().clear()),
    ("clear the pool", |cache| cache.tenant().pool().clear()),
    ("remove the cache", |cache| assert!(cache.tenant().remove_cache("rows"))),
    ("remove the tenant", |cache| assert!(cache.tenant().pool().remove_tenant("acme"))),
];

/// Loads `stale`, calls its second argument meanwhile, and returns what the caller got.
type Loader = fn(Entry<'_, '_>, &dyn Fn()) -> Vec<u8>;

const LOADERS: [Loader; 4] = [
    |entry, meanwhile| {
        let fill = async |room: &mut [u8]| {
            room.copy_from_slice(b"stale");
            meanwhile();
            Ok::<_, Infallible>(())
        };
        block_on(entry.get_or_fill_async(5, fill)).unwrap().to_vec()
    },
    |entry, meanwhile| {
        let load = || loaded(b"stale").inspect(|_| meanwhile());
        entry.get_or_load(load).unwrap().to_vec()
    },
    |entry, meanwhile| {
        let load = async { loaded(b"stale").inspect(|_| meanwhile()) };
        block_on(entry.get_or_load_async(load)).unwrap().to_vec()
    },
    |entry, meanwhile| {
        let fill = |room: &mut [u8]| {
            room.copy_from_slice(b"stale");
            meanwhile();
            Ok::<_, Infallible>(())
        };
        entry.get_or_fill(5, fill).unwrap().to_vec()
    },
];

fn cache() -> Rows {
    rows(&threadless(4 * MIB), "acme", Quota::new(0, MIB))
}

/// Whichever cache has the name now.
fn reopened(cache: &Rows) -> Rows {
    let pool = cache.tenant().pool();
    let tenant = pool.tenant("acme").unwrap_or_else(|| pool.add_tenant("acme", UNLIMITED).unwrap());
    tenant.typed_cache("rows").unwrap()
}

#[test]
fn a_value_loaded_across_an_invalidation_is_returned_but_not_cached() {
    for (name, invalidate) in INVALIDATIONS {
        for load in LOADERS {
            let cache = cache();
            assert_eq!(load(cache.entry(&1).group(GROUP), &|| invalidate(&cache)), b"stale");
            assert!(!cache.contains(&1) && !reopened(&cache).contains(&1), "{name}");
            assert_eq!(cache.stats().entries(), 0, "{name}");
            cache.tenant().pool().validate();
        }
    }
}

#[test]
fn a_caller_after_an_invalidation_does_not_join_the_stale_load() {
    for (name, invalidate) in INVALIDATIONS {
        for stale_ends_first in [false, true] {
            let cache = cache();
            let mut stale = Some(lead(cache.entry(&1).group(GROUP)));
            invalidate(&cache);
            let current = reopened(&cache);
            let fresh = lead(current.entry(&1).group(GROUP));
            stale.take_if(|_| stale_ends_first).map(|load| load.finish(b"stale").unwrap());
            fresh.finish(b"fresh").unwrap();
            stale.map(|load| load.finish(b"stale").unwrap());
            assert_eq!(current.get(&1).as_deref(), Some(&b"fresh"[..]), "{name}");
        }
    }
}

#[test]
fn an_insert_during_a_load_wins() {
    let inserts: [fn(Entry<'_, '_>); 3] = [
        |entry| entry.insert(b"newer").unwrap(),
        |entry| assert!(entry.insert_if_absent(b"newer").unwrap()),
        |entry| {
            let mut room = entry.reserve(5).unwrap();
            room.copy_from_slice(b"newer");
            room.publish().unwrap();
        },
    ];
    for insert in inserts {
        for load in LOADERS {
            let cache = cache();
            load(cache.entry(&1), &|| insert(cache.entry(&1)));
            assert_eq!(*cache.get(&1).unwrap(), *b"newer");
        }
    }
}

#[test]
fn an_insert_during_a_load_wins_even_if_it_is_washed_before_the_load_ends() {
    let cache = cache();
    let load = lead(cache.entry(&1));
    cache.insert(&1, b"newer").unwrap();
    wash_out(cache.tenant());
    assert!(!cache.contains(&1));
    load.finish(b"stale").unwrap();
    assert!(!cache.contains(&1));
}

#[test]
fn an_insert_frees_the_waiters_of_a_stuck_load() {
    let cache = cache();
    let (_stuck, wait) = (lead(cache.entry(&1)), follow(cache.entry(&1)));
    cache.insert(&1, b"newer").unwrap();
    assert!(wait.wait_timeout(Duration::ZERO).unwrap().is_none());
    assert!(matches!(cache.entry(&1).claim(), Claim::Hit(got) if *got == *b"newer"));
}

#[test]
fn writes_to_other_keys_groups_and_caches_do_not_disturb_a_load() {
    let cache = cache();
    let sibling: Rows = cache.tenant().typed_cache("sibling").unwrap();
    let load = lead(cache.entry(&1).group(GROUP));
    fill(&cache, 2..2000, 8);
    (2..2000).for_each(|key| _ = cache.remove(&key));
    cache.drop_group(GROUP + 1);
    sibling.entry(&1).group(GROUP).insert(b"other").unwrap();
    sibling.drop_group(GROUP);
    sibling.clear();
    load.finish(b"rows").unwrap();
    assert_eq!(*cache.get(&1).unwrap(), *b"rows");
}

#[test]
fn an_expired_or_dropped_value_is_loaded_again() {
    let (clock, life) = (ManualClock::new(), Duration::from_secs(10));
    let pool = Pool::builder(4 * MIB).clock(clock.clone()).build().unwrap();
    let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
    let cache: Rows = tenant.cache_builder("rows").time_to_live(life).create().unwrap();
    lead(cache.entry(&1).group(GROUP)).finish(b"first").unwrap();
    clock.advance(life);
    lead(cache.entry(&1).group(GROUP)).finish(b"second").unwrap();
    cache.drop_group(GROUP);
    lead(cache.entry(&1).group(GROUP)).finish(b"third").unwrap();
    assert_eq!(*cache.get(&1).unwrap(), *b"third");
}
