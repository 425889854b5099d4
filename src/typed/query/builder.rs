//! The settings of a query cache.

use std::time::Duration;

use super::cache::QueryCache;
use super::lookup::{ResultKey, Results};
use crate::typed::require::require;
use crate::{CacheBuilder, Error, Tenant};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub max_result_size: usize,
    pub min_compute_time: Duration,
    pub concurrency: usize,
}

/// Makes a [`QueryCache`] with settings.
///
/// ```
/// use std::time::Duration;
/// use blockwash::query::QueryCache;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let cache = QueryCache::builder(&tenant, "results")
///     .max_result_size(1 << 20)
///     .min_compute_time(Duration::from_micros(500))
///     .cap(16 << 20)
///     .create()?;
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct QueryCacheBuilder<'t> {
    entries: CacheBuilder<'t, ResultKey>,
    settings: Settings,
}

impl<'t> QueryCacheBuilder<'t> {
    pub(super) fn new(tenant: &'t Tenant, name: &str) -> Self {
        let settings = Settings {
            max_result_size: 10 << 20,
            min_compute_time: Duration::from_millis(5),
            concurrency: 16,
        };
        Self { entries: tenant.cache_builder(name).remove_on_drop(), settings }
    }

    /// The most bytes of one region's result that are stored. The default is 10 MiB.
    pub fn max_result_size(mut self, bytes: usize) -> Self {
        self.settings.max_result_size = bytes;
        self
    }

    /// The least that one region's result must have taken to be stored. The default is 5 ms.
    pub fn min_compute_time(mut self, time: Duration) -> Self {
        self.settings.min_compute_time = time;
        self
    }

    /// How many regions one [`run_async`](QueryCache::run_async) works on at a time. The default
    /// is 16.
    pub fn concurrency(mut self, regions: usize) -> Self {
        self.settings.concurrency = regions;
        self
    }

    /// See [`CacheBuilder::priority`]. The default is 1.
    pub fn priority(mut self, priority: u32) -> Self {
        self.entries = self.entries.priority(priority);
        self
    }

    /// The most bytes that all results may take. By default only the tenant's quota limits them.
    pub fn cap(mut self, bytes: usize) -> Self {
        self.entries = self.entries.cap(bytes);
        self
    }

    /// Adds the cache to its tenant.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`] for a concurrency of zero, or an error of
    /// [`CacheBuilder::create`].
    pub fn create(self) -> Result<QueryCache, Error> {
        require(self.settings.concurrency > 0, "`concurrency`", "at least 1")?;
        Ok(QueryCache::assemble(Results {
            entries: self.entries.create()?,
            settings: self.settings,
            failures: Box::default(),
        }))
    }
}
