//! A tenant: a quota, and the caches that share it.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::Hash;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use super::builder::{CacheBuilder, Settings, Types};
use super::cache::Cache;
use super::charge::Charge;
use super::data::Data;
use super::membership::{Core, checked_priority};
use super::object::{ObjectCache, ObjectCacheBuilder};
use super::raw::RawCache;
use super::stats::TenantStats;
use super::usage::Usage;
use super::{Pool, Shared};
use crate::Error;
use crate::arena::ChargeGuard;
use crate::budget::{Bounds, Purpose, Quota};
use crate::event::event;
use crate::store::CacheMeta;
use crate::sync::{Mutex, lock};
use crate::washer::{Charged, Owner, Search, Washer};

/// What the bookkeeping of a tenant, and of a cache, is charged as, besides its name.
const TENANT_BYTES: usize = 3 << 10;
const CACHE_BYTES: usize = 1024;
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
    pub owner: Owner,
    caches: Mutex<Caches>,
    pub disk: super::disk::TenantDisk,
}

#[derive(Default)]
struct Caches {
    by_name: BTreeMap<Box<str>, Member>,
    /// The counts of removed caches, so that the tenant's never go down.
    departed: Usage,
    /// `None` once the tenant has been removed.
    bookkeeping: Option<Charged>,
}

/// A cache in its tenant. Dropping this ends the cache, so it is never dropped under a lock.
struct Member {
    cache: Arc<RawCache>,
    types: Types,
    _own_partition: Option<OwnPartition>,
    _bookkeeping: Arc<ChargeGuard>,
}

impl Drop for Member {
    fn drop(&mut self) {
        self.cache.close();
    }
}

struct OwnPartition(Owner);

impl Drop for OwnPartition {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl TenantState {
    pub fn open(washer: &Arc<Washer>, name: &str, quota: Quota) -> Result<Self, Error> {
        let owner = washer.add_tenant(quota)?;
        let bookkeeping = Charged::new(
            washer,
            &owner,
            (Purpose::Bookkeeping, TENANT_BYTES + 2 * name.len()),
            false,
        );
        let caches = Caches {
            bookkeeping: Some(bookkeeping.inspect_err(|_| owner.close())?),
            ..Caches::default()
        };
        Ok(Self { name: name.into(), owner, caches: Mutex::new(caches), disk: Default::default() })
    }

    pub fn close(&self) {
        let caches = std::mem::take(&mut *lock(&self.caches));
        drop(caches);
        self.owner.close();
    }

    pub fn clear_caches(&self) {
        self.caches().0.iter().for_each(|cache| cache.clear());
    }

