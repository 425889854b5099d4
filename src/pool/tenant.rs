//! A tenant: a quota, and the caches that share it.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use super::builder::{CacheBuilder, Settings, Types};
use super::cache::Cache;
use super::charge::{Charge, Purpose};
use super::data::Data;
use super::membership::{Core, checked_priority};
use super::object::{ObjectCache, ObjectCacheBuilder};
use super::raw::RawCache;
use super::stats::{TenantStats, Usage};
use super::{Pool, Shared};
use crate::Error;
use crate::event::event;
use crate::policy::{Bounds, Quota};
use crate::store::{CacheMeta, Partition};
use crate::sync::{Mutex, lock};
use crate::washer::Washer;

/// What the bookkeeping of a tenant, and of a cache, is charged as, besides its name.
const TENANT_BYTES: usize = 3 << 10;
const CACHE_BYTES: usize = 1408;
/// What a cache of objects takes besides.
const OBJECT_CACHE_BYTES: usize = 768;

/// One party's share of a pool, from [`Pool::add_tenant`].
///
/// It is cheap to clone. It stays in its pool when every clone is dropped;
/// [`Pool::remove_tenant`] ends it.
///
/// ```
/// use blockwash::{Pool, Quota};
///
/// let pool = Pool::new(1 << 30)?;
/// let acme = pool.add_tenant("acme", Quota::new(64 << 20, 512 << 20))?;
/// let other = pool.add_tenant("other", Quota::new(0, 1 << 30))?;
/// acme.cache("pages")?.insert(b"page 7", b"rows")?;
/// assert!(acme.cache("pages")?.contains(b"page 7"));
/// assert!(!other.cache("pages")?.contains(b"page 7"));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone)]
pub struct Tenant {
    state: Arc<TenantState>,
    pool: Pool,
}

#[derive(Clone)]
pub(super) struct WeakTenant(Weak<TenantState>, Weak<Shared>);

impl WeakTenant {
    pub fn upgrade(&self) -> Option<Tenant> {
        Some(Tenant { pool: Pool(self.1.upgrade()?), state: self.0.upgrade()? })
    }
}

/// What the pool keeps of a tenant. It must not refer back to the pool.
pub(super) struct TenantState {
    pub name: Box<str>,
    /// Where the blocks of all caches without floor or cap are.
    pub partition: Arc<Partition>,
    caches: Mutex<Caches>,
}

#[derive(Default)]
struct Caches {
    by_name: BTreeMap<Box<str>, Member>,
    /// The counts of removed caches, so that the tenant's never go down.
    departed: Usage,
    /// `None` once the tenant has been removed.
    bookkeeping: Option<Charge>,
}

/// A cache in its tenant. Dropping this ends the cache, so it is never dropped under a lock.
struct Member {
    cache: Arc<RawCache>,
    types: Types,
    _own_partition: Option<OwnPartition>,
    _bookkeeping: Charge,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.cache.close();
    }
}

struct OwnPartition(Arc<Washer>, Arc<Partition>);

impl Drop for OwnPartition {
    fn drop(&mut self) {
        self.0.close_partition(&self.1);
    }
}

impl TenantState {
    pub fn open(washer: &Arc<Washer>, name: &str, quota: Quota) -> Result<Self, Error> {
        let partition = washer.add_tenant(quota)?;
        let bookkeeping =
            Charge::new(washer, &partition, Purpose::Bookkeeping, TENANT_BYTES + 2 * name.len())
                .inspect_err(|_| washer.close_partition(&partition))?;
        let caches = Caches { bookkeeping: Some(bookkeeping), ..Caches::default() };
        Ok(Self { name: name.into(), partition, caches: Mutex::new(caches) })
    }

    pub fn close(&self, washer: &Washer) {
        let caches = std::mem::take(&mut *lock(&self.caches));
        drop(caches);
        washer.close_partition(&self.partition);
    }

    pub fn clear(&self) {
        self.caches().0.iter().for_each(|cache| cache.clear());
    }

    /// Its caches in the order of their names, and what the removed ones had counted.
    pub fn caches(&self) -> (Vec<Arc<RawCache>>, Usage) {
        let caches = lock(&self.caches);
        (caches.by_name.values().map(|member| Arc::clone(&member.cache)).collect(), caches.departed)
    }
}

