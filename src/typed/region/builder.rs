//! The settings of a new region cache.

use std::fmt;
use std::time::Duration;

use super::backoff::Backoff;
use super::cache::RegionCache;
use super::driver::Driver;
use super::lifetime::{Lifetime, nanos};
use super::table::Table;
use crate::typed::jitter::random_seed;
use crate::typed::require::require;
use crate::{Error, Tenant};

/// Makes a region cache with settings, from [`RegionCache::builder`].
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use std::time::Duration;
///
/// let limited = RegionCache::builder(&tenant, "limited", driver())
///     .idle_timeout(Duration::from_secs(120))
///     .store_limit(256)
///     .create()?;
/// assert_eq!(limited.locate(b"apple")?.id(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct RegionCacheBuilder<'t, D> {
    tenant: &'t Tenant,
    name: String,
    driver: D,
    priority: u32,
    settings: Settings,
}

pub(super) struct Settings {
    pub lifetime: Lifetime,
    pub scan_batch: usize,
    pub store_limit: Option<usize>,
    pub backoff: Backoff,
}

impl<'t, D: Driver> RegionCacheBuilder<'t, D> {
    pub(super) fn new(tenant: &'t Tenant, name: &str, driver: D) -> Self {
        let minute = nanos(Duration::from_secs(60));
        let settings = Settings {
            lifetime: Lifetime { idle: 10 * minute, down_peer: minute, seed: random_seed() },
            scan_batch: 128,
            store_limit: None,
            backoff: Backoff::default(),
        };
        Self { tenant, name: name.to_owned(), driver, priority: 1, settings }
    }

    /// How long a region stays valid without being used. Jitter adds up to a tenth. The default
    /// is 10 minutes.
    pub fn idle_timeout(mut self, time: Duration) -> Self {
        self.settings.lifetime.idle = nanos(time);
        self
    }

    /// How long a region with a down peer stays valid, however much it is used. Jitter adds up to
    /// a tenth. The default is one minute.
    pub fn down_peer_refresh(mut self, time: Duration) -> Self {
        self.settings.lifetime.down_peer = nanos(time);
        self
    }

    /// The most regions to ask the driver for at once. The default is 128.
    pub fn scan_batch(mut self, regions: usize) -> Self {
        self.settings.scan_batch = regions;
        self
    }

    /// The most [`Target`](super::Target)s that one store may have at a time. By default there
    /// is no limit, and they are not counted.
    pub fn store_limit(mut self, requests: usize) -> Self {
        self.settings.store_limit = Some(requests);
        self
    }

    /// The waits between requests to a driver whose replies cannot be used. The default is
    /// [`Backoff::default`].
    pub fn driver_backoff(mut self, backoff: Backoff) -> Self {
        self.settings.backoff = backoff;
        self
    }

    /// See [`CacheBuilder::priority`](crate::CacheBuilder::priority). The default is 1.
    pub fn priority(mut self, priority: u32) -> Self {
        self.priority = priority;
        self
    }

    /// Makes the jitter of expiry repeatable.
    pub fn jitter_seed(mut self, seed: u64) -> Self {
        self.settings.lifetime.seed = seed;
        self
    }

    /// Adds the cache to its tenant. It leaves again with its last clone.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`] for a setting of zero, or as for
    /// [`CacheBuilder::create`](crate::CacheBuilder::create).
    pub fn create(self) -> Result<RegionCache<D>, Error> {
        let Self { tenant, name, driver, priority, settings } = self;
        require(settings.lifetime.idle > 0, "`idle_timeout`", "more than zero")?;
        require(settings.lifetime.down_peer > 0, "`down_peer_refresh`", "more than zero")?;
        require(settings.scan_batch > 0, "`scan_batch`", "at least 1")?;
        require(settings.store_limit != Some(0), "`store_limit`", "at least 1")?;
        Ok(RegionCache::assemble(Table::new(tenant, &name, priority)?, driver, settings))
    }
}

impl<D> fmt::Debug for RegionCacheBuilder<'_, D> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("RegionCacheBuilder")
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
