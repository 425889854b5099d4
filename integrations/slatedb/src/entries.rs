//! One object cache of SlateDB's entries, in memory and perhaps on disk.

use std::panic::resume_unwind;

use async_trait::async_trait;
use blockwash::{Hint, LoadError, ObjectCache, Restart, Tenant};
use slatedb::Error;
use slatedb::db_cache::{CacheFetch, CacheLoader, CacheLookup, CachedEntry, CachedKey, DbCache};
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Of a record: a key and its entry, by bincode 1. SlateDB versions both types inside that.
const FORMAT: &str = "1";

#[derive(Clone)]
pub struct Entries {
    cache: ObjectCache<CachedKey, CachedEntry>,
    is_on_disk: bool,
}

impl Entries {
    /// Each entry weighs `overhead` bytes more than its payload.
    pub fn new(
        tenant: &Tenant,
        name: &str,
        (priority, overhead): (u32, usize),
        wants_disk: bool,
    ) -> Result<Self, blockwash::Error> {
        let weigh = move |_: &CachedKey, entry: &CachedEntry| entry.size() + overhead;
        let mut builder = tenant.object_cache_builder(name, weigh);
        let is_on_disk = wants_disk && tenant.pool().recovery().is_some();
        if is_on_disk {
            // A key has its table's ULID, and a table never changes.
            let decode = |bytes: &[u8]| bincode::deserialize(bytes).ok();
            builder = builder.on_disk(Restart::immutable(FORMAT), encode, decode);
        }
        Ok(Self { cache: builder.priority(priority).remove_on_drop().create()?, is_on_disk })
    }

    pub fn is_on_disk(&self) -> bool {
        self.is_on_disk
    }

    /// The clone shares the entry's memory and, unlike a handle, keeps nothing of the pool.
    fn in_memory(&self, key: &CachedKey) -> Option<CachedEntry> {
        self.cache.get(key).map(|entry| CachedEntry::clone(&entry))
    }

    /// Counts no miss, since the lookup that follows does.
    fn hit(&self, key: &CachedKey) -> Option<CachedEntry> {
        self.cache.contains(key).then(|| self.in_memory(key))?
    }

    /// `hint` is for an entry that has to come from disk.
    pub async fn get(&self, key: &CachedKey, hint: Hint) -> Result<Option<CachedEntry>> {
        if !self.is_on_disk {
            return Ok(self.in_memory(key));
        }
        if let Some(entry) = self.hit(key) {
            return Ok(Some(entry));
        }
        let (cache, key) = (self.cache.clone(), key.clone());
        detached(
            async move { cache.entry(&key).hint(hint).fetch_async().await.as_deref().cloned() },
        )
        .await
    }

    pub async fn fetch(&self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        match self.hit(&key) {
            Some(entry) => Ok(CacheFetch::hit(entry)),
            None => detached(self.clone().load(key, loader)).await?,
        }
    }

    async fn load(self, key: CachedKey, loader: CacheLoader) -> Result<CacheFetch> {
        // SlateDB counts an entry from disk, or that another read has loaded, as a hit.
        let mut lookup = CacheLookup::Hit;
        let loader = async {
            lookup = CacheLookup::Miss;
            loader().await
        };
        let entry = match self.cache.get_or_load_async(&key, loader).await {
            Ok(entry) => CachedEntry::clone(&entry),
            Err(LoadError::Loader(error)) => return Err(error),
            // SlateDB then reads around the cache.
            Err(error) => return Err(Error::internal(error.to_string())),
        };
        Ok(CacheFetch { entry, lookup })
    }

    /// Moves the entries of one id, or else all, and waits for the disk.
    pub fn move_to_disk(&self, id: Option<u64>) {
        let keys = self.cache.iter().map(|(key, _)| CachedKey::clone(&key));
        self.cache.move_to_disk(keys.filter(|key| id.is_none_or(|id| key.db_cache_id() == id)));
    }

    pub fn clear(&self) {
        self.cache.clear();
    }
}

fn encode(key: &CachedKey, entry: &CachedEntry, out: &mut Vec<u8>) {
    if bincode::serialize_into(&mut *out, &(key, entry)).is_err() {
        out.clear();
    }
}

/// Other reads may come to wait for a load. So it must not depend on its own read being polled,
/// which `buffered`, for one, stops doing while the body of its loop runs.
fn detached<T: Send + 'static>(
    load: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = Result<T>> {
    // It is large, and would otherwise be part of the future of every hit.
    let load = Box::pin(load);
    async {
        match Handle::try_current() {
            Ok(runtime) => join(runtime.spawn(load)).await,
            Err(_) => Ok(load.await),
        }
    }
}

pub async fn join<T>(task: JoinHandle<T>) -> Result<T> {
    task.await.map_err(|error| match error.try_into_panic() {
        Ok(panic) => resume_unwind(panic),
        Err(_) => Error::unavailable("the runtime is shutting down".to_owned()),
    })
}

/// For the `SplitCache` that sorts inserts by kind.
#[async_trait]
impl DbCache for Entries {
    async fn get_block(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        self.get(key, Hint::Normal).await
    }

    async fn get_index(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        self.get(key, Hint::Normal).await
    }

    async fn get_filter(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        self.get(key, Hint::Normal).await
    }

    async fn get_stats(&self, key: &CachedKey) -> Result<Option<CachedEntry>> {
        self.get(key, Hint::Normal).await
    }

    async fn insert(&self, key: CachedKey, entry: CachedEntry) {
        // A refusal is only a later miss, and shows in the tenant's statistics.
        let _ = self.cache.insert_async(key, entry).await;
    }

    async fn remove(&self, key: &CachedKey) {
        self.cache.remove(key);
    }

    fn entry_count(&self) -> u64 {
        self.cache.stats().entries() as u64
    }
}
