//! The cache itself, and what it does without the driver.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::builder::{RegionCacheBuilder, Settings};
use super::directory::Directory;
use super::driver::Driver;
use super::entry::{Region, Replica};
use super::error::MalformedRegion;
use super::info::{Peer, RegionInfo};
use super::key::Locator;
use super::lifetime::nanos;
use super::map::{Arrival, Authority, Offer};
use super::outage::Outage;
use super::standing::Trust;
use super::stats::{Counts, RegionStats};
use super::store::Store;
use super::strays::Strays;
use super::table::Table;
use super::turn::Deadline;
use crate::Tenant;

/// Maps keys to regions and stores to addresses, and asks a [`Driver`] for what it lacks.
///
/// It is cheap to clone. The [module](super) shows a whole retry loop.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use blockwash::region::Locator;
///
/// assert_eq!(regions.cached(b"m"), None);
/// assert_eq!(regions.locate(b"m")?.id(), 2);
/// assert_eq!(regions.locate(Locator::EndKey(b"m"))?.id(), 1);
/// assert!(regions.cached(Locator::Id(2)).is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct RegionCache<D>(pub(super) Arc<Shared<D>>, Patience);

/// How long this handle's blocking calls wait for other callers.
type Patience = Option<Duration>;

pub(super) struct Shared<D> {
    pub table: Table,
    pub stores: Directory,
    pub settings: Settings,
    pub driver: D,
    /// Apart from the fields that every lookup reads.
    pub counts: Box<Counts>,
    pub outage: Box<Outage>,
    strays: Box<Strays>,
    serials: Box<AtomicU64>,
}

impl<D: Driver> RegionCache<D> {
    /// Adds a region cache with default settings to `tenant`.
    ///
    /// # Errors
    ///
    /// As for [`RegionCacheBuilder::create`].
    pub fn new(tenant: &Tenant, name: &str, driver: D) -> Result<Self, crate::Error> {
        Self::builder(tenant, name, driver).create()
    }

