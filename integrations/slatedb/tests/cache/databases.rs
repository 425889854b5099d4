//! What databases put in the cache, and what they get back.

use std::sync::Arc;

use blockwash::{Error, Pool, Quota};
use blockwash_slatedb::{DbCacheBuilder, db_cache};
use slatedb::object_store::memory::InMemory;
use slatedb::{CacheTarget, Db, DbCacheManagerOps};

use crate::checked;
use crate::fixture::{builder, check, filled, stats, tenant};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn three_databases_in_one_pool_equal_their_models() {
    let pool = Pool::new(Pool::MIN_BUDGET).unwrap();
    let run = async |seed: u64| {
        let tenant = pool.add_tenant(&seed.to_string(), Quota::new(512 << 10, 4 << 20)).unwrap();
        let (cache, store) = (db_cache(&tenant, "db").unwrap(), Arc::new(InMemory::new()));
        checked::run(seed, || Db::builder("db", store.clone()).with_db_cache(cache.clone(), 0))
            .await;
        (stats(&tenant, "db.blocks"), stats(&tenant, "db.metadata"))
    };
    for (blocks, metadata) in futures::future::join_all((0..3).map(run)).await {
        assert!(blocks.hits() > 0 && blocks.evictions() > 0, "{blocks:?}");
        assert!(metadata.hits() > 0, "{metadata:?}");
    }
    pool.validate();
}

#[tokio::test]
async fn indexes_and_filters_are_kept_apart_from_blocks_whether_flushed_or_read() {
    let tenant = tenant();
    let cache = db_cache(&tenant, "db").unwrap();
    let db = filled(builder(&cache, 0), 1).await;
    let entries = || ["db.blocks", "db.metadata"].map(|name| stats(&tenant, name).entries());
    let [blocks, metadata] = entries();
    assert!(blocks > 40 && metadata == 2, "{blocks} and {metadata}");
    assert_eq!(cache.entry_count(), blocks as u64 + 2);

    let table = db.manifest().l0()[0].sst.clone();
    db.evict_cached_sst(&table, &CacheTarget::all()).await.unwrap();
    assert_eq!(entries(), [0, 0]);
    check(&db, 1).await;
    assert_eq!(entries(), [blocks, 2]);
    db.close().await.unwrap();
}

#[tokio::test]
async fn databases_with_different_ids_share_a_cache_but_no_entry() {
    let tenant = tenant();
    let cache = db_cache(&tenant, "db").unwrap();
    let (first, second) =
        (filled(builder(&cache, 0), 1).await, filled(builder(&cache, 1), 2).await);
    check(&first, 1).await;
    check(&second, 2).await;
    assert_eq!(stats(&tenant, "db.blocks").misses(), 0);

    // A key that is made by hand has the id 0.
    for (db, is_found) in [(first, true), (second, false)] {
        let key = (db.manifest().l0()[0].sst.id, 0).into();
        assert_eq!(cache.get_block(&key).await.unwrap().is_some(), is_found);
        db.close().await.unwrap();
    }
}

#[tokio::test]
async fn a_tenant_that_is_full_or_removed_fails_no_read() {
    let tenant = tenant();
    let cache = db_cache(&tenant, "db").unwrap();
    tenant.set_quota(Quota::new(0, 1 << 20)).unwrap();
    let charges: Vec<_> = std::iter::from_fn(|| tenant.charge(1024).ok()).collect();
    let db = filled(builder(&cache, 0), 1).await;
    check(&db, 1).await;
    assert_eq!(cache.entry_count(), 0);
    drop(charges);
    tenant.pool().remove_tenant("t");
    check(&db, 1).await;
    db.close().await.unwrap();
}

#[tokio::test]
async fn entries_outlive_their_database_until_the_cache_is_closed() {
    let cache = db_cache(&tenant(), "db").unwrap();
    filled(builder(&cache, 0), 1).await.close().await.unwrap();
    assert!(cache.entry_count() > 0);
    cache.close().await.unwrap();
    assert_eq!(cache.entry_count(), 0);
}

#[test]
fn a_name_is_taken_until_its_cache_is_dropped_and_a_refusal_takes_none() {
    let tenant = tenant();
    let first = db_cache(&tenant, "db").unwrap();
    assert!(matches!(db_cache(&tenant, "db"), Err(Error::DuplicateCache { .. })));
    drop(first);
    let zero = DbCacheBuilder::new(&tenant, "db").priority(0).create();
    assert!(matches!(zero, Err(Error::InvalidSetting { .. })));
    assert!(tenant.stats().caches().is_empty());

    tenant.cache("db.metadata").unwrap();
    assert!(matches!(db_cache(&tenant, "db"), Err(Error::DuplicateCache { .. })));
    assert_eq!(tenant.stats().caches().len(), 1);
}
