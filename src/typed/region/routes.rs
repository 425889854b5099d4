//! The regions and stores that a cache knows of, and what it does with them without the driver.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::builder::Settings;
use super::directory::Directory;
use super::entry::{Region, Replica};
use super::info::{Peer, RegionInfo};
use super::key::Locator;
use super::lifetime::nanos;
use super::map::{Arrival, Authority, Offer};
use super::standing::Trust;
use super::store::Store;
use super::strays::Strays;
use super::table::Table;

pub(super) struct Routes {
    pub table: Table,
    pub stores: Directory,
    pub settings: Settings,
    /// These three are apart from the fields that every lookup reads.
    strays: Box<Strays>,
    serials: Box<AtomicU64>,
    store_failures: Box<AtomicU64>,
}

impl Routes {
    pub fn new(table: Table, settings: Settings) -> Self {
        let (stores, strays, serials, store_failures) = Default::default();
        Self { table, stores, settings, strays, serials, store_failures }
    }

    #[inline]
    pub fn now(&self) -> u64 {
        nanos(self.table.tenant().pool().now())
    }

    #[inline]
    pub fn cached(&self, by: Locator<'_>) -> Option<Region> {
        self.cached_at(by, self.now())
    }

    #[inline]
    pub fn cached_at(&self, by: Locator<'_>, now: u64) -> Option<Region> {
        self.table.find(by, |region| region.renew(&self.settings.lifetime, now))
    }

    /// Offers checked regions to the table. Returns the entries to route by, which are none for
    /// a region that is out of date or that no peer could lead.
    pub fn install(&self, infos: &[RegionInfo], authority: Authority) -> Vec<Region> {
        let now = self.now();
        let regions: Vec<_> = infos.iter().filter_map(|info| self.entry_for(info, now)).collect();
        self.offer(&regions, authority, now)
    }

    pub fn offer(&self, regions: &[Region], authority: Authority, now: u64) -> Vec<Region> {
        let Self { table, strays, settings, .. } = self;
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
    pub fn shelter(&self, region: &Region) {
        if region.trust() != Trust::Void && !self.table.is_resident(region) {
            self.strays.keep(region);
        }
    }

    /// The entry to route by if the driver has no better.
    pub fn last_known(&self, by: Locator<'_>) -> Option<Region> {
        let held = self.table.map().get(by).cloned();
        (held.filter(|region| self.table.is_resident(region)))
            .or_else(|| self.strays.get(by))
            .filter(Region::can_be_restored)
    }

    pub fn fall_back(&self, by: Locator<'_>) -> Option<Region> {
        let (region, now) = (self.last_known(by)?, self.now());
        (region.is_valid(now) || region.restore(&self.settings.lifetime, now)).then_some(region)
    }

    /// `None` if no peer could lead.
    pub fn entry_for(&self, info: &RegionInfo, now: u64) -> Option<Region> {
        let replica = |&peer: &Peer| Replica { peer, store: self.store(peer.store()) };
        let mut replicas = Vec::with_capacity(info.peers().len());
        replicas.extend(info.peers().iter().map(replica).filter(|it| !it.store.is_removed()));
        let serial = self.serials.fetch_add(1, Relaxed);
        Region::new(info, replicas.into(), serial, (&self.settings.lifetime, now))
    }

    /// The record of a store, which may not have been resolved yet.
    pub fn store(&self, id: u64) -> Arc<Store> {
        let Self { table, stores, .. } = self;
        stores.get(id).unwrap_or_else(|| {
            // Requests need the record even if there is no room. The next region pays for it.
            let _ = table.ledger().add(table.tenant(), Directory::BYTES_PER_STORE);
            let (store, gone) = stores.open(id);
            table.ledger().release(gone * Directory::BYTES_PER_STORE);
            store
        })
    }

    /// Has the regions that `store` leads loaded again, unless another caller has seen to that.
    pub fn end_epoch(&self, store: &Store, epoch: u32) {
        if store.end_epoch(epoch) {
            self.store_failures.fetch_add(1, Relaxed);
        }
    }

    pub fn store_failures(&self) -> u64 {
        self.store_failures.load(Relaxed)
    }
}
