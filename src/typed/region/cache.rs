//! The cache itself, and what it does without the driver.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::builder::{RegionCacheBuilder, Settings};
use super::directory::Directory;
use super::driver::Driver;
use super::entry::{Region, Replica};
use super::error::MalformedRegion;
use super::info::{Peer, RegionInfo};
use super::key::Locator;
use super::lifetime::nanos;
use super::map::{Arrival, Offer};
use super::stats::{Counts, RegionStats};
use super::store::Store;
use super::table::Table;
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
pub struct RegionCache<D>(pub(super) Arc<Shared<D>>);

pub(super) struct Shared<D> {
    pub table: Table,
    pub stores: Directory,
    pub settings: Settings,
    pub driver: D,
    /// Apart from the fields that every lookup reads.
    pub counts: Box<Counts>,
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
        let (stores, counts, serials) = Default::default();
        Self(Arc::new(Shared { table, stores, settings, driver, counts, serials }))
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
        Ok(self.install(regions, None).len())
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

    /// Offers checked regions to the table. Returns the entries to route by, which are none for
    /// a region that is out of date or that no peer could lead.
    pub(super) fn install(&self, infos: &[RegionInfo], asked: Option<u64>) -> Vec<Region> {
        let now = self.now();
        let regions: Vec<_> = infos.iter().filter_map(|info| self.entry_for(info, now)).collect();
        let offers = self.0.table.offer(&regions, Arrival { asked, now });
        offers.into_iter().filter_map(Offer::into_region).collect()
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
        Self(Arc::clone(&self.0))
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
