//! SlateDB on the adapter, with the example's policy.

#[path = "../../examples/slatedb_tenants/policy.rs"]
mod policy;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use blockwash::{Pool, Quota, Tenant};
use blockwash_object_store::{Access, CachingStore};
use bytes::Bytes;
use futures::TryStreamExt;
use object_store::memory::InMemory;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use slatedb::config::{CompactionWorkerOptions, CompactorOptions, FlushOptions, FlushType};
use slatedb::object_store_tag::{ObjectStoreCallTag, TableStoreKind};
use slatedb::{Db, Settings, WriteBatch};

use crate::fixture::{content, part_stats};
use crate::remote::Remote;

const KEYS: u32 = 1500;

/// A database, and what it should contain.
struct Checked {
    db: Db,
    store: CachingStore,
    model: BTreeMap<[u8; 4], Bytes>,
    random: SmallRng,
}

/// All have the same path, so that any leak between tenants would show.
async fn open(store: &CachingStore) -> Db {
    let often = Duration::from_millis(20);
    let worker = CompactionWorkerOptions { compactions_poll_interval: often, ..Default::default() };
    let compactor = CompactorOptions {
        poll_interval: often,
        commit_compacted_interval: often,
        worker: Some(worker),
        ..Default::default()
    };
    let settings = Settings {
        manifest_poll_interval: often,
        compactor_options: Some(compactor),
        ..Default::default()
    };
    let builder = Db::builder("db", Arc::new(store.clone())).with_settings(settings);
    builder.with_db_cache_disabled().build().await.unwrap()
}

async fn flush(db: &Db) {
    db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await.unwrap();
}

impl Checked {
    async fn new(tenant: &Tenant, remote: Arc<Remote>, seed: u64) -> Self {
        let builder = CachingStore::builder(tenant, "object_store", remote).part_size(4096);
        let store = builder.policy(|_, options| policy::access(options, Access::Cache));
        let store = store.create().unwrap();
        let random = SmallRng::seed_from_u64(seed);
        Self { db: open(&store).await, store, model: BTreeMap::new(), random }
    }

    fn key(&mut self) -> [u8; 4] {
        self.random.random_range(0..KEYS).to_be_bytes()
    }

    async fn write(&mut self) {
        let mut batch = WriteBatch::new();
        for _ in 0..400 {
            let key = self.key();
            if self.random.random_bool(0.15) {
                batch.delete(key);
                self.model.remove(&key);
            } else {
                let value = content(self.random.random(), self.random.random_range(1..3000));
                batch.put(key, &value);
                self.model.insert(key, value);
            }
        }
        self.db.write(batch).await.unwrap();
    }

    async fn check(&mut self) {
        for _ in 0..40 {
            let key = self.key();
            assert_eq!(self.db.get(key).await.unwrap().as_ref(), self.model.get(&key));
        }
        let mut rows = self.db.scan(..).await.unwrap();
        for (key, value) in &self.model {
            let row = rows.next().await.unwrap().unwrap();
            assert_eq!((&row.key[..], &row.value), (&key[..], value));
        }
        assert!(rows.next().await.unwrap().is_none());
    }

    /// Enough flushes for a compaction, with reads before, during and after it.
    async fn work(&mut self) {
        let compacted = self.db.manifest().last_compacted_l0_sst_view_id();
        for _ in 0..4 {
            self.write().await;
            flush(&self.db).await;
            self.check().await;
        }
        let waiting = async {
            while self.db.manifest().last_compacted_l0_sst_view_id() == compacted {
                self.check().await;
                tokio::task::yield_now().await;
            }
        };
        tokio::time::timeout(Duration::from_secs(120), waiting).await.expect("a compaction");
        self.check().await;
    }

    async fn reopen(&mut self) {
        self.db.close().await.unwrap();
        self.db = open(&self.store).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn three_databases_in_one_pool_equal_their_models() {
    let pool = Pool::new(Pool::MIN_BUDGET).unwrap();
    let run = async |seed: u64| {
        let tenant = pool.add_tenant(&seed.to_string(), Quota::new(512 << 10, 4 << 20)).unwrap();
        let remote = Remote::new(InMemory::new());
        let mut checked = Checked::new(&tenant, remote.clone(), seed).await;
        checked.work().await;
        checked.write().await;
        checked.reopen().await;
        checked.check().await;
        checked.work().await;
        checked.db.close().await.unwrap();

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
    let Checked { db, store, .. } =
        Checked::new(&crate::fixture::tenant(8 << 20), remote.clone(), 0).await;
    db.put("key", content(0, 1000)).await.unwrap();
    flush(&db).await;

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
