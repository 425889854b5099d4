//! A cache: typed keys and values, inside one tenant.

use std::borrow::Borrow;
use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, iter};

use super::batch::Batch;
use super::data::Data;
use super::entry::Entry;
use super::handle::Ref;
use super::raw::RawCache;
use super::stats::CacheStats;
use super::tenant::Tenant;
use crate::index::Cursor;
use crate::shelf::Shelf;
use crate::{Error, LoadError};

/// A map from keys to values that forgets entries when their room is needed.
///
/// It comes from a [`Tenant`], and is cheap to clone. Its entries stay when every clone is
/// dropped, unless it was [built otherwise](crate::CacheBuilder::remove_on_drop);
/// [`Tenant::remove_cache`] ends it.
///
/// ```
/// use blockwash::{Pool, Quota};
///
/// let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 64 << 20))?;
/// let names = tenant.typed_cache::<u64, str>("names")?;
/// names.insert(&7, "seven")?;
/// assert_eq!(names.get(&7).as_deref(), Some("seven"));
/// assert!(names.remove(&7));
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct Cache<K: ?Sized = [u8], V: ?Sized = [u8]> {
    raw: Arc<RawCache>,
    /// That of `raw`, to be prefetched while `raw` itself is still on its way.
    shelf: Arc<Shelf>,
    membership: Arc<Membership>,
    types: PhantomData<fn(&K, &V)>,
}

/// Shared by the clones of one handle.
struct Membership {
    tenant: Tenant,
    /// The cache to remove with the last of them.
    owned: Option<Arc<RawCache>>,
}

impl Drop for Membership {
    fn drop(&mut self) {
        if let Some(cache) = &self.owned {
            // The name may belong to a newer cache by now.
            self.tenant.remove_cache_if(&cache.source.name, |current| Arc::ptr_eq(current, cache));
        }
    }
}

impl<K: Data + ?Sized, V: Data + ?Sized> Cache<K, V> {
    pub(super) fn new(raw: Arc<RawCache>, tenant: &Tenant, remove_on_drop: bool) -> Self {
        let owned = remove_on_drop.then(|| Arc::clone(&raw));
        Self {
            shelf: Arc::clone(&raw.shelf),
            raw,
            membership: Arc::new(Membership { tenant: tenant.clone(), owned }),
            types: PhantomData,
        }
    }

