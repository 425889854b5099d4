//! The public API: a pool, its tenants, and their caches.

#![forbid(unsafe_code)]

mod batch;
mod builder;
mod cache;
mod charge;
mod container;
mod curve;
mod data;
#[cfg_attr(not(feature = "disk"), path = "no_disk.rs")]
mod disk;
mod entry;
#[cfg(feature = "metrics")]
mod export;
mod failures;
mod flight;
mod handle;
mod leader;
mod load;
mod loaders;
mod membership;
mod object;
mod pool_builder;
mod promotion;
mod raw;
mod reload;
mod reservation;
mod stats;
mod table;
mod tenant;
mod traits;
mod unwind;
mod usage;
mod weak;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ahash::RandomState;
use dashmap::DashMap;

pub use batch::AsKey;
pub use builder::CacheBuilder;
pub use cache::Cache;
pub use charge::Charge;
pub use curve::MissCurve;
pub use data::Data;
pub use entry::Entry;
pub use handle::{Handle, Ref};
pub use load::{Claim, Load, Wait};
pub use object::{
    ObjectCache, ObjectCacheBuilder, ObjectEntry, ObjectHandle, ObjectRef, OwnedObjectEntry,
    Refused,
};
pub use pool_builder::PoolBuilder;
pub use reservation::Reservation;
pub use stats::{CacheStats, PoolStats, TenantStats, WasherStats};
pub use tenant::Tenant;
pub use weak::{WeakCache, WeakObjectCache};

use self::flight::Flights;
use self::tenant::TenantState;
use crate::Error;
use crate::budget::{self, Quota};
use crate::event::event;
use crate::washer::{Threads, Washer};

/// One memory budget, shared by tenants.
///
/// It is cheap to clone. Its thread ends and its memory is returned when the last handle on it,
/// on one of its tenants or on one of its caches is dropped.
///
/// ```
/// use blockwash::{Pool, Quota};
///
/// let pool = Pool::new(1 << 30)?;
/// let acme = pool.add_tenant("acme", Quota::new(64 << 20, 1 << 30))?;
/// acme.cache("pages")?.insert(b"page 7", b"rows")?;
/// println!("{}", pool.stats());
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone)]
pub struct Pool(Arc<Shared>);

struct Shared {
    /// Comes first, so that the threads have ended before anything else is dropped.
    _threads: Threads,
    /// Comes before the tenants, whose end is then not taken for their removal.
    disk: disk::PoolDisk,
    washer: Arc<Washer>,
    follower: Option<container::Follower>,
    flights: Arc<Flights>,
    tenants: DashMap<Box<str>, Arc<TenantState>, RandomState>,
    #[cfg(feature = "metrics")]
    exports: Arc<export::Exports>,
}

impl Pool {
    /// The smallest budget: 4 MiB.
    pub const MIN_BUDGET: usize = budget::MIN_BUDGET;
    /// The largest budget: 1 TiB.
    pub const MAX_BUDGET: usize = budget::MAX_BUDGET;
    /// The most bytes of key and value in one entry: 1 GiB.
    pub const MAX_ENTRY_SIZE: usize = crate::arena::MAX_ENTRY_SIZE;

    /// A pool of `budget` bytes, with default settings. It takes memory only as it fills.
    ///
    /// # Errors
    ///
    /// As for [`PoolBuilder::build`].
    pub fn new(budget: usize) -> Result<Self, Error> {
        Self::builder(budget).build()
    }

    /// Starts a pool of `budget` bytes that has other settings too.
    pub fn builder(budget: usize) -> PoolBuilder {
        PoolBuilder::new(budget)
    }

    /// Adds a tenant. It shares nothing with a tenant of that name that has been removed.
    ///
    /// # Errors
    ///
    /// [`Error::DuplicateTenant`], [`Error::MinimumAboveMaximum`], [`Error::MaximumTooSmall`],
    /// [`Error::MinimumsExceedBudget`], [`Error::DiskMinimumsExceedSize`], or [`Error::NoRoom`] for its own bookkeeping.
    pub fn add_tenant(&self, name: &str, quota: Quota) -> Result<Tenant, Error> {
        if self.tenant(name).is_some() {
            return Err(Error::DuplicateTenant { name: name.to_owned() });
        }
        quota.check()?;
        // This may wash, and so call listeners. The name is claimed only afterwards.
        let state = Arc::new(TenantState::open(self.washer(), name, quota)?);
        self.claim_name(&state).inspect_err(|_| state.close())?;
        event!(INFO, "tenant added", tenant = name, min = quota.min(), max = quota.max());
        let tenant = Tenant::new(state, self);
        if quota.is_off() {
            // An earlier pool may have left entries on disk.
            tenant.clear();
        }
        Ok(tenant)
    }

    fn claim_name(&self, state: &Arc<TenantState>) -> Result<(), Error> {
        let _names = self.0.disk.add_tenant(state, || self.0.tenants.contains_key(&state.name))?;
        let owner = self.0.tenants.entry(state.name.clone()).or_insert_with(|| Arc::clone(state));
        let duplicate = || Error::DuplicateTenant { name: state.name.to_string() };
        Arc::ptr_eq(&owner, state).then_some(()).ok_or_else(duplicate)
    }

    /// The tenant of this name.
    pub fn tenant(&self, name: &str) -> Option<Tenant> {
        self.0.tenants.get(name).map(|state| Tenant::new(Arc::clone(&state), self))
    }

