//! Puts a database's cache together.

use std::sync::Arc;

use blockwash::{Error, Tenant};
use slatedb::db_cache::{DbCache, SplitCache};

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
}

impl<'a> DbCacheBuilder<'a> {
    /// Starts with the defaults.
    pub fn new(tenant: &'a Tenant, name: &str) -> Self {
        Self { tenant, name: name.to_owned(), priority: 1 }
    }

    /// The [priority](blockwash::CacheBuilder::priority) of its blocks, beside the tenant's other
    /// caches. The default is 1. Indexes and filters have ten times as much.
    pub fn priority(mut self, priority: u32) -> Self {
        self.priority = priority;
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
            let entries = Entries::new(self.tenant, &format!("{name}.{kind}"), priority, overhead)?;
            Ok::<_, Error>(Some(Arc::new(entries) as Arc<dyn DbCache>))
        };
        // `DbCache::insert` is not told an entry's kind, and only SlateDB's own code can see it.
        let split = SplitCache::new()
            .with_block_cache(entries("blocks", 1, BLOCK_OVERHEAD)?)
            .with_meta_cache(entries("metadata", METADATA_WEIGHT, METADATA_OVERHEAD)?);
        Ok(Arc::new(split.build()))
    }
}
