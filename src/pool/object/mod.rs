//! Caches of Rust values that are kept as they are.

mod builder;
mod copies;
mod entry;
mod handle;
mod owned_entry;

use std::borrow::Borrow;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::Arc;

use ahash::RandomState;

pub use builder::ObjectCacheBuilder;
pub use entry::ObjectEntry;
pub use handle::{ObjectHandle, ObjectRef, Refused};
pub use owned_entry::OwnedObjectEntry;

use super::membership::{Core, cache_methods};
use super::promotion;
use super::raw::{Condition, Found, NewObject, Options, Task, listening, retry_as_task};
use super::weak::WeakObjectCache;
use crate::arena::{Allocator, Borrowed, Object, Part};
use crate::budget::object_weight;
use crate::policy::Hint;
use crate::{Error, LoadError};

pub(super) type Weigher<K, V> = Arc<dyn Fn(&K, &V) -> usize + Send + Sync>;

/// A map from keys to Rust values that forgets entries when their room is needed.
///
/// It comes from [`Tenant::object_cache`](crate::Tenant::object_cache), and is cheap to clone. Its
/// objects count against the tenant by their weights, and compete with the entries of every other
/// cache. What is not said here is as for a [`Cache`](crate::Cache).
///
/// ```
/// use blockwash::{Pool, Quota};
///
/// struct Plan {
///     steps: Vec<u64>,
/// }
///
/// let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, Quota::NO_MAX))?;
/// let plans = tenant.object_cache::<String, Plan>("plans", |sql, plan| {
///     sql.capacity() + plan.steps.capacity() * 8
/// })?;
/// plans.insert("select 1".to_owned(), Plan { steps: vec![1] })?;
/// assert_eq!(plans.get("select 1").unwrap().steps, [1]);
/// # Ok::<(), blockwash::Error>(())
/// ```
///
/// # When a value is dropped
///
/// Once, under no lock, after it has left the cache and nothing refers to it. Readers count nothing, so
/// finding that out takes a fence, which a batch of objects shares. The background thread sees to it
/// within milliseconds; without one, later writes do, or [`Pool::wash`](crate::Pool::wash). Until then
/// the object stays charged.
///
/// Destructors run where [listeners](crate::CacheBuilder::on_evict) do, or with the last
/// [`ObjectHandle`]. They may use the pool, and a panic in one that the pool runs is caught. A value
/// refers to its own cache by a [`WeakObjectCache`], since any other handle would keep the pool alive.
///
/// # Keys with equal hashes
///
/// They are kept apart, at a cost that grows with their number. The hasher's secret is random, but in
/// a pool without a background thread, which has to be repeatable, it is fixed.
pub struct ObjectCache<K, V> {
    core: Core,
    hasher: RandomState,
    /// In place of that, if it is on disk.
    #[cfg(feature = "disk")]
    seed: Option<u64>,
    allocator: Allocator<K, V>,
    weigher: Weigher<K, V>,
}

impl<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static> ObjectCache<K, V> {
    pub(super) fn new(core: Core, weigher: Weigher<K, V>) -> Self {
        Self::with(core.raw.index.arena().heap().allocator(), core, weigher)
    }

    pub(super) fn with(allocator: Allocator<K, V>, core: Core, weigher: Weigher<K, V>) -> Self {
        Self {
            hasher: core.raw.objects().object_hasher(),
            #[cfg(feature = "disk")]
            seed: core.raw.cache_meta.lower().map(|it| it.seed()),
            allocator,
            core,
            weigher,
        }
    }

    /// The key's value. Takes no lock, allocates nothing, and counts no reference.
    #[inline]
    pub fn get<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<ObjectRef<'_, V>>
    where
        K: Borrow<Q>,
    {
        self.get_with(key, Hint::Normal)
    }

    #[inline(always)]
    fn get_with<Q: Hash + Eq + ?Sized>(&self, key: &Q, hint: Hint) -> Option<ObjectRef<'_, V>>
    where
        K: Borrow<Q>,
    {
        self.core
            .raw
            .objects()
            .get_object(&self.allocator, (self.hash(key), hint), |stored| stored.borrow() == key)
            .map(ObjectRef::new)
    }

