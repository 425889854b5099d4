//! A database that is checked against a plain map, through flushes, compactions and reopening.
//!
//! The `object_store` adapter's tests include this file too.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use slatedb::bytes::Bytes;
use slatedb::config::{CompactionWorkerOptions, CompactorOptions, FlushOptions, FlushType};
use slatedb::{Db, DbBuilder, Settings, WriteBatch};

const KEYS: u32 = 1500;

type Builder = DbBuilder<&'static str>;

/// A database, and what it should contain.
struct Checked {
    db: Db,
    model: BTreeMap<[u8; 4], Bytes>,
    random: SmallRng,
}

/// Works on the database that `builder` opens, twice, and closes it.
pub async fn run(seed: u64, builder: impl Fn() -> Builder) {
    let random = SmallRng::seed_from_u64(seed);
    let mut checked = Checked { db: open(builder()).await, model: BTreeMap::new(), random };
    checked.work().await;
    checked.write().await;
    checked.db.close().await.unwrap();
    checked.db = open(builder()).await;
    checked.check().await;
    checked.work().await;
    checked.db.close().await.unwrap();
}

/// It compacts at once, and gives small tables filters.
pub async fn open(builder: Builder) -> Db {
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
        min_filter_keys: 100,
        ..Default::default()
    };
    builder.with_settings(settings).build().await.unwrap()
}

pub async fn flush(db: &Db) {
    db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await.unwrap();
}

impl Checked {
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
                let mut value = vec![0; self.random.random_range(1..3000)];
                self.random.fill_bytes(&mut value);
                batch.put(key, &value);
                self.model.insert(key, value.into());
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
}