    /// Turns its caches off or on, as the `coming` quota says, or else its present one.
    fn switch_caches(&self, coming: Option<Quota>) {
        // Of two callers, the one that has the lock last reads the last quota.
        let caches = lock(&self.caches);
        let is_off = coming.unwrap_or_else(|| self.owner.quota()).is_off();
        caches.by_name.values().for_each(|it| it.cache.cache_meta.is_off.store(is_off, Relaxed));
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

    /// The cache of this name, from `K` to `V`, which keeps those as they are. It is made,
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
    /// What the name has on disk goes for good, even if no cache has taken it since a restart.
    pub fn remove_cache(&self, name: &str) -> bool {
        self.end_cache(name, None)
    }

    /// With a cache that is `abandoned`, only if that still has the name, and the disk may keep its entries.
    pub(super) fn end_cache(&self, name: &str, abandoned: Option<&Arc<RawCache>>) -> bool {
        let names = self.pool.0.disk.lock_names();
        let mut caches = lock(&self.state.caches);
        let is_it = |member: &Member| abandoned.is_none_or(|it| Arc::ptr_eq(it, &member.cache));
        let member = caches
            .by_name
            .get(name)
            .is_some_and(is_it)
            .then(|| caches.by_name.remove(name))
            .flatten();
        if let Some(Member { cache, .. }) = &member {
            caches.departed = caches.departed.plus(cache.usage().counts_only());
        }
        drop(caches);
        member
            .iter()
            .filter_map(|it| it.cache.cache_meta.lower())
            .for_each(|it| it.close(abandoned.is_none()));
        if abandoned.is_none() {
            self.state.disk.remove_cache(name);
        }
        drop(names);
        member.is_some()
    }

    /// Drops the entries of all its caches, as [`Cache::clear`] does.
    pub fn clear(&self) {
        // A cache may come or go meanwhile.
        self.state.disk.clear();
        self.state.clear_caches();
        self.state.disk.clear();
    }

    /// Does for this tenant's memory what [`Pool::wash`] does. When it returns, the objects that had left the
    /// tenant's caches have been dropped, but for those that are held. It waits for no other tenant, nor for the disk.
    pub fn wash(&self) {
        self.pool.washer().wash_all(Some(&self.state.owner));
    }

    /// Waits, on any async runtime, until the disk has taken most of what this tenant has evicted. Returns false
    /// if that takes longer than `limit`.
    ///
    /// No insert waits for the disk, so a burst that is larger than its queue loses some of the entries that it
    /// evicts. A caller that would rather be a little slower awaits this between its inserts. It returns at
    /// once without a disk, and while that is off.
    #[cfg(feature = "disk")]
    pub async fn await_disk(&self, limit: std::time::Duration) -> bool {
        self.pool.washer().await_condition(limit, || !self.state.disk.hurry()).await
    }

    /// Counts `bytes` of the caller's own memory against this tenant, and washes to make room for
    /// them, until the result is dropped.
    ///
    /// A charge cannot be washed, so unlike entries it cannot borrow another tenant's unused
    /// minimum, and it leaves the room that washes rescue entries into. If a minimum is raised or added
    /// later, what is in its way moves to this tenant's [`outside_bytes`](TenantStats::outside_bytes).
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`], [`Error::NoRoom`] or [`Error::Removed`].
    pub fn charge(&self, bytes: usize) -> Result<Charge, Error> {
        self.charge_as(bytes, false)
    }

    /// Like [`charge`](Self::charge), by the rules of [`Entry::insert_async`](crate::Entry::insert_async).
    ///
    /// # Errors
    ///
    /// As for [`charge`](Self::charge).
    pub async fn charge_async(&self, bytes: usize) -> Result<Charge, Error> {
        let washer = self.pool.washer();
        let attempt = |search: &mut Search<'_>| Charged::with(search, Purpose::Engine, bytes);
        washer.retry_as_task(&self.state.owner, attempt).await.map(|it| Charge::new(washer, it))
    }

    /// A task's is made [without waiting](crate::Entry::without_waiting).
    pub(crate) fn charge_as(&self, bytes: usize, is_task: bool) -> Result<Charge, Error> {
        let washer = self.pool.washer();
        Charged::new(washer, &self.state.owner, (Purpose::Engine, bytes), is_task)
            .map(|it| Charge::new(washer, it))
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
        self.state.owner.quota()
    }

    /// Changes its minimum and maximum, and washes until it is within them, as far as pins and
    /// charges allow. A maximum of zero [turns its caching off](Quota).
    ///
    /// # Errors
    ///
    /// Those of [`Pool::add_tenant`] for a quota, [`Error::FloorsExceedMaximum`] or
    /// [`Error::Removed`]. Nothing changes then.
    pub fn set_quota(&self, quota: Quota) -> Result<(), Error> {
        quota.check()?;
        let set = || {
            // This comes first, or the cut would write to the disk what is about to be dropped.
            if quota.is_off() {
                self.state.switch_caches(Some(quota));
                self.clear();
            }
            let outcome = self.pool.washer().set_quota(&self.state.owner, quota);
            self.state.switch_caches(None);
            outcome
        };
        self.state.disk.set_quota((quota, &self.state.owner), set)?;
        event!(INFO, "quota changed", tenant = self.name(), min = quota.min(), max = quota.max());
        Ok(())
    }

    /// How many bytes of blocks its [`Handle`](crate::Handle)s may pin before new ones are copies.
    ///
    /// That is half of what it could have without reaching into another tenant's minimum, a charge, or
    /// room that others' handles have claimed, so that it keeps the other half to replace entries in.
    /// It is at least half of its minimum and an equal part of the memory that no minimum covers.
    pub fn pin_limit(&self) -> usize {
        self.state.owner.partition.pins().limit()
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

    pub(super) fn add_cache(&self, mut settings: Settings) -> Result<Core, Error> {
        let attachment = self.state.disk.attachment(&self.state.name, &mut settings)?;
        let Settings {
            name,
            types,
            priority,
            miss_cost,
            lifetime,
            bounds,
            listener,
            remove_on_drop,
            ..
        } = settings;
        checked_priority(priority)?;
        types.check()?;
        bounds.check()?;
        let (washer, common) = (self.pool.washer(), &self.state.owner);
        // Charging may wash, and so call listeners. The name is claimed only after that.
        lock(&self.state.caches).check_vacant(&name)?;
        let own_partition = (bounds != Bounds::NONE)
            .then(|| common.add_partition(bounds).map(OwnPartition))
            .transpose()?;
        let bytes =
            CACHE_BYTES + 2 * name.len() + own_partition.as_ref().map_or(0, |_| TENANT_BYTES);
        let bytes = bytes + if types.are_objects { OBJECT_CACHE_BYTES } else { 0 };
        let charge = Charged::new(washer, common, (Purpose::Bookkeeping, bytes), false)?;
        let _bookkeeping = Arc::new(Box::new(charge) as ChargeGuard);
        let owner = own_partition.as_ref().map_or(common, |own| &own.0).clone();
        let cache_meta = CacheMeta::new(
            &name,
            (priority, miss_cost),
            lifetime,
            listener,
            (&owner.partition.ended_groups, Arc::downgrade(&_bookkeeping)),
        );
        let layout = (types.align(), types.are_objects);
        let cache =
            Arc::new(RawCache::new(washer, self.pool.flights(), owner, cache_meta, layout)?);
        let member = Member {
            cache: Arc::clone(&cache),
            types,
            _own_partition: own_partition,
            _bookkeeping,
        };

        if attachment.is_some() {
            // A removal needs a generation, and must not fail while there are copies.
            cache.writes().with_generation(|_| Ok(()))?;
        }
        // An encoder that finds no use is user code, and so is dropped after the names.
        let (_unused, _names);
        _names = self.pool.0.disk.lock_names();
        lock(&self.state.caches).check_vacant(&name)?;
        _unused = self.state.disk.attach(&cache, attachment, (priority, miss_cost));
        if cache.cache_meta.has_code() || types.have_destructors {
            cache.owner.shard.note_code();
        }
        let mut caches = lock(&self.state.caches);
        caches.check_vacant(&name)?;
        cache.cache_meta.is_off.store(common.quota().is_off(), Relaxed);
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

/// Handles are equal if they are on the same tenant, and not merely on one of the same name.
impl PartialEq for Tenant {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.state, &other.state)
    }
}

impl Eq for Tenant {}

impl fmt::Debug for Tenant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Tenant").field("name", &self.name()).finish_non_exhaustive()
    }
}
