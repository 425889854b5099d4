//! A cache: typed keys and values, inside one tenant.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;

use super::batch::{AsKey, Batch};
use super::data::Data;
use super::entry::Entry;
use super::handle::Ref;
use super::membership::{Core, cache_methods};
use super::weak::WeakCache;
use crate::{Error, LoadError};

/// A map from keys to values that forgets entries when their room is needed.
///
/// It comes from a [`Tenant`](crate::Tenant), and is cheap to clone. Its entries stay when every clone is
/// dropped, unless it was [built otherwise](crate::CacheBuilder::remove_on_drop);
/// [`Tenant::remove_cache`](crate::Tenant::remove_cache) ends it.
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
    core: Core,
    types: PhantomData<fn(&K, &V)>,
}

impl<K: Data + ?Sized, V: Data + ?Sized> Cache<K, V> {
    pub(super) fn new(core: Core) -> Self {
        Self { core, types: PhantomData }
    }

    /// The key's value, in place. Takes no lock and allocates nothing.
    ///
    /// It may miss at any time. It never returns a value older than a write that has returned.
    #[inline]
    pub fn get(&self, key: &K) -> Option<Ref<'_, V>> {
        self.entry(key).get()
    }

    /// The key's value, from memory or else from the pool's disk. One from disk is in memory again afterwards.
    ///
    /// It does not wait for loads. In a cache that is not on disk it is [`get`](Self::get).
    #[inline]
    pub fn fetch(&self, key: &K) -> Option<Ref<'_, V>> {
        self.entry(key).fetch()
    }

    /// Like [`fetch`](Self::fetch), on any async runtime.
    pub async fn fetch_async(&self, key: &K) -> Option<Ref<'_, V>> {
        self.entry(key).fetch_async().await
    }

    /// Looks up many keys, in order. Faster than one at a time, because the waits for memory
    /// overlap. Each lookup happens when the iterator reaches it. The keys may be borrowed or owned.
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let squares = tenant.typed_cache::<u32, u32>("squares")?;
    /// squares.insert(&3, &9)?;
    /// let found: Vec<_> = squares.get_many(&[2, 3]).map(|square| square.map(|s| *s)).collect();
    /// assert_eq!(found, [None, Some(9)]);
    /// assert_eq!(squares.get_many(0..10).flatten().count(), 1);
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    #[inline]
    pub fn get_many(
        &self,
        keys: impl IntoIterator<Item: AsKey<K>>,
    ) -> impl Iterator<Item = Option<Ref<'_, V>>> {
        Batch::new(&self.core.raw, keys.into_iter()).map(|found| found.and_then(Ref::view))
    }

    /// The key's value. Adds no heat, and counts as neither hit nor miss.
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let squares = tenant.typed_cache::<u32, u32>("squares")?;
    /// squares.insert(&3, &9)?;
    /// assert!(squares.peek(&3).unwrap() == 9 && squares.stats().hits() == 0);
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn peek(&self, key: &K) -> Option<Ref<'_, V>> {
        self.entry(key).peek()
    }

    /// Whether the key has a value. Adds no heat, and counts as neither hit nor miss.
    pub fn contains(&self, key: &K) -> bool {
        self.core.raw.reads().find(key.as_bytes()).is_some()
    }

    /// Copies `value` into the pool as the key's value. If there is no room, this call washes.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`], [`Error::NoRoom`], [`Error::Removed`] or [`Error::System`]. The key is
    /// then left without a value, so that the old one cannot be mistaken for the new.
    #[inline]
    pub fn insert(&self, key: &K, value: &V) -> Result<(), Error> {
        self.core.partition.prefetch_first();
        self.core.raw.writes().store_plainly(key.as_bytes(), value.as_bytes())
    }

    /// Inserts, and returns the stored value whatever other threads do to the key.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let pages = tenant.cache("pages")?;
    /// let page = pages.insert_and_get(b"page 7", b"rows")?;
    /// pages.clear();
    /// assert_eq!(page, b"rows");
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn insert_and_get(&self, key: &K, value: &V) -> Result<Ref<'_, V>, Error> {
        self.entry(key).insert_and_get(value)
    }

    /// Leaves the key without a value, and returns whether it had one. A load of the key that is
    /// under way will not be cached.
    pub fn remove(&self, key: &K) -> bool {
        self.core.raw.writes().remove(key.as_bytes()).is_some()
    }

    /// Like [`remove`](Self::remove), but returns the value.
    pub fn take(&self, key: &K) -> Option<Ref<'_, V>> {
        self.core.raw.writes().remove(key.as_bytes()).and_then(Ref::new)
    }

    /// See [`Entry::remove_if`].
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let epochs = tenant.typed_cache::<str, u64>("epochs")?;
    /// epochs.insert("shard 3", &5)?;
    /// assert!(!epochs.remove_if("shard 3", |&epoch| epoch < 5));
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn remove_if(&self, key: &K, accept: impl FnMut(&V) -> bool) -> bool {
        self.entry(key).remove_if(accept)
    }

    /// The key's value, from the cache or else from `loader`.
    ///
    /// Of all callers that miss a key at once, blocking or async, one runs its loader and the
    /// others wait for that value. If it fails, panics or is cancelled, one of them takes over.
    /// After three failures in a row, the rest run their loaders side by side; a cancellation is
    /// no failure. The loader may use the cache for other keys.
    ///
    /// The value is returned but not cached if there is no room for it, or if the key was
    /// inserted, removed or invalidated while it was being loaded.
    ///
    /// # Errors
    ///
    /// See [`LoadError`], and its [`flatten`](LoadError::flatten) for use with `?`.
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

    /// Like [`get_or_load`](Self::get_or_load), with a loader that cannot fail.
    ///
    /// # Panics
    ///
    /// If `V`'s implementation of [`Data`] rejects its own bytes.
    #[inline]
    pub fn get_or_insert_with<T: Borrow<V>>(
        &self,
        key: &K,
        loader: impl FnOnce() -> T,
    ) -> Ref<'_, V> {
        self.entry(key).get_or_insert_with(loader)
    }

    /// Like [`get_or_load`](Self::get_or_load), with a loader that may find nothing. That is not
    /// cached, but the callers of this method that waited for it get it too.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    #[inline]
    pub fn get_or_load_optional<T: Borrow<V>, E>(
        &self,
        key: &K,
        loader: impl FnOnce() -> Result<Option<T>, E>,
    ) -> Result<Option<Ref<'_, V>>, LoadError<E>> {
        self.entry(key).get_or_load_optional(loader)
    }

    /// The way to all other operations on one key, and to groups and hints.
    #[inline(always)]
    pub fn entry<'k>(&self, key: &'k K) -> Entry<'_, 'k, V> {
        Entry::new(&self.core.raw, key.as_bytes())
    }

    /// A handle that does not keep the pool alive.
    pub fn downgrade(&self) -> WeakCache<K, V> {
        WeakCache::new(self.core.downgrade())
    }

    /// Every key with its value, in no order. Adds no heat.
    ///
    /// A key that has a value throughout comes up exactly once. This walks the index of the whole
    /// pool, so it takes as long for a small cache as for a large one.
    pub fn iter(&self) -> impl Iterator<Item = (Ref<'_, K>, Ref<'_, V>)> {
        let entries = self.core.raw.reads().entries();
        entries.filter_map(|found| found.hold_key(K::from_bytes).map(Ref).zip(Ref::new(found)))
    }
}

impl<K: ?Sized, V: ?Sized> Cache<K, V> {
    cache_methods!();

    /// Changes with each tick of the policy's clock, and when the cache is cleared or removed.
    #[inline]
    pub(crate) fn era(&self) -> (u64, u32) {
        self.core.raw.era()
    }
}

impl<K: ?Sized, V: ?Sized> Clone for Cache<K, V> {
    fn clone(&self) -> Self {
        Self { core: self.core.clone(), types: PhantomData }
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
