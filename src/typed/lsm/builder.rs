//! The settings of a new cache.

use std::fmt;
use std::marker::PhantomData;

use super::background::Spawner;
use super::key::Key;
use super::{bloom, location, log};
use crate::{CacheBuilder, Data, Tenant};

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
    pub(super) tenant: &'t Tenant,
    name: String,
    priority: u32,
    #[cfg(feature = "disk")]
    restart: Option<crate::Restart>,
    // Each of these can be set only for the caches that read it.
    pub(super) spawner: Spawner,
    pub(super) bloom: bloom::Settings,
    pub(super) location: location::Settings,
    pub(super) log: log::Settings,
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

    pub(super) fn pool_cache<V: Data + ?Sized>(&self) -> CacheBuilder<'t, Key, V> {
        let builder =
            self.tenant.cache_builder(&self.name).priority(self.priority).remove_on_drop();
        #[cfg(feature = "disk")]
        let builder = self.restart.iter().cloned().fold(builder, CacheBuilder::on_disk);
        builder
    }
}

#[cfg(feature = "disk")]
macro_rules! on_disk {
    ($($cache:ident),*) => {$(
        impl Builder<'_, super::$cache> {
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
