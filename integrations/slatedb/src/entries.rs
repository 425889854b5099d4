//! A `DbCache` that keeps whatever it is given in one object cache.

use std::panic::resume_unwind;

use async_trait::async_trait;
use blockwash::{LoadError, ObjectCache, Tenant};
use slatedb::Error;
use slatedb::db_cache::{CacheFetch, CacheLoader, CacheLookup, CachedEntry, CachedKey, DbCache};
use tokio::runtime::Handle;

type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone)]
pub struct Entries(ObjectCache<CachedKey, CachedEntry>);

impl Entries {
    /// Each entry weighs `overhead` bytes more than its payload.
    pub fn new(
        tenant: &Tenant,
        name: &str,
        priority: u32,
        overhead: usize,
    ) -> Result<Self, blockwash::Error> {
        let weigh = move |_: &CachedKey, entry: &CachedEntry| entry.size() + overhead;
        let builder = tenant.object_cache_builder(name, weigh);
        builder.priority(priority).remove_on_drop().create().map(Self)
    }

    /// The clone shares the entry's memory and, unlike a handle, keeps nothing of the pool.
    fn get(&self, key: &CachedKey) -> Option<CachedEntry> {
        self.0.get(key).map(|entry| CachedEntry::clone(&entry))
    }

    async fn fetch(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        // Asked first, so that a miss is counted only once, by the load.
        if self.0.contains(&key)
            && let Some(entry) = self.get(&key)
        {
            return Ok(CacheFetch::hit(entry));
        }
        // Other reads may come to wait for this load. So it must not depend on this read being
        // polled, which `buffered`, for one, stops doing while the body of its loop runs.
        let load = Box::pin(self.clone().load(key, loader));
        let Ok(runtime) = Handle::try_current() else { return load.await };
        runtime.spawn(load).await.unwrap_or_else(|error| match error.try_into_panic() {
            Ok(panic) => resume_unwind(panic),
            Err(_) => Err(Error::unavailable("the runtime is shutting down".to_owned())),
        })
    }

    async fn load(self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        // SlateDB counts an entry that another read has loaded as a hit.
        let mut lookup = CacheLookup::Hit;
        let loader = async {
            lookup = CacheLookup::Miss;
            loader().await
        };
        let entry = match self.0.get_or_load_async(&key, loader).await {
            Ok(entry) => CachedEntry::clone(&entry),
            Err(LoadError::Loader(error)) => return Err(error),
            // SlateDB then reads around the cache.
            Err(error) => return Err(Error::internal(error.to_string())),
        };
        Ok(CacheFetch { entry, lookup })
    }
}

#[async_trait]
impl DbCache for Entries {
    async fn get_block(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        Ok(self.get(key))
    }

    async fn get_index(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        Ok(self.get(key))
    }

    async fn get_filter(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        Ok(self.get(key))
    }

    async fn get_stats(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        Ok(self.get(key))
    }

    async fn fetch_block(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.fetch(key, loader).await
    }

    async fn fetch_index(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.fetch(key, loader).await
    }

    async fn fetch_filter(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.fetch(key, loader).await
    }

    async fn fetch_stats(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        self.fetch(key, loader).await
    }

    async fn insert(&self, key: CachedKey, entry: CachedEntry) {
        // A refusal is only a later miss, and shows in the tenant's statistics.
        let _ = self.0.insert_async(key, entry).await;
    }

    async fn remove(&self, key: &CachedKey) {
        self.0.remove(key);
    }

    fn entry_count(&self) -> u64 {
        self.0.stats().entries() as u64
    }

    async fn close(&self) -> Result<()> {
        self.0.clear();
        Ok(())
    }
}
