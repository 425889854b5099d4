//! What the API promises besides its signatures. Most of this is checked by compiling it.

use std::error::Error as _;
use std::fmt::Debug;
use std::io;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use blockwash::{
    Cache, CacheBuilder, CacheStats, Cause, Charge, Claim, Entry, Error, Handle, Hint, Load,
    LoadError, ManualClock, MissCurve, ObjectCache, ObjectCacheBuilder, ObjectEntry, ObjectHandle,
    ObjectRef, OwnedObjectEntry, Pool, PoolBuilder, PoolStats, Quota, Ref, Refused, Reservation,
    Tenant, TenantStats, Wait, WasherStats, WeakCache, WeakObjectCache, lease, lsm, query, region,
};

/// May cross threads and `await`s.
const fn portable<T: Send + Sync + Unpin + Debug>() {}

/// May also be used after a caught panic.
const fn sturdy<T: Send + Sync + Unpin + Debug + UnwindSafe + RefUnwindSafe>() {}

const fn error<T: std::error::Error + Send + Sync + Unpin + 'static>() {}

fn spawnable(_: impl Send) {}

macro_rules! check {
    ($promise:ident: $($type:ty),* $(,)?) => {
        const _: () = { $($promise::<$type>();)* };
    };
}

check!(sturdy: Pool, Tenant, Cache, Cache<str, [u64]>, Charge, Ref, Handle, Handle<str>);
check!(sturdy: Quota, Hint, Cause, ManualClock, PoolStats, TenantStats, CacheStats, WasherStats);
check!(sturdy: WeakCache, WeakObjectCache<String, Vec<u8>>);
check!(portable: PoolBuilder, CacheBuilder, Entry, Claim, Load, Wait, Reservation);
check!(error: Error, LoadError<io::Error>);

check!(sturdy: ObjectCache<String, Vec<u8>>, ObjectRef<String>, ObjectHandle<String>, MissCurve);
check!(portable: ObjectCacheBuilder<String, Vec<u8>>, ObjectEntry<String, str, Vec<u8>>);
check!(portable: OwnedObjectEntry<String, Vec<u8>>);
check!(error: Refused<String>);

check!(sturdy: lsm::Suite, lsm::BlockCache, lsm::BlockIndexCache, lsm::RowCache, lsm::BloomCache);
check!(sturdy: lsm::FuseRowCache, lsm::SchemaCache, lsm::LogCache, lsm::LocationCache);
check!(sturdy: lsm::LogStream, lsm::LogBytes, lsm::CachedRow, lsm::FusedRow, lsm::Schema);
check!(sturdy: lsm::Location, lsm::Placement, lsm::ReadView, lsm::FilterKeys, lsm::MicroBlocks);
check!(sturdy: lsm::BlockIndexBuilder, Ref<lsm::BlockIndex>, Handle<lsm::BlockIndex>);
check!(portable: lsm::SuiteBuilder, lsm::Builder<lsm::BloomCache>, lsm::WaitLimit<lsm::RowCache>);
check!(error: lsm::IndexError);

check!(sturdy: region::RegionCache<()>, region::Region, region::Target, region::RegionStats);
check!(sturdy: region::RegionInfo, region::KeyRange, region::Backoff, region::Liveness);
check!(portable: region::RegionCacheBuilder<()>);
check!(error: region::Error<io::Error>, region::MalformedRegion, region::StoreError);

check!(sturdy: lease::LeasedTable<lease::InProcessStore>, lease::WriteLease<lease::InProcessStore>);
check!(sturdy: lease::InProcessStore, lease::Record, lease::Row);
check!(portable: lease::LeasedTableBuilder<lease::InProcessStore>);
check!(error: lease::Error, lease::Miss);

check!(sturdy: query::QueryCache, query::Region, query::ApplyGuard, query::Part, query::Computed);
check!(sturdy: query::Query, query::Target, query::Task, query::KeyRange);
check!(portable: query::QueryCacheBuilder);
check!(error: query::Error);