    /// See [`Cache::fetch`](crate::Cache::fetch).
    #[inline]
    pub fn fetch<Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<ObjectRef<'_, V>>
    where
        K: Borrow<Q>,
    {
        self.entry(key).fetch()
    }

    /// Like [`fetch`](Self::fetch), on any async runtime.
    pub async fn fetch_async<Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized>(
        &self,
        key: &Q,
    ) -> Option<ObjectRef<'_, V>>
    where
        K: Borrow<Q>,
    {
        self.entry(key).fetch_async().await
    }

    /// The key's value. Adds no heat, and counts as neither hit nor miss.
    pub fn peek<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<ObjectRef<'_, V>>
    where
        K: Borrow<Q>,
    {
        self.find(key).map(|(_, value)| ObjectRef::new(value))
    }

    /// Whether [`peek`](Self::peek) finds a value.
    pub fn contains<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.find(key).is_some()
    }

    /// Makes `value` the key's value. If there is no room, this call washes.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`](crate::Cache::insert). The value is then dropped.
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Result<(), Error> {
        self.store(&mut self.wrap(key, value), Options::default(), Condition::Always).map(drop)
    }

    /// See [`Entry::insert_async`](crate::Entry::insert_async).
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert).
    pub async fn insert_async(&self, key: K, value: V) -> Result<(), Error> {
        self.store_async(self.wrap(key, value), Options::default()).await
    }

    /// Inserts, and returns a handle on the value whatever other threads do to the key.
    ///
    /// # Errors
    ///
    /// As for [`insert`](Self::insert), with a handle on the value that was not cached.
    pub fn insert_and_get(&self, key: K, value: V) -> Result<ObjectHandle<V>, Refused<V>> {
        self.store_and_hold(self.wrap(key, value), Options::default())
    }

    /// Leaves the key without a value, and returns whether it had one. A load of the key that is
    /// under way will not be cached.
    pub fn remove<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        matches!(
            self.erase(key, (Options::default(), Condition::Always), |_| ()),
            Ok(Some(Some(())))
        )
    }

    /// Like [`remove`](Self::remove), but returns the value.
    pub fn take<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<ObjectHandle<V>>
    where
        K: Borrow<Q>,
    {
        self.erase(key, (Options::default(), Condition::Always), Borrowed::share)
            .ok()??
            .map(ObjectHandle::on::<K>)
    }

    /// See [`Entry::remove_if`](crate::Entry::remove_if).
    pub fn remove_if<Q: Hash + Eq + ?Sized>(&self, key: &Q, accept: impl FnMut(&V) -> bool) -> bool
    where
        K: Borrow<Q>,
    {
        self.entry(key).remove_if(accept)
    }

    /// Writes these keys' objects to disk, whatever they are worth, and frees their memory. Returns how many it
    /// has moved. It waits for the disk, so an [immutable](crate::Restart::immutable) cache has them after a crash.
    ///
    /// An object that the disk does not take stays in memory, as all do in a cache or a pool without a disk.
    /// A listener hears of the others as washed.
    ///
    /// ```
    /// use blockwash::{Disk, Pool, Quota, Restart};
    ///
    /// let folder = tempfile::tempdir()?;
    /// let pool = Pool::builder(8 << 20).disk(Disk::new(folder.path(), 64 << 20)).build()?;
    /// let tenant = pool.add_tenant("acme", Quota::new(0, 8 << 20))?;
    /// let levels = (tenant.object_cache_builder::<u8, u8>("levels", |_, _| 0))
    ///     .on_disk(Restart::cold(), |id, level, out| out.extend([id, level]), |it| Some((it[0], it[1])))
    ///     .create()?;
    /// levels.insert(7, 3)?;
    /// assert_eq!(levels.move_to_disk(levels.iter().map(|(id, _)| *id)), 1);
    /// assert!(levels.get(&7).is_none() && levels.fetch(&7).is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "disk")]
    pub fn move_to_disk(&self, keys: impl IntoIterator<Item = K>) -> usize {
        let Some(lower) = self.core.raw.cache_meta.lower() else { return 0 };
        let keys = Vec::from_iter(keys);
        keys.iter()
            .filter_map(|key| self.find(key))
            .for_each(|(found, _)| lower.save(found.entry()));
        // A copy whose write fails ends here, and its object then stays.
        lower.flush();
        let is_moved = |key: &&K| {
            matches!(
                self.erase(*key, (Options::default(), Condition::OnDisk), |_| ()),
                Ok(Some(Some(())))
            )
        };
        keys.iter().filter(is_moved).count()
    }

    /// The key's value, from the cache or else from `loader`, by the rules of
    /// [`Cache::get_or_load`](crate::Cache::get_or_load).
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    #[inline]
    pub fn get_or_load<Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized, E>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> Result<V, E>,
    ) -> Result<ObjectRef<'_, V>, LoadError<E>>
    where
        K: Borrow<Q>,
    {
        self.entry(key).get_or_load(loader)
    }

    /// Like [`get_or_load`](Self::get_or_load), on any async runtime.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub async fn get_or_load_async<Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized, E>(
        &self,
        key: &Q,
        loader: impl Future<Output = Result<V, E>>,
    ) -> Result<ObjectRef<'_, V>, LoadError<E>>
    where
        K: Borrow<Q>,
    {
        self.entry(key).get_or_load_async(loader).await
    }

    /// See [`ObjectEntry::get_or_insert_with`].
    #[inline]
    pub fn get_or_insert_with<Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> V,
    ) -> ObjectRef<'_, V>
    where
        K: Borrow<Q>,
    {
        self.entry(key).get_or_insert_with(loader)
    }

    /// See [`ObjectEntry::get_or_load_optional`].
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    #[inline]
    pub fn get_or_load_optional<Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized, E>(
        &self,
        key: &Q,
        loader: impl FnOnce() -> Result<Option<V>, E>,
    ) -> Result<Option<ObjectRef<'_, V>>, LoadError<E>>
    where
        K: Borrow<Q>,
    {
        self.entry(key).get_or_load_optional(loader)
    }

    /// The way to all other operations on one key, and to groups, hints and times to live. The key is
    /// copied only to store or load a value, so a `&str` does for `String` and `Arc<str>` alike.
    #[inline(always)]
    pub fn entry<'k, Q: Hash + Eq + ?Sized>(&self, key: &'k Q) -> ObjectEntry<'_, 'k, K, Q, V>
    where
        K: Borrow<Q>,
    {
        ObjectEntry::new(self, key)
    }

    /// Like [`entry`](Self::entry), to insert under a key that is moved into the cache and not copied.
    #[inline]
    pub fn owned_entry(&self, key: K) -> OwnedObjectEntry<'_, K, V> {
        OwnedObjectEntry::new(self, key)
    }

    /// A handle that does not keep the pool alive.
    pub fn downgrade(&self) -> WeakObjectCache<K, V> {
        WeakObjectCache::new(
            self.core.downgrade(),
            self.allocator.clone(),
            Arc::clone(&self.weigher),
        )
    }

    /// Every key with its value, as [`Cache::iter`](crate::Cache::iter) gives them.
    pub fn iter(&self) -> impl Iterator<Item = (ObjectRef<'_, K>, ObjectRef<'_, V>)> {
        self.core.raw.reads().entries().filter_map(|entry| {
            let object = self.core.raw.objects().object_of(&entry)?;
            let key = Borrowed::from(object.share()).into_key::<K, V>()?;
            Some((ObjectRef::new(key), ObjectRef::new(object.into_value(|_: &K| true)?)))
        })
    }

    #[inline(always)]
    #[allow(
        clippy::manual_hash_one,
        reason = "on nightly, aHash's differs between a key and its borrowed form"
    )]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        #[cfg(feature = "disk")]
        if let Some(seed) = self.seed {
            return copies::lasting_hash(seed, key);
        }
        let mut hasher = self.hasher.build_hasher();
        key.hash(&mut hasher);
        hasher.finish()
    }

    #[inline(always)]
    fn value_of<Q: Eq + ?Sized>(key: &Q) -> impl Fn(Borrowed) -> Option<Part<V>>
    where
        K: Borrow<Q>,
    {
        #[inline(always)]
        move |object| object.into_value(|stored: &K| stored.borrow() == key)
    }

    fn find<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<(Found<'_>, Part<V>)>
    where
        K: Borrow<Q>,
    {
        self.core.raw.objects().find_object(self.hash(key), Self::value_of(key))
    }

    /// What a conditional write has to judge, from either tier. A task reads no disk.
    fn current<Q: Hash + Eq + ?Sized>(
        &self,
        key: &Q,
        options: Options,
    ) -> Option<(Found<'_>, Part<V>)>
    where
        K: Borrow<Q>,
    {
        let promote = || !options.is_task && copies::promote(self, key);
        let forget = || copies::forget(self, key, options);
        promotion::current(&self.core.raw, || self.find(key), promote, forget)
    }

    #[inline(always)]
    fn wrap(&self, key: K, value: V) -> NewObject {
        self.core.partition.prefetch_first();
        let hash = self.hash(&key);
        self.core.raw.objects().prepare_object(hash);
        let weight = object_weight((self.weigher)(&key, &value), Object::size::<K, V>());
        NewObject { object: Some(self.allocator.make(key, value)), hash, weight }
    }

    #[inline(always)]
    fn store(
        &self,
        new: &mut NewObject,
        options: Options,
        condition: Condition<'_>,
    ) -> Result<bool, Error> {
        self.store_for(new, options, condition, None)
    }

    #[inline(always)]
    fn store_for(
        &self,
        new: &mut NewObject,
        options: Options,
        condition: Condition<'_>,
        task: Task<'_, '_>,
    ) -> Result<bool, Error> {
        let are_same =
            |new: &Object, old: &Borrowed| new.key::<K, V>() == old.parts::<K, V>().map(|it| &it.0);
        self.core.raw.objects().store_object(new, are_same, options, condition, task)
    }

    async fn store_async(&self, mut new: NewObject, options: Options) -> Result<(), Error> {
        let (raw, options) = (&self.core.raw, Options { is_task: true, ..options });
        let stored =
            retry_as_task(raw, |task| self.store_for(&mut new, options, Condition::Always, task))
                .await;
        listening::await_eviction_async(raw, &new.hash.to_le_bytes(), false).await;
        stored.map(drop)
    }

    fn hold(new: &NewObject) -> ObjectHandle<V> {
        ObjectHandle::on::<K>(new.object.clone().expect("it has not been stored yet"))
    }

    fn store_and_hold(
        &self,
        mut new: NewObject,
        options: Options,
    ) -> Result<ObjectHandle<V>, Refused<V>> {
        let handle = Self::hold(&new);
        let stored = self.store(&mut new, options, Condition::Always);
        new.count_if_uncached(&self.core.raw);
        match stored {
            Ok(_) => Ok(handle),
            Err(error) => Err(Refused { error, handle }),
        }
    }

    fn erase<Q: Hash + Eq + ?Sized, T>(
        &self,
        key: &Q,
        (options, condition): (Options, Condition<'_>),
        keep: impl Fn(&Borrowed) -> T,
    ) -> Result<Option<Option<T>>, Error>
    where
        K: Borrow<Q>,
    {
        let is_key = |it: &Borrowed| it.parts::<K, V>().is_some_and(|it| it.0.borrow() == key);
        self.core.raw.objects().remove_object(self.hash(key), is_key, (options, condition), keep)
    }
}

impl<K, V> ObjectCache<K, V> {
    cache_methods!();
}

impl<K, V> Clone for ObjectCache<K, V> {
    fn clone(&self) -> Self {
        Self {
            core: self.core.clone(),
            hasher: self.hasher.clone(),
            #[cfg(feature = "disk")]
            seed: self.seed,
            allocator: self.allocator.clone(),
            weigher: Arc::clone(&self.weigher),
        }
    }
}

impl<K, V> fmt::Debug for ObjectCache<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("ObjectCache"))
            .field("tenant", &self.tenant().name())
            .field("name", &self.name())
            .finish_non_exhaustive()
    }
}