    /// Removes a tenant with all its caches, and frees its name and its minimum. Returns whether
    /// there was one.
    ///
    /// Handles on its caches miss from then on, and their inserts fail with [`Error::Removed`].
    /// What the name has on disk goes for good, even if it has not been added since a restart.
    pub fn remove_tenant(&self, name: &str) -> bool {
        let names = self.0.disk.remove_tenant(name);
        let Some((_, state)) = self.0.tenants.remove(name) else { return false };
        drop(names);
        state.close();
        event!(INFO, "tenant removed", tenant = name);
        true
    }

    /// Drops the entries of all caches, as [`Cache::clear`] does.
    pub fn clear(&self) {
        // A cache may come or go meanwhile.
        self.0.disk.clear();
        self.tenants().iter().for_each(|tenant| tenant.clear_caches());
        self.0.disk.clear();
    }

    /// The budget, in bytes.
    pub fn budget(&self) -> usize {
        self.washer().budget()
    }

    /// Changes the budget. After a cut it washes, and returns pages to the system, until the pool
    /// is within it, as far as pins and charges allow.
    ///
    /// In a pool that [follows its container](PoolBuilder::follow_container) this sets the ceiling.
    /// The budget drops to a lower one at once, and rises slowly towards a higher one.
    ///
    /// # Errors
    ///
    /// [`Error::BudgetTooSmall`], [`Error::BudgetTooLarge`] or [`Error::MinimumsExceedBudget`].
    /// Nothing changes then.
    pub fn set_budget(&self, budget: usize) -> Result<(), Error> {
        self.washer().set_budget(budget::checked_budget(budget)?)?;
        self.0.disk.meet_limits();
        event!(INFO, "budget changed", budget = budget);
        Ok(())
    }

    /// Does now what the background washer would: removes expired entries, frees the blocks that
    /// hold little or nothing any more, drops the objects that have left their caches, and resizes
    /// the index. A pool that [follows its container](PoolBuilder::follow_container) first adjusts
    /// its budget. One with a disk returns once the writes that are due or under way have been made.
    pub fn wash(&self) {
        if let Some(follower) = &self.0.follower {
            follower.wash(self.washer());
        }
        self.washer().wash_all(None);
        self.0.disk.wash();
    }

    /// Writes what the caches on disk have in memory, the most valuable first, and gives the folder up. The
    /// next pool on it then starts warm, as each cache's [`Restart`](crate::Restart) allows.
    ///
    /// What cannot be written within `limit` is left out. The pool goes on working, in memory alone. If a key of
    /// an `after_close` cache is changed after this, that cache starts empty.
    ///
    /// # Errors
    ///
    /// [`Error::Disk`] if the disk fails, or is still busy a [read timeout](crate::Disk::read_timeout) after the
    /// limit. The next pool may then find it as after a crash. A second call repeats the first one's result.
    ///
    /// ```
    /// use std::time::Duration;
    /// use blockwash::{Disk, Pool, Quota, Restart};
    ///
    /// let folder = tempfile::tempdir()?;
    /// let open = || {
    ///     let pool = Pool::builder(8 << 20).disk(Disk::new(folder.path(), 64 << 20)).build()?;
    ///     let tenant = pool.add_tenant("acme", Quota::new(0, 8 << 20))?;
    ///     tenant.cache_builder::<u64, str>("names").on_disk(Restart::after_close("v1")).create()
    /// };
    /// let names = open()?;
    /// names.insert(&7, "seven")?;
    /// names.tenant().pool().close(Duration::from_secs(10))?;
    /// assert_eq!(open()?.fetch(&7).as_deref(), Some("seven"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[cfg(feature = "disk")]
    pub fn close(&self, limit: Duration) -> Result<(), Error> {
        self.0.disk.0.as_ref().map_or(Ok(()), |disk| disk.close(limit))
    }

    /// What it has kept of an earlier pool's disk, and why not the rest. `None` without a disk.
    #[cfg(feature = "disk")]
    pub fn recovery(&self) -> Option<crate::disk::Recovery> {
        self.0.disk.0.as_ref().map(|disk| disk.recovery())
    }

    /// The time on the pool's [`Clock`](crate::Clock).
    pub fn now(&self) -> Duration {
        self.washer().time.reading()
    }

    /// The figures of the pool and of everything in it.
    pub fn stats(&self) -> PoolStats {
        PoolStats::new(self)
    }

    /// Panics unless the pool's accounts and its blocks agree. For this project's tests and fuzzers,
    /// on a pool that no other thread is using. Any release may change or remove it.
    // Hidden, and not behind a feature: a feature is public too, and tests would then check another
    // build than the one that users get.
    #[doc(hidden)]
    pub fn validate(&self) {
        self.washer().validate();
    }

    /// In the order of their names.
    fn tenants(&self) -> Vec<Arc<TenantState>> {
        let mut tenants: Vec<_> = self.0.tenants.iter().map(|it| Arc::clone(&it)).collect();
        tenants.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        tenants
    }

    fn washer(&self) -> &Arc<Washer> {
        &self.0.washer
    }

    fn flights(&self) -> &Arc<Flights> {
        &self.0.flights
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Pool").field("budget", &self.budget()).finish_non_exhaustive()
    }
}
