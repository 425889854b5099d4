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

    /// See [`CacheBuilder::on_disk`](crate::CacheBuilder::on_disk).
    ///
    /// `encode` appends a key and its value to an empty buffer, or leaves that empty to keep them off the
    /// disk. It runs where [listeners](crate::CacheBuilder::on_evict) do, or on the disk's thread. `decode` gives
    /// both back, on the thread of the lookup. Neither runs under a lock, and a panic in either is a miss.
    ///
    /// A key is found again by its [`Hash`], so that has to depend only on its value. An object that has a copy
    /// is not encoded again, so insert a new one rather than change it in place.
    ///
    /// ```
    /// use blockwash::Restart;
    ///
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let names = (tenant.object_cache_builder::<u64, String>("names", |_, name| name.capacity()))
    ///     .on_disk(
    ///         Restart::after_close("v1"),
    ///         |id, name, out| out.extend([&id.to_le_bytes(), name.as_bytes()].concat()),
    ///         |bytes| {
    ///             let (id, name) = bytes.split_first_chunk()?;
    ///             Some((u64::from_le_bytes(*id), String::from_utf8(name.to_vec()).ok()?))
    ///         },
    ///     )
    ///     .create()?;
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    #[cfg(feature = "disk")]
    pub fn on_disk(
        mut self,
        restart: crate::disk::Restart,
        encode: impl Fn(&K, &V, &mut Vec<u8>) + Send + Sync + 'static,
        decode: impl Fn(&[u8]) -> Option<(K, V)> + Send + Sync + 'static,
    ) -> Self {
        let codec = crate::disk::Codec {
            encoder: Box::new(move |object, out| {
                object.parts().into_iter().for_each(|(key, value)| encode(key, value, out))
            }),
            decoder: Box::new(Box::new(decode) as super::copies::Decoder<K, V>),
        };
        self.settings.on_disk = Some((restart, Some(codec)));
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
