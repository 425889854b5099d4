//! Entries on disk, and in the pool that comes next.

use std::sync::Arc;
use std::time::Duration;

use blockwash::{Quota, Tenant};
use slatedb::db_cache::DbCache;
use slatedb::object_store::memory::InMemory;
use slatedb::{CacheTarget, Db, DbBuilder, DbCacheManagerOps};

use crate::checked;
use crate::fixture::{builder, check, filled, on_disk, stats, tenant, tenant_with_disk};

fn in_store(store: &Arc<InMemory>, cache: &Arc<dyn DbCache>, id: u64) -> DbBuilder<&'static str> {
    Db::builder("db", store.clone()).with_db_cache(Arc::clone(cache), id)
}

/// The entries that a cache has had to load from its databases' stores.
fn loads(tenant: &Tenant, name: &str) -> u64 {
    ["blocks", "metadata"].map(|kind| stats(tenant, &format!("{name}.{kind}")).loads()).iter().sum()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_database_that_lives_on_disk_equals_its_model() {
    let folder = tempfile::tempdir().unwrap();
    let tenant = tenant_with_disk(folder.path());
    tenant.set_quota(Quota::new(0, 512 << 10).with_disk(0, 4 << 20)).unwrap();
    let (cache, store) = (on_disk(&tenant, "db"), Arc::new(InMemory::new()));
    checked::run(7, || in_store(&store, &cache, 0)).await;
    let disk = stats(&tenant, "db.blocks").disk();
    assert!(disk.hits() > 100 && disk.errors() == 0, "{disk:?}");
    tenant.pool().validate();
}

#[tokio::test]
async fn a_flush_moves_the_entries_of_its_own_id_and_reads_bring_them_back() {
    let folder = tempfile::tempdir().unwrap();
    let tenant = tenant_with_disk(folder.path());
    let cache = on_disk(&tenant, "db");
    let first = filled(builder(&cache, 0), 1).await;
    let each = cache.entry_count();
    let second = filled(builder(&cache, 1), 2).await;

    first.flush_cache_to_disk().await.unwrap();
    assert_eq!(cache.entry_count(), each);
    check(&second, 2).await;
    assert_eq!(tenant.stats().disk().hits(), 0);
    check(&first, 1).await;
    assert_eq!(tenant.stats().disk().hits(), each);

    cache.flush_to_disk().await.unwrap();
    assert_eq!(cache.entry_count(), 0);
    // A scan only asks, and loads for itself what it is not given.
    let mut rows = second.scan(..).await.unwrap();
    while let Some(row) = rows.next().await.unwrap() {
        assert_eq!(row.value, [2; 100][..]);
    }
    assert!(tenant.stats().disk().hits() >= 2 * each - 1, "all but its filter");
    assert_eq!(loads(&tenant, "db"), 0);
}

#[tokio::test]
async fn what_a_scan_brings_from_disk_goes_before_what_point_reads_use() {
    let folder = tempfile::tempdir().unwrap();
    let tenant = tenant_with_disk(folder.path());
    let cache = on_disk(&tenant, "db");
    let (read, scanned) =
        (filled(builder(&cache, 0), 1).await, filled(builder(&cache, 1), 2).await);
    cache.flush_to_disk().await.unwrap();
    check(&read, 1).await;
    let (bytes, hits) = (tenant.stats().bytes(), || tenant.stats().disk().hits());
    tenant.set_quota(Quota::new(0, bytes + bytes / 2)).unwrap();

    let mut rows = scanned.scan(..).await.unwrap();
    while rows.next().await.unwrap().is_some() {}
    let before = hits();
    assert!(stats(&tenant, "db.blocks").evictions() > 0);
    check(&read, 1).await;
    assert_eq!(hits(), before);
}

#[tokio::test]
async fn databases_find_their_own_entries_in_any_order_after_either_close() {
    // Two have a cache each and the same id, and two share a cache. All have the same rows' keys.
    let places = [("a", 0), ("b", 0), ("shared", 0), ("shared", 1)];
    for closes_pool in [false, true] {
        let (folder, stores) = (tempfile::tempdir().unwrap(), places.map(|_| Arc::default()));
        let tenant = tenant_with_disk(folder.path());
        let caches = ["a", "b", "shared"].map(|name| on_disk(&tenant, name));
        for at in 0..4 {
            let builder = in_store(&stores[at], &caches[at.min(2)], places[at].1);
            filled(builder, at as u8).await.close().await.unwrap();
        }
        if !closes_pool {
            for cache in &caches {
                cache.close().await.unwrap();
            }
            assert_eq!(tenant.stats().entries(), 0);
        }
        tenant.pool().close(Duration::from_secs(if closes_pool { 600 } else { 0 })).unwrap();

        let tenant = tenant_with_disk(folder.path());
        let caches = ["shared", "b", "a"].map(|name| on_disk(&tenant, name));
        for at in (0..4).rev() {
            let (name, id) = places[at];
            let db = in_store(&stores[at], &caches[2 - at.min(2)], id).build().await.unwrap();
            check(&db, at as u8).await;
            assert_eq!(loads(&tenant, name), 0, "{name} {id}");
            db.close().await.unwrap();
        }
    }
}

#[tokio::test]
async fn another_database_under_the_same_name_and_id_finds_nothing() {
    let (folder, store) = (tempfile::tempdir().unwrap(), Arc::new(InMemory::new()));
    let uncached = Db::builder("db", store.clone()).with_db_cache_disabled();
    filled(uncached, 2).await.close().await.unwrap();
    let tenant = tenant_with_disk(folder.path());
    let cache = on_disk(&tenant, "db");
    filled(builder(&cache, 0), 1).await.close().await.unwrap();
    tenant.pool().close(Duration::from_secs(600)).unwrap();

    let tenant = tenant_with_disk(folder.path());
    check(&in_store(&store, &on_disk(&tenant, "db"), 0).build().await.unwrap(), 2).await;
    let disk = tenant.stats().disk();
    assert!(disk.entries() > 40 && disk.hits() == 0, "{disk:?}");
}

#[tokio::test]
async fn an_evicted_table_leaves_the_disk_too() {
    let folder = tempfile::tempdir().unwrap();
    let tenant = tenant_with_disk(folder.path());
    let db = filled(builder(&on_disk(&tenant, "db"), 0), 1).await;
    db.flush_cache_to_disk().await.unwrap();
    assert!(tenant.stats().disk().entries() > 40);
    db.evict_cached_sst(&db.manifest().l0()[0].sst.clone(), &CacheTarget::all()).await.unwrap();
    assert_eq!((tenant.stats().entries(), tenant.stats().disk().entries()), (0, 0));
}

#[tokio::test]
async fn in_a_pool_without_a_disk_a_flush_keeps_the_entries_and_a_close_drops_them() {
    let cache = on_disk(&tenant(), "db");
    let db = filled(builder(&cache, 0), 1).await;
    db.flush_cache_to_disk().await.unwrap();
    db.close().await.unwrap();
    assert!(cache.entry_count() > 40);
    cache.close().await.unwrap();
    assert_eq!(cache.entry_count(), 0);
}
