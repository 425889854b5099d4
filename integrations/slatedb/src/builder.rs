//! Puts a database's cache together.

use std::sync::Arc;

use blockwash::{Error, Tenant};
use slatedb::db_cache::DbCache;

use crate::cache::TenantCache;
use crate::entries::Entries;

/// An index or a filter counts as so many blocks: nearly every read of its table needs it.
const METADATA_WEIGHT: u32 = 10;

// `CachedEntry::size` counts only payload. These are the other bytes that an entry has on the
// heap, with 16 for each allocation's header and rounding.

/// An `Arc<Block>`, its data and its offsets, and the count that `Bytes` adds when it is shared.
const BLOCK_OVERHEAD: usize = 72 + 24 + 4 * 16;
/// A filter, which has most: the list of filters, its name, an `Arc<BloomFilter>`, and its bits.
const METADATA_OVERHEAD: usize = 56 + 16 + 72 + 24 + 5 * 16;

/// A cache for [`with_db_cache`](slatedb::DbBuilder::with_db_cache), with default settings.
///
/// It adds two caches to `tenant`: `name` followed by `.blocks`, and by `.metadata` for indexes,
/// filters and table statistics. They are removed when the last clone of the result is dropped.
///
/// - Reads that miss the same entry at once share one load. It runs as a Tokio task, so a read
///   that is cancelled or left half polled holds up no other.
/// - A full pool or a removed tenant fails no read.
/// - Databases that share one cache need different ids. With a cache each, any id will do.
///
/// # Errors
///
/// As for [`DbCacheBuilder::create`].
pub fn db_cache(tenant: &Tenant, name: &str) -> Result<Arc<dyn DbCache>, Error> {
    DbCacheBuilder::new(tenant, name).create()
}

/// The settings of a [`db_cache`].
///
/// ```
/// use blockwash_slatedb::DbCacheBuilder;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let cache = DbCacheBuilder::new(&tenant, "orders").priority(3).create()?;
/// let stats = tenant.stats();
/// let priorities = stats.caches().iter().map(|cache| (cache.name(), cache.priority()));
/// assert!(priorities.eq([("orders.blocks", 3), ("orders.metadata", 30)]));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct DbCacheBuilder<'a> {
    tenant: &'a Tenant,
    name: String,
    priority: u32,
    wants_disk: bool,
}

impl<'a> DbCacheBuilder<'a> {
    /// Starts with the defaults.
    pub fn new(tenant: &'a Tenant, name: &str) -> Self {
        Self { tenant, name: name.to_owned(), priority: 1, wants_disk: false }
    }

    /// The [priority](blockwash::CacheBuilder::priority) of its blocks, beside the tenant's other
    /// caches. The default is 1. Indexes and filters have ten times as much.
    pub fn priority(mut self, priority: u32) -> Self {
        self.priority = priority;
        self
    }

    /// Keeps what memory evicts on the pool's [disk](blockwash::Disk), under the tenant's quota
    /// there. In a pool without a disk it does nothing.
    ///
    /// After a restart or a crash, a database finds its entries by the tenant's name, this cache's
    /// name and its own id. [`DbCache::flush_scope`] moves one id's entries from memory to disk,
    /// and [`DbCache::flush_to_disk`] and [`DbCache::close`] move all.
    ///
    /// Blocks are written as they are cached: decoded, and so not encrypted.
    pub fn on_disk(mut self) -> Self {
        self.wants_disk = true;
        self
    }

    /// Adds the caches to their tenant.
    ///
    /// # Errors
    ///
    /// [`Error::DuplicateCache`] if the name is taken, [`Error::InvalidSetting`] for a priority of
    /// zero, or another error of [`CacheBuilder::create`](blockwash::CacheBuilder::create).
    pub fn create(self) -> Result<Arc<dyn DbCache>, Error> {
        let entries = |kind, weight: u32, overhead| {
            let (name, priority) = (&self.name, self.priority.saturating_mul(weight));
            Entries::new(
                self.tenant,
                &format!("{name}.{kind}"),
                (priority, overhead),
                self.wants_disk,
            )
        };
        let blocks = entries("blocks", 1, BLOCK_OVERHEAD)?;
        let metadata = entries("metadata", METADATA_WEIGHT, METADATA_OVERHEAD)?;
        Ok(Arc::new(TenantCache::new(blocks, metadata)))
    }
}
