//! SlateDB on the adapter, with the example's policy.

#[path = "../../../slatedb/tests/cache/checked.rs"]
mod checked;
#[path = "../../examples/slatedb_tenants/policy.rs"]
mod policy;

use std::sync::Arc;

use blockwash::{Pool, Quota, Tenant};
use blockwash_object_store::{Access, CachingStore};
use futures::TryStreamExt;
use object_store::memory::InMemory;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use slatedb::object_store_tag::{ObjectStoreCallTag, TableStoreKind};
use slatedb::{Db, DbBuilder};

use crate::fixture::{content, part_stats, tenant};
use crate::remote::Remote;

fn store(tenant: &Tenant, remote: Arc<Remote>) -> CachingStore {
    let builder = CachingStore::builder(tenant, "object_store", remote).part_size(4096);
    builder.policy(|_, options| policy::access(options, Access::Cache)).create().unwrap()
}

/// All have the same path, so that any leak between tenants would show.
fn builder(store: &CachingStore) -> DbBuilder<&'static str> {
    Db::builder("db", Arc::new(store.clone())).with_db_cache_disabled()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn three_databases_in_one_pool_equal_their_models() {
    let pool = Pool::new(Pool::MIN_BUDGET).unwrap();
    let run = async |seed: u64| {
        let tenant = pool.add_tenant(&seed.to_string(), Quota::new(512 << 10, 4 << 20)).unwrap();
        let remote = Remote::new(InMemory::new());
        let store = store(&tenant, remote.clone());
        checked::run(seed, || builder(&store)).await;

        let is_compaction =
            |get: &GetOptions| tag(get).is_some_and(|t| t.kind == TableStoreKind::Compactor);
        let compaction_reads: Vec<_> =
            remote.take_gets().into_iter().filter(is_compaction).collect();
        assert!(!compaction_reads.is_empty());
        part_stats(&tenant)
    };
    for parts in futures::future::join_all((0..3).map(run)).await {
        assert!(parts.hits() > 0 && parts.evictions() > 0, "{parts:?}");
    }
    pool.validate();
}

fn tag(get: &GetOptions) -> Option<&ObjectStoreCallTag> {
    get.extensions.get()
}

#[tokio::test]
async fn slatedbs_retry_replaces_a_corrupt_part() {
    let remote = Remote::new(InMemory::new());
    remote.quirks().e_tag = Some(Some("same"));
    let store = store(&tenant(8 << 20), remote.clone());
    let db = builder(&store).build().await.unwrap();
    db.put("key", content(0, 1000)).await.unwrap();
    checked::flush(&db).await;

    // The cache gets a flipped bit that the store does not have.
    let tables: Vec<_> = remote.list(Some(&"db/compacted".into())).try_collect().await.unwrap();
    let path = &tables[0].location;
    let good = remote.get(path).await.unwrap().bytes().await.unwrap();
    let mut bad = good.to_vec();
    bad[500] ^= 1;
    remote.put(path, bad.into()).await.unwrap();
    store.get_opts(path, GetOptions::new().with_extensions(Access::Refresh.into())).await.unwrap();
    remote.put(path, good.into()).await.unwrap();

    for retries in [1, 0] {
        assert_eq!(db.get("key").await.unwrap(), Some(content(0, 1000)));
        let gets = remote.take_gets();
        assert_eq!(gets.iter().filter_map(tag).filter(|tag| tag.retry.is_some()).count(), retries);
    }
    db.close().await.unwrap();
}