impl Tenant {
    pub(super) fn new(state: Arc<TenantState>, pool: &Pool) -> Self {
        Self { state, pool: pool.clone() }
    }

    pub(super) fn downgrade(&self) -> WeakTenant {
        WeakTenant(Arc::downgrade(&self.state), Arc::downgrade(&self.pool.0))
    }

    /// The cache of this name, from bytes to bytes. It is made, with default settings, if there
    /// is none.
    ///
    /// # Errors
    ///
    /// As for [`typed_cache`](Self::typed_cache).
    pub fn cache(&self, name: &str) -> Result<Cache, Error> {
        self.typed_cache(name)
    }

    /// The cache of this name, from `K` to `V`. It is made, with default settings, if there is
    /// none.
    ///
    /// # Errors
    ///
    /// [`Error::TypeMismatch`] if it exists with other types, or an error of
    /// [`CacheBuilder::create`].
    pub fn typed_cache<K: Data + ?Sized, V: Data + ?Sized>(
        &self,
        name: &str,
    ) -> Result<Cache<K, V>, Error> {
        self.open_cache(name, Types::of::<K, V>()).map(Cache::new)
    }

    /// The cache of this name, from `K` to `V`, which keeps those as they are, on the heap. It is made,
    /// with default settings, if there is none.
    ///
    /// `weigher` gives the bytes of heap that a key and its value own. The cache adds their own sizes
    /// and its overhead. The weigher belongs to the result and its clones, not to the name.
    ///
    /// # Errors
    ///
    /// As for [`typed_cache`](Self::typed_cache).
    pub fn object_cache<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        name: &str,
        weigher: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> Result<ObjectCache<K, V>, Error> {
        let core = self.open_cache(name, Types::of_objects::<K, V>())?;
        Ok(ObjectCache::new(core, Arc::new(weigher)))
    }

