//! The settings of a new cache.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use super::background::Spawner;
use super::key::Key;
use super::{
    BlockCache, BlockIndexCache, BloomCache, FuseRowCache, LocationCache, LogCache, RowCache,
    SchemaCache, bloom, location, log,
};
use crate::{CacheBuilder, Data, Error, Tenant};

/// Makes a cache of type `C` with settings, from that type's `builder`.
///
/// ```
/// use blockwash::lsm::BloomCache;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let filters = BloomCache::builder(&tenant, "filters").priority(2).threshold(10).create()?;
/// assert_eq!((filters.stats().name(), filters.stats().priority()), ("filters", 2));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct Builder<'t, C> {
    tenant: &'t Tenant,
    name: String,
    priority: u32,
    #[cfg(feature = "disk")]
    restart: Option<crate::Restart>,
    // Each of these can be set only for the caches that read it.
    spawner: Spawner,
    bloom: bloom::Settings,
    location: location::Settings,
    log: log::Settings,
    cache: PhantomData<fn() -> C>,
}

impl<'t, C> Builder<'t, C> {
    pub(super) fn new(tenant: &'t Tenant, name: &str, priority: u32) -> Self {
        Self {
            tenant,
            name: name.to_owned(),
            priority,
            #[cfg(feature = "disk")]
            restart: None,
            spawner: Spawner::default(),
            bloom: bloom::Settings::default(),
            location: location::Settings::default(),
            log: log::Settings::default(),
            cache: PhantomData,
        }
    }

    /// See [`CacheBuilder::priority`]. The cache's `new` states the default.
    pub fn priority(mut self, priority: u32) -> Self {
        self.priority = priority;
        self
    }

    fn pool_cache<V: Data + ?Sized>(&self) -> CacheBuilder<'t, Key, V> {
        let builder =
            self.tenant.cache_builder(&self.name).priority(self.priority).remove_on_drop();
        #[cfg(feature = "disk")]
        let builder = self.restart.iter().cloned().fold(builder, CacheBuilder::on_disk);
        builder
    }
}

/// Defines the setting of the caches that work in the background, given its documentation.
macro_rules! spawn_with {
    ($(#[$doc:meta])*) => {
        $(#[$doc])*
        pub fn spawn_with(
            mut self,
            spawn: impl Fn(Box<dyn FnOnce() + Send>) + Send + Sync + 'static,
        ) -> Self {
            self.spawner = Spawner(Arc::new(spawn));
            self
        }
    };
}

impl Builder<'_, BlockCache> {
    /// Adds the cache to its tenant, or fails as [`BlockCache::new`] does.
    pub fn create(self) -> Result<BlockCache, Error> {
        self.pool_cache().create().map(BlockCache)
    }
}

impl Builder<'_, BlockIndexCache> {
    /// Adds the cache to its tenant, or fails as [`BlockIndexCache::new`] does.
    pub fn create(self) -> Result<BlockIndexCache, Error> {
        self.pool_cache().create().map(BlockIndexCache)
    }
}

impl Builder<'_, RowCache> {
    /// Adds the cache to its tenant, or fails as [`RowCache::new`] does.
    pub fn create(self) -> Result<RowCache, Error> {
        self.pool_cache().create().map(RowCache)
    }
}

impl Builder<'_, FuseRowCache> {
    /// Adds the cache to its tenant, or fails as [`FuseRowCache::new`] does.
    pub fn create(self) -> Result<FuseRowCache, Error> {
        self.pool_cache().create().map(FuseRowCache)
    }
}

impl Builder<'_, SchemaCache> {
    /// Adds the cache to its tenant, or fails as [`SchemaCache::new`] does.
    pub fn create(self) -> Result<SchemaCache, Error> {
        SchemaCache::create(self.pool_cache())
    }
}

impl Builder<'_, LocationCache> {
    /// How long a reply is served, from when it was asked for. The default is 600 s.
    pub fn time_to_live(mut self, life: Duration) -> Self {
        self.location.time_to_live = life;
        self
    }

    /// How soon after it was checked a location may be refreshed in the background. The default
    /// is 100 ms.
    pub fn refresh_interval(mut self, interval: Duration) -> Self {
        self.location.refresh_interval = interval;
        self
    }

    /// How many background refreshes may start in a second, and in one burst. The default is 100.
    pub fn refreshes_per_second(mut self, rate: u32) -> Self {
        self.location.refreshes_per_second = rate;
        self
    }

    spawn_with! {
        /// Has `spawn` run the tasks that refresh in the background, which block. By default each of
        /// up to four gets a thread of its own, which ends when nothing is left to refresh.
    }

    /// Adds the cache to its tenant, or fails as [`LocationCache::new`] does.
    pub fn create(self) -> Result<LocationCache, Error> {
        LocationCache::create(self.tenant, self.pool_cache(), self.location, self.spawner)
    }
}

impl Builder<'_, BloomCache> {
    /// A filter is built after more than so many empty reads. The default is 100, and 0 is never.
    ///
    /// Each build of one filter doubles the figure for its next, and each half-life undoes that.
    pub fn threshold(mut self, empty_reads: u32) -> Self {
        self.bloom.threshold = empty_reads;
        self
    }

    /// How many macro blocks are counted at a time, at about 20 bytes each. The default is 1,024.
    pub fn counters(mut self, counters: usize) -> Self {
        self.bloom.counters = counters;
        self
    }

    /// How often the counts are halved, by the pool's clock. The default is a minute.
    pub fn half_life(mut self, half_life: Duration) -> Self {
        self.bloom.half_life = half_life;
        self
    }

    spawn_with! {
        /// Has `spawn` run the task that builds filters, which blocks. By default that gets a thread
        /// of its own, which ends when no filter is left to build.
    }

    /// Adds the cache to its tenant, or fails as [`BloomCache::new`] does.
    pub fn create(self) -> Result<BloomCache, Error> {
        BloomCache::create(self.tenant, self.pool_cache(), self.bloom, self.spawner)
    }
}

impl Builder<'_, LogCache> {
    /// The most that it may take, as a share of what its tenant may. The default is 20.
    ///
    /// A tenth of that is for the lines that are being appended to.
    pub fn cap_percent(mut self, percent: u8) -> Self {
        self.log.cap_percent = percent;
        self
    }

    /// Adds the cache to its tenant, or fails as [`LogCache::new`] does.
    pub fn create(self) -> Result<LogCache, Error> {
        LogCache::create(self.pool_cache(), self.log)
    }
}

#[cfg(feature = "disk")]
macro_rules! on_disk {
    ($($cache:ident),*) => {$(
        impl Builder<'_, $cache> {
            /// See [`SuiteBuilder::on_disk`](super::SuiteBuilder::on_disk).
            pub fn on_disk(self, version: &str) -> Self {
                Self { restart: Some(crate::Restart::immutable(version)), ..self }
            }
        }
    )*};
}

#[cfg(feature = "disk")]
on_disk!(BlockCache, BlockIndexCache, RowCache);

impl<C> fmt::Debug for Builder<'_, C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Builder"))
            .field("name", &self.name)
            .field("priority", &self.priority)
            .finish_non_exhaustive()
    }
}
