//! A small database with one table.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use blockwash::{CacheStats, Disk, Pool, Quota, Tenant};
use blockwash_slatedb::DbCacheBuilder;
use slatedb::db_cache::DbCache;
use slatedb::object_store::memory::InMemory;
use slatedb::{Db, DbBuilder, WriteBatch};

/// Enough for a table to get a filter.
pub const ROWS: u32 = 2000;

pub fn tenant() -> Tenant {
    Pool::new(64 << 20).unwrap().add_tenant("t", Quota::new(0, 64 << 20)).unwrap()
}

/// The only one of the smallest pool, with a disk in `folder`.
pub fn tenant_with_disk(folder: &Path) -> Tenant {
    let disk = Disk::new(folder, 64 << 20).read_timeout(Duration::from_secs(600));
    let pool = Pool::builder(Pool::MIN_BUDGET).disk(disk).build().unwrap();
    pool.add_tenant("t", Quota::new(0, Quota::NO_MAX)).unwrap()
}

pub fn on_disk(tenant: &Tenant, name: &str) -> Arc<dyn DbCache> {
    DbCacheBuilder::new(tenant, name).on_disk().create().unwrap()
}

pub fn stats(tenant: &Tenant, name: &str) -> CacheStats {
    tenant.stats().caches().iter().find(|cache| cache.name() == name).unwrap().clone()
}

/// On a store of its own.
pub fn builder(cache: &Arc<dyn DbCache>, id: u64) -> DbBuilder<&'static str> {
    Db::builder("db", Arc::new(InMemory::new())).with_db_cache(Arc::clone(cache), id)
}

/// Every row is a hundred times `byte`.
pub async fn filled(builder: DbBuilder<&'static str>, byte: u8) -> Db {
    let (db, mut batch) = (builder.build().await.unwrap(), WriteBatch::new());
    for row in 0..ROWS {
        batch.put(row.to_be_bytes(), [byte; 100]);
    }
    db.write(batch).await.unwrap();
    crate::checked::flush(&db).await;
    db
}

pub async fn check(db: &Db, byte: u8) {
    for row in (0..ROWS).step_by(20) {
        assert_eq!(db.get(row.to_be_bytes()).await.unwrap().unwrap(), [byte; 100][..]);
    }
}