    /// Starts a new cache of objects that has settings. See [`object_cache`](Self::object_cache).
    pub fn object_cache_builder<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        name: &str,
        weigher: impl Fn(&K, &V) -> usize + Send + Sync + 'static,
    ) -> ObjectCacheBuilder<'_, K, V> {
        ObjectCacheBuilder::new(self, name, Arc::new(weigher))
    }

    /// Starts a new cache that has settings.
    pub fn cache_builder<K: Data + ?Sized, V: Data + ?Sized>(
        &self,
        name: &str,
    ) -> CacheBuilder<'_, K, V> {
        CacheBuilder::new(self, name)
    }

    /// Drops a cache's entries and frees its name. Returns whether there was one.
    ///
    /// Handles on it miss from then on, and their inserts fail with [`Error::Removed`].
    pub fn remove_cache(&self, name: &str) -> bool {
        self.remove_cache_if(name, |_| true)
    }

    pub(super) fn remove_cache_if(
        &self,
        name: &str,
        is_it: impl Fn(&Arc<RawCache>) -> bool,
    ) -> bool {
        let mut caches = lock(&self.state.caches);
        let found = caches.by_name.get(name).is_some_and(|member| is_it(&member.cache));
        let Some(member) = found.then(|| caches.by_name.remove(name)).flatten() else {
            return false;
        };
        caches.departed = caches.departed.plus(member.cache.usage().counts_only());
        drop(caches);
        true
    }

    /// Drops the entries of all its caches, as [`Cache::clear`] does.
    pub fn clear(&self) {
        self.state.clear();
    }

    /// Counts `bytes` of the caller's own memory against this tenant, and washes to make room for
    /// them, until the result is dropped.
    ///
    /// A charge cannot be washed, so unlike entries it cannot borrow another tenant's unused
    /// minimum.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`], [`Error::NoRoom`] or [`Error::Removed`].
    pub fn charge(&self, bytes: usize) -> Result<Charge, Error> {
        Charge::new(self.pool.washer(), &self.state.partition, Purpose::Engine, bytes)
    }

    /// The name that it has in its pool.
    pub fn name(&self) -> &str {
        &self.state.name
    }

    /// The pool that it belongs to.
    pub fn pool(&self) -> &Pool {
        &self.pool
    }

    /// Its minimum and maximum. Both are zero once it has been removed.
    pub fn quota(&self) -> Quota {
        self.pool.washer().quota(self.state.partition.tenant())
    }

    /// Changes its minimum and maximum, and washes until it is within them, as far as pins and
    /// charges allow.
    ///
    /// # Errors
    ///
    /// Those of [`Pool::add_tenant`] for a quota, [`Error::FloorsExceedMaximum`] or
    /// [`Error::Removed`]. Nothing changes then.
    pub fn set_quota(&self, quota: Quota) -> Result<(), Error> {
        quota.check()?;
        self.pool.washer().set_quota(&self.state.partition, quota)?;
        event!(INFO, "quota changed", tenant = self.name(), min = quota.min(), max = quota.max());
        Ok(())
    }

    /// How many bytes of blocks its [`Handle`](crate::Handle)s may pin before new ones are copies.
    ///
    /// That is half of its fair share, so handles cannot keep any tenant from its minimum. The share is
    /// its minimum, plus an equal part of the memory that no minimum covers, and at most its maximum.
    pub fn pin_limit(&self) -> usize {
        self.state.partition.pins().limit()
    }

    /// Its figures at this moment.
    pub fn stats(&self) -> TenantStats {
        TenantStats::new(&self.state, self.pool.washer())
    }

    fn open_cache(&self, name: &str, types: Types) -> Result<Core, Error> {
        loop {
            if let Some(cache) = self.existing_cache(name, types)? {
                return Ok(Core::new(cache, self, false));
            }
            match self.add_cache(Settings::new(name, types)) {
                // Another thread has just made it.
                Err(Error::DuplicateCache { .. }) => {}
                created => return created,
            }
        }
    }

    fn existing_cache(&self, name: &str, types: Types) -> Result<Option<Arc<RawCache>>, Error> {
        match lock(&self.state.caches).by_name.get(name) {
            Some(member) if member.types.id != types.id => Err(Error::TypeMismatch {
                name: name.to_owned(),
                existing: member.types.to_string(),
                requested: types.to_string(),
            }),
            member => Ok(member.map(|member| Arc::clone(&member.cache))),
        }
    }

    pub(super) fn add_cache(&self, settings: Settings) -> Result<Core, Error> {
        let Settings { name, types, priority, lifetime, bounds, listener, remove_on_drop } =
            settings;
        checked_priority(priority)?;
        types.check()?;
        bounds.check()?;
        let (washer, common) = (self.pool.washer(), &self.state.partition);
        // Charging may wash, and so call listeners. The name is claimed only after that.
        lock(&self.state.caches).check_vacant(&name)?;
        let own_partition = (bounds != Bounds::NONE)
            .then(|| {
                washer.add_partition(common, bounds).map(|it| OwnPartition(Arc::clone(washer), it))
            })
            .transpose()?;
        let bytes =
            CACHE_BYTES + 2 * name.len() + own_partition.as_ref().map_or(0, |_| TENANT_BYTES);
        let bytes = bytes + if types.are_objects { OBJECT_CACHE_BYTES } else { 0 };
        let _bookkeeping = Charge::new(washer, common, Purpose::Bookkeeping, bytes)?;
        let partition = Arc::clone(own_partition.as_ref().map_or(common, |own| &own.1));
        let cache_meta = CacheMeta::new(&name, priority, lifetime, listener, &partition);
        let cache = RawCache::new(
            washer,
            self.pool.flights(),
            partition,
            cache_meta,
            (types.align(), types.are_objects),
        );
        let cache = Arc::new(cache?);
        let member = Member {
            cache: Arc::clone(&cache),
            types,
            _own_partition: own_partition,
            _bookkeeping,
        };

        let mut caches = lock(&self.state.caches);
        caches.check_vacant(&name)?;
        caches.by_name.insert(name.into(), member);
        Ok(Core::new(cache, self, remove_on_drop))
    }
}

impl Caches {
    fn check_vacant(&self, name: &str) -> Result<(), Error> {
        if self.bookkeeping.is_none() {
            Err(Error::Removed)
        } else if self.by_name.contains_key(name) {
            Err(Error::DuplicateCache { name: name.to_owned() })
        } else {
            Ok(())
        }
    }
}

impl fmt::Debug for Tenant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tenant").field("name", &self.name()).finish_non_exhaustive()
    }
}