    /// Starts a region cache that has settings.
    pub fn builder<'t>(tenant: &'t Tenant, name: &str, driver: D) -> RegionCacheBuilder<'t, D> {
        RegionCacheBuilder::new(tenant, name, driver)
    }

    pub(super) fn assemble(table: Table, driver: D, settings: Settings) -> Self {
        let (stores, counts, outage, strays, serials) = Default::default();
        Self(
            Arc::new(Shared { table, stores, settings, driver, counts, outage, strays, serials }),
            None,
        )
    }

    /// The region that `by` names, from the cache alone. Takes no lock and allocates nothing.
    #[inline]
    pub fn cached<'k>(&self, by: impl Into<Locator<'k>>) -> Option<Region> {
        self.cached_at(by.into(), self.now())
    }

    /// Caches regions that the caller has learnt of, from a split that it asked for, say, and
    /// removes all that they cover. Lookups see all of them or none.
    ///
    /// Returns how many were accepted. One is not if the cache has seen a newer one, or if none
    /// of its peers could lead.
    ///
    /// # Errors
    ///
    /// See [`MalformedRegion`]. Nothing changes then.
    pub fn insert(&self, regions: &[RegionInfo]) -> Result<usize, MalformedRegion> {
        regions.iter().try_for_each(RegionInfo::check)?;
        Ok(self.install(regions, Authority::Hearsay).len())
    }

    /// A handle on the same cache whose blocking calls wait at most so long for other callers'
    /// requests to the driver. They then use the route that the cache had, or fail with
    /// [`Error::TimedOut`](super::Error::TimedOut). An async caller gives up by dropping its future.
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let region = regions.wait_at_most(std::time::Duration::from_millis(50)).locate(b"apple")?;
    /// assert_eq!(region.id(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn wait_at_most(&self, limit: Duration) -> Self {
        Self(Arc::clone(&self.0), Some(limit))
    }

    /// See [`RegionCacheBuilder::priority`].
    pub fn priority(&self) -> u32 {
        self.0.table.priority()
    }

    /// Changes the priority, of the regions that it has too.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`](crate::Error::InvalidSetting) for zero.
    pub fn set_priority(&self, priority: u32) -> Result<(), crate::Error> {
        self.0.table.set_priority(priority)
    }

    /// The driver that it was given.
    pub fn driver(&self) -> &D {
        &self.0.driver
    }

    /// Its figures at this moment.
    pub fn stats(&self) -> RegionStats {
        RegionStats::new(&self.0)
    }

    #[inline]
    pub(super) fn now(&self) -> u64 {
        nanos(self.0.table.tenant().pool().now())
    }

    #[inline]
    pub(super) fn cached_at(&self, by: Locator<'_>, now: u64) -> Option<Region> {
        self.0.table.find(by, |region| region.renew(&self.0.settings.lifetime, now))
    }

    /// For a blocking call that begins now.
    pub(super) fn deadline(&self) -> Deadline {
        self.1.and_then(|limit| Instant::now().checked_add(limit))
    }

    /// Offers checked regions to the table. Returns the entries to route by, which are none for
    /// a region that is out of date or that no peer could lead.
    pub(super) fn install(&self, infos: &[RegionInfo], authority: Authority) -> Vec<Region> {
        let now = self.now();
        let regions: Vec<_> = infos.iter().filter_map(|info| self.entry_for(info, now)).collect();
        self.offer(&regions, authority, now)
    }

    pub(super) fn offer(&self, regions: &[Region], authority: Authority, now: u64) -> Vec<Region> {
        let Shared { table, strays, settings, .. } = &*self.0;
        let arrival = Arrival { authority, lifetime: &settings.lifetime, now };
        let settle = |offer| match offer {
            Offer::Taken(region) if !table.is_resident(&region) => strays.offer(&region, arrival),
            Offer::Taken(ref region) => {
                strays.forget_rivals(region);
                offer
            }
            _ => offer,
        };
        table
            .offer(regions, arrival)
            .into_iter()
            .map(settle)
            .filter_map(Offer::into_region)
            .collect()
    }

    /// Keeps a region in which a request has failed, if the pool has not.
    pub(super) fn shelter(&self, region: &Region) {
        if region.trust() != Trust::Void && !self.0.table.is_resident(region) {
            self.0.strays.keep(region);
        }
    }

    /// The entry to route by if the driver has no better.
    pub(super) fn last_known(&self, by: Locator<'_>) -> Option<Region> {
        let held = self.0.table.map().get(by).cloned();
        (held.filter(|region| self.0.table.is_resident(region)))
            .or_else(|| self.0.strays.get(by))
            .filter(Region::can_be_restored)
    }

    pub(super) fn fall_back(&self, by: Locator<'_>) -> Option<Region> {
        let (region, now) = (self.last_known(by)?, self.now());
        (region.is_valid(now) || region.restore(&self.0.settings.lifetime, now)).then_some(region)
    }

    /// `None` if no peer could lead.
    pub(super) fn entry_for(&self, info: &RegionInfo, now: u64) -> Option<Region> {
        let replica = |&peer: &Peer| Replica { peer, store: self.store(peer.store()) };
        let mut replicas = Vec::with_capacity(info.peers().len());
        replicas.extend(info.peers().iter().map(replica).filter(|it| !it.store.is_removed()));
        let serial = self.0.serials.fetch_add(1, Relaxed);
        Region::new(info, replicas.into(), serial, (&self.0.settings.lifetime, now))
    }

    /// The record of a store, which may not have been resolved yet.
    pub(super) fn store(&self, id: u64) -> Arc<Store> {
        let Shared { table, stores, .. } = &*self.0;
        stores.get(id).unwrap_or_else(|| {
            // Requests need the record even if there is no room. The next region pays for it.
            let _ = table.ledger().add(table.tenant(), Directory::BYTES_PER_STORE);
            let (store, gone) = stores.open(id);
            table.ledger().release(gone * Directory::BYTES_PER_STORE);
            store
        })
    }
}

impl<D> Clone for RegionCache<D> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0), self.1)
    }
}

impl<D> fmt::Debug for RegionCache<D> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("RegionCache"))
            .field("tenant", &self.0.table.tenant().name())
            .field("name", &self.0.table.name())
            .finish_non_exhaustive()
    }
}
