//! The `DbCache` that a database is given.

use std::sync::Arc;

use async_trait::async_trait;
use blockwash::Hint;
use slatedb::db_cache::{CacheFetch, CacheLoader, CachedEntry, CachedKey, DbCache, SplitCache};
use tokio::runtime::Handle;

use crate::entries::{Entries, Result, join};

pub struct TenantCache {
    blocks: Entries,
    metadata: Entries,
    /// `DbCache::insert` is not told an entry's kind, and only SlateDB's own code can see it.
    by_kind: SplitCache,
}

impl TenantCache {
    pub fn new(blocks: Entries, metadata: Entries) -> Self {
        let by_kind = SplitCache::new()
            .with_block_cache(Some(Arc::new(blocks.clone())))
            .with_meta_cache(Some(Arc::new(metadata.clone())));
        Self { blocks, metadata, by_kind }
    }

    /// Moves the entries of one id, or else all. It waits for the disk, so not on a task's thread.
    async fn move_to_disk(&self, id: Option<u64>) -> Result<()> {
        if !self.blocks.is_on_disk() {
            return Ok(());
        }
        // Blocks go first: on a disk that is too small for all, the last to be written stay.
        let both = [self.blocks.clone(), self.metadata.clone()];
        let work = move || both.iter().for_each(|entries| entries.move_to_disk(id));
        match Handle::try_current() {
            Ok(runtime) => join(runtime.spawn_blocking(work)).await,
            Err(_) => {
                work();
                Ok(())
            }
        }
    }
}

#[async_trait]
impl DbCache for TenantCache {
    async fn get_block(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        // Point reads come to `fetch_block`. This is a read of several blocks, or one that is not to fill the cache.
        self.blocks.get(key, Hint::Scan).await
    }

    async fn get_index(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        self.metadata.get(key, Hint::Normal).await
    }

    async fn get_filter(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        self.metadata.get(key, Hint::Normal).await
    }

    async fn get_stats(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        self.metadata.get(key, Hint::Normal).await
    }

    async fn fetch_block(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.blocks.fetch(key, loader).await
    }

    async fn fetch_index(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.metadata.fetch(key, loader).await
    }

    async fn fetch_filter(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.metadata.fetch(key, loader).await
    }

    async fn fetch_stats(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.metadata.fetch(key, loader).await
    }

    async fn insert(&self, key: CachedKey, entry: CachedEntry) {
        self.by_kind.insert(key, entry).await;
    }

    async fn remove(&self, key: &CachedKey) {
        self.by_kind.remove(key).await;
    }

    fn entry_count(&self) -> u64 {
        self.by_kind.entry_count()
    }

    async fn flush_scope(&self, id: u64) -> Result<()> {
        self.move_to_disk(Some(id)).await
    }

    async fn flush_to_disk(&self) -> Result<()> {
        self.move_to_disk(None).await
    }

    async fn close(&self) -> Result<()> {
        if !self.blocks.is_on_disk() {
            self.blocks.clear();
            self.metadata.clear();
        }
        self.move_to_disk(None).await
    }
}