/// The futures and iterators have no names, so their auto traits show in no signature. They have to
/// hold in generic code too, which knows no more of a driver or a store than its trait says.
#[expect(dead_code, reason = "it is checked by compiling it")]
fn futures_and_iterators_are_send<S: lease::Store, D: region::Driver<Error: Send>>(
    (cache, caches, log): (&Cache, &lsm::Suite, &lsm::LogStream),
    objects: &ObjectCache<String, String>,
    (regions, region): (&region::RegionCache<D>, &region::Region),
    (table, writing): (&lease::LeasedTable<S>, &lease::WriteLease<S>),
    (results, query, target): (&query::QueryCache, query::Query, query::Target),
) {
    async fn fail<T>() -> io::Result<T> {
        Err(io::ErrorKind::Other.into())
    }

    let key = &b"key"[..];
    spawnable(cache.get_or_load_async(key, async { io::Result::Ok(vec![]) }));
    spawnable(cache.entry(key).get_or_insert_with_async(async { vec![] }));
    spawnable(cache.entry(key).get_or_load_optional_async(async { io::Result::Ok(Some(vec![])) }));
    spawnable(cache.entry(key).get_or_fill_async(1, async |_| io::Result::Ok(())));
    spawnable(cache.entry(key).get_or_reload_async(<[u8]>::is_empty, fail::<Vec<u8>>()));
    spawnable(objects.entry("key").get_or_reload_async(|value| value.is_empty(), fail()));
    spawnable(objects.owned_entry(String::new()).insert_async(String::new()));
    spawnable((cache.get_many([key]), cache.iter(), caches.rows().get_many([(1, key)])));
    let block = lsm::BlockId::new(1, 0, 1);
    spawnable(caches.blocks().get_or_fill_async(block, Hint::Normal, 1, async |_| fail().await));
    spawnable(caches.rows().get_or_load_async::<Vec<u8>, _>(1, key, fail()));
    spawnable(caches.locations().get_or_load_async(1, fail()));
    spawnable(caches.locations().refresh_if_older_than_async(1, Duration::ZERO, fail()));
    spawnable(caches.schemas().get_or_load_async(1, 1, fail()));
    spawnable(caches.schemas().get_or_load_at_async(1, 1, fail()));
    spawnable(log.truncate_async(0, async {}));
    spawnable(log.read_async(0, &mut [], async |_, _| io::Result::Ok(0)));

    spawnable((regions.locate_async(key), regions.group_keys_async([key]), region.peers()));
    spawnable((regions.locate_ranges_async(&[]), regions.split_ranges_async(&[])));
    spawnable((regions.target_async(region, region::Role::Leader), regions.store_address_async(1)));

    spawnable(table.maintain_async(|_, from| async { io::Result::Ok(vec![(from, "value")]) }));
    spawnable((table.write_lease_async(|_| async {}), writing.renew_async()));
    spawnable(table.scan(key, None, Duration::ZERO));

    let compute = |_| async { io::Result::Ok(query::Computed::new("")) };
    spawnable(results.run_async(query, [target], compute));
}

#[test]
fn a_callers_own_error_is_the_source_and_is_not_repeated_in_the_message() {
    let own = || io::Error::other("disk on fire");
    let (load, driver) = (LoadError::Loader(own()), region::Error::Driver(own()));
    let (store, storage) = (lease::Error::Store(own().into()), lease::Error::Storage(own().into()));
    for source in [load.source(), driver.source(), store.source(), storage.source()] {
        assert!(source.is_some_and(|source| source.is::<io::Error>()));
    }
    assert!(!format!("{load} {driver} {store} {storage}").contains("fire"));
}

#[test]
fn every_cache_has_the_name_and_the_priority_that_it_was_given() -> Result<(), Error> {
    let tenant = Pool::new(64 << 20)?.add_tenant("t", Quota::new(0, 64 << 20))?;
    let (store, clock) = (lease::InProcessStore::new(), ManualClock::new());
    let stats = [
        tenant.cache_builder::<u8, u8>("a").priority(7).create()?.stats(),
        lsm::RowCache::builder(&tenant, "b").priority(7).create()?.stats(),
        lease::LeasedTable::builder(&tenant, "c", store, clock).priority(7).create()?.stats(),
        query::QueryCache::builder(&tenant, "d").priority(7).create()?.stats(),
    ];
    let found = stats.each_ref().map(|stats| (stats.name(), stats.priority()));
    assert_eq!(found, [("a", 7), ("b", 7), ("c", 7), ("d", 7)]);
    Ok(())
}