    /// The key's value, in place. Takes no lock and allocates nothing.
    ///
    /// It may miss at any time. It never returns a value older than a write that has returned.
    #[inline]
    pub fn get(&self, key: &K) -> Option<Ref<'_, V>> {
        self.entry(key).get()
    }

    /// Looks up many keys, in order. Faster than one at a time, because the waits for memory
    /// overlap. Each lookup happens when the iterator reaches it.
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let squares = tenant.typed_cache::<u32, u32>("squares")?;
    /// squares.insert(&3, &9)?;
    /// let found: Vec<_> = squares.get_many(&[2, 3]).map(|square| square.map(|s| *s)).collect();
    /// assert_eq!(found, [None, Some(9)]);
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    #[inline]
    pub fn get_many<'k>(
        &self,
        keys: impl IntoIterator<Item = &'k K>,
    ) -> impl Iterator<Item = Option<Ref<'_, V>>> {
        Batch::new(&self.raw, keys.into_iter().map(K::as_bytes))
            .map(|found| found.and_then(Ref::view))
    }

    /// Whether the key has a value. Adds no heat, and counts as neither hit nor miss.
    pub fn contains(&self, key: &K) -> bool {
        self.raw.find(key.as_bytes()).is_some()
    }

    /// Copies `value` into the pool as the key's value. If there is no room, this call washes.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`], [`Error::NoRoom`], [`Error::Removed`] or [`Error::System`]. The key is
    /// then left without a value, so that the old one cannot be mistaken for the new.
    #[inline]
    pub fn insert(&self, key: &K, value: &V) -> Result<(), Error> {
        self.shelf.prefetch_first();
        self.raw.store_plainly(key.as_bytes(), value.as_bytes())
    }

    /// Leaves the key without a value, and returns whether it had one. A load of the key that is
    /// under way will not be cached.
    pub fn remove(&self, key: &K) -> bool {
        self.raw.remove(key.as_bytes()).is_some()
    }

    /// Like [`remove`](Self::remove), but returns the value.
    pub fn take(&self, key: &K) -> Option<Ref<'_, V>> {
        self.raw.remove(key.as_bytes()).and_then(Ref::new)
    }

    /// The key's value, from the cache or else from `loader`.
    ///
    /// Of all callers that miss a key at once, blocking or async, one runs its loader and the
    /// others wait for that value. If it fails, panics or is cancelled, one of them takes over.
    /// The loader may use the cache for other keys.
    ///
    /// The value is returned but not cached if there is no room for it, or if the key was
    /// inserted, removed or invalidated while it was being loaded.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let files = tenant.typed_cache::<str, [u8]>("files")?;
    /// let manifest = files.get_or_load("Cargo.toml", || std::fs::read("Cargo.toml"))?;
    /// assert!(manifest.len() > 0 && files.contains("Cargo.toml"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn get_or_load<T: Borrow<V>, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> Result<T, E>,
    ) -> Result<Ref<'_, V>, LoadError<E>> {
        self.entry(key).get_or_load(loader)
    }

    /// Like [`get_or_load`](Self::get_or_load), on any async runtime. `loader` is polled, by this
    /// future, only if this caller is the one to load.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub async fn get_or_load_async<T: Borrow<V>, E>(
        &self,
        key: &K,
        loader: impl Future<Output = Result<T, E>>,
    ) -> Result<Ref<'_, V>, LoadError<E>> {
        self.entry(key).get_or_load_async(loader).await
    }

    /// The way to all other operations on one key, and to groups and hints.
    #[inline(always)]
    pub fn entry<'k>(&self, key: &'k K) -> Entry<'_, 'k, V> {
        Entry::new(&self.raw, key.as_bytes())
    }

    /// Every key with its value, in no order. Adds no heat.
    ///
    /// A key that has a value throughout comes up exactly once. This walks the index of the whole
    /// pool, so it takes as long for a small cache as for a large one.
    pub fn iter(&self) -> impl Iterator<Item = (Ref<'_, K>, Ref<'_, V>)> {
        let (raw, stamp, mut cursor) = (&*self.raw, self.raw.stamp(), Cursor::default());
        iter::from_fn(move || raw.washer.index.scan(&mut cursor, Some(stamp.id())))
            .flatten()
            // The caller may have written to a key since its bucket was scanned.
            .filter_map(move |seen| {
                raw.find(seen.entry().contents().key).filter(|_| raw.stamp() == stamp)
            })
            .filter_map(|found| found.hold_key(K::from_bytes).map(Ref).zip(Ref::new(found)))
    }

    /// Drops the entries that were stored in this [group](Entry::group), and keeps loads into it
    /// that are under way from being cached. The group can be used again at once.
    ///
    /// The work is proportional to the blocks that held them. Their room is the next to be washed.
    pub fn drop_group(&self, group: u64) {
        self.raw.drop_group(group);
    }

    /// Drops all entries, as [`drop_group`](Self::drop_group) does for some.
    pub fn clear(&self) {
        self.raw.clear();
    }
}

impl<K: ?Sized, V: ?Sized> Cache<K, V> {
    /// The name that it has in its tenant.
    pub fn name(&self) -> &str {
        &self.raw.source.name
    }

    /// The tenant that it belongs to.
    pub fn tenant(&self) -> &Tenant {
        &self.membership.tenant
    }

    /// See [`CacheBuilder::priority`](crate::CacheBuilder::priority).
    pub fn priority(&self) -> u32 {
        self.raw.source.priority.load(Relaxed)
    }

    /// Changes the priority, of the entries that it has too.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`] for zero.
    pub fn set_priority(&self, priority: u32) -> Result<(), Error> {
        self.raw.source.priority.store(checked_priority(priority)?, Relaxed);
        Ok(())
    }

    /// Its figures at this moment.
    pub fn stats(&self) -> CacheStats {
        CacheStats::new(&self.raw, &self.raw.washer.tenant_report(self.raw.shelf.tenant()))
    }
}

pub(super) fn checked_priority(priority: u32) -> Result<u32, Error> {
    let invalid = Error::invalid_setting("`priority`", "at least 1");
    NonZeroU32::new(priority).map(u32::from).ok_or(invalid)
}

impl<K: ?Sized, V: ?Sized> Clone for Cache<K, V> {
    fn clone(&self) -> Self {
        Self {
            raw: Arc::clone(&self.raw),
            shelf: Arc::clone(&self.shelf),
            membership: Arc::clone(&self.membership),
            types: PhantomData,
        }
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for Cache<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Cache"))
            .field("tenant", &self.tenant().name())
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
