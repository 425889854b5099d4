//! The settings of a new cache of objects.

use std::fmt;
use std::hash::Hash;

use super::{ObjectCache, Weigher};
use crate::notify::{Cause, Departure, Listener};
use crate::pool::builder::{Settings, Types, setters};
use crate::{Error, Tenant};

/// Makes a cache of objects with settings, from [`Tenant::object_cache_builder`].
///
/// ```
/// use std::time::Duration;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let sessions = (tenant.object_cache_builder::<u64, String>("sessions", |_, user| user.capacity()))
///     .time_to_idle(Duration::from_secs(600))
///     .cap(8 << 20)
///     .create()?;
/// sessions.insert(7, "admin".to_owned())?;
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct ObjectCacheBuilder<'t, K, V> {
    tenant: &'t Tenant,
    settings: Settings,
    weigher: Weigher<K, V>,
}

impl<'t, K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static>
    ObjectCacheBuilder<'t, K, V>
{
    pub(in crate::pool) fn new(tenant: &'t Tenant, name: &str, weigher: Weigher<K, V>) -> Self {
        Self { tenant, settings: Settings::new(name, Types::of_objects::<K, V>()), weigher }
    }

    setters!();

    /// See [`CacheBuilder::on_evict`](crate::CacheBuilder::on_evict).
    pub fn on_evict(mut self, listener: impl Fn(&K, &V, Cause) + Send + Sync + 'static) -> Self {
        self.settings.listener = Some(Listener::new(move |departure, cause| {
            if let Departure::Object(object) = departure
                && let Some((key, value)) = object.parts()
            {
                listener(key, value, cause);
            }
        }));
        self
    }

    /// Adds the cache to its tenant.
    ///
    /// # Errors
    ///
    /// As for [`CacheBuilder::create`](crate::CacheBuilder::create).
    pub fn create(self) -> Result<ObjectCache<K, V>, Error> {
        Ok(ObjectCache::new(self.tenant.add_cache(self.settings)?, self.weigher))
    }
}

impl<K, V> fmt::Debug for ObjectCacheBuilder<'_, K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("ObjectCacheBuilder"))
            .field("name", &self.settings.name)
            .finish_non_exhaustive()
    }
}
