//! The ways to spend the cache memory.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use blockwash::{Disk, Pool, Quota, Tenant};
use blockwash_object_store::{Access, CachingStore};
use blockwash_slatedb::DbCacheBuilder;
use clap::ValueEnum;
use object_store::ObjectStore;
use slatedb::Db;
use slatedb::db_cache::foyer::{FoyerCache, FoyerCacheOptions};
use slatedb::db_cache::{DbCache, SplitCache};

use crate::delayed::Delayed;
use crate::{Args, hybrid, policy, tables};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Setup {
    /// Every read goes to the store.
    NoCache,
    /// Each database has a SlateDB cache of a third of the memory.
    SlatedbSplit,
    /// The databases share one SlateDB cache.
    SlatedbShared,
    /// The databases are tenants of one pool, which caches their stores. SlateDB's cache is off.
    Blockwash,
    /// The same, but a sixteenth of the memory is a SlateDB cache of decoded indexes and filters.
    BlockwashIndex,
    /// The databases are tenants of one pool, which is their SlateDB cache. No store is cached.
    BlockwashSlatedb,
    /// The databases share SlateDB's hybrid cache, which has a disk.
    SlatedbHybrid,
    /// As `blockwash-slatedb`, with a disk of the same size.
    BlockwashDisk,
}

/// The databases, in the order of [`tables::NAMES`], and what they share.
pub struct Node {
    pub databases: [Database; 3],
    pool: Option<Pool>,
    shared: Option<Arc<dyn DbCache>>,
}

pub struct Database {
    pub db: Db,
    pub remote: Arc<Delayed>,
    pub tenant: Option<Tenant>,
}

impl Setup {
    /// The databases are in `directory`, and a cache may have `folder` for its disk.
    pub async fn open(self, args: &Args, directory: &Path, folder: &Path) -> Result<Node> {
        let memory = args.memory << 20;
        let disk = args.disk.map_or(8 * memory, |mebibytes| mebibytes << 20) as usize;
        let (pool, shared) = match self {
            Self::NoCache | Self::SlatedbSplit => (None, None),
            Self::SlatedbShared => (None, Some(slatedb_cache(memory))),
            Self::Blockwash | Self::BlockwashSlatedb => (Some(Pool::new(memory as usize)?), None),
            Self::SlatedbHybrid => (None, Some(hybrid::open(folder, memory as usize, disk).await?)),
            Self::BlockwashDisk => {
                (Some(Pool::builder(memory as usize).disk(Disk::new(folder, disk)).build()?), None)
            }
            Self::BlockwashIndex => {
                let indexes = SplitCache::new().with_meta_cache(Some(slatedb_cache(memory / 16)));
                let pool = Pool::new((memory - memory / 16) as usize)?;
                (Some(pool), Some(Arc::new(indexes.build()) as Arc<dyn DbCache>))
            }
        };
        let mut databases = Vec::new();
        for (id, name) in (0..).zip(tables::NAMES) {
            let remote = Arc::new(Delayed::new(directory, Duration::from_millis(args.delay))?);
            let quota = |pool: &Pool| Quota::new((args.minimum as usize) << 10, pool.budget());
            let tenant =
                pool.as_ref().map(|pool| pool.add_tenant(name, quota(pool))).transpose()?;
            let (store, own): (Arc<dyn ObjectStore>, _) = match (self, &tenant) {
                (Self::BlockwashSlatedb, Some(tenant)) => {
                    (remote.clone(), Some(blockwash_slatedb::db_cache(tenant, "slatedb")?))
                }
                (Self::BlockwashDisk, Some(tenant)) => {
                    let cache = DbCacheBuilder::new(tenant, "slatedb").on_disk().create()?;
                    (remote.clone(), Some(cache))
                }
                (_, Some(tenant)) => (Arc::new(caching_store(args, tenant, remote.clone())?), None),
                (Self::SlatedbSplit, None) => (remote.clone(), Some(slatedb_cache(memory / 3))),
                (_, None) => (remote.clone(), None),
            };
            let builder = Db::builder(name, store).with_settings(tables::settings());
            let builder = match shared.clone().or(own) {
                Some(cache) => builder.with_db_cache(cache, id),
                None => builder.with_db_cache_disabled(),
            };
            databases.push(Database { db: builder.build().await?, remote, tenant });
        }
        let databases = databases.try_into().ok().context("there should be three databases")?;
        Ok(Node { databases, pool, shared })
    }
}

impl Node {
    /// The pool is closed while its caches are still there, so that it writes what they have in memory.
    pub async fn close(self) -> Result<()> {
        for database in &self.databases {
            database.db.close().await.context("closing a database")?;
        }
        if let Some(shared) = self.shared {
            shared.close().await?;
        }
        Ok(self.pool.map_or(Ok(()), |pool| pool.close(Duration::from_secs(60)))?)
    }
}

fn caching_store(args: &Args, tenant: &Tenant, remote: Arc<Delayed>) -> Result<CachingStore> {
    let only_scans = tenant.name() == "scans" && !args.cache_scans;
    let queries = if only_scans { Access::Scan } else { Access::Cache };
    let builder = CachingStore::builder(tenant, "object_store", remote).part_size(args.part_size);
    Ok(builder.policy(move |_, options| policy::access(options, queries)).create()?)
}

/// One shard, so that the hit ratio does not depend on the number of cores.
fn slatedb_cache(max_capacity: u64) -> Arc<dyn DbCache> {
    Arc::new(FoyerCache::new_with_opts(FoyerCacheOptions { max_capacity, shards: 1 }))
}

impl fmt::Display for Setup {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.to_possible_value().ok_or(fmt::Error)?.get_name())
    }
}
