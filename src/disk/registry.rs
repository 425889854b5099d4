//! The tenants and stores that the disk has, by name, and their coming and going.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::contents::Phase;
use super::item::Identity;
use super::revocation;
use super::store::Store;
use super::tenant::Tenant;
use super::tier::Tier;
use super::totals::Totals;
use crate::Error;
use crate::budget::Quota;
use crate::store::LogicalClock;
use crate::sync::{Mutex, MutexGuard, lock};

pub type Stores = BTreeMap<Box<str>, Arc<Store>>;

struct Member {
    tenant: Arc<Tenant>,
    stores: Stores,
}

pub struct Registry {
    names: Mutex<()>,
    /// The sum of the disk minimums in `totals` changes only under this lock.
    members: Mutex<BTreeMap<Box<str>, Member>>,
    totals: Arc<Totals>,
    clock: Arc<LogicalClock>,
    /// Of the keys' hashes.
    seed: u64,
}

impl Registry {
    pub fn new(totals: &Arc<Totals>, clock: &Arc<LogicalClock>, seed: u64) -> Self {
        let (names, members) = Default::default();
        Self { names, members, totals: Arc::clone(totals), clock: Arc::clone(clock), seed }
    }

    /// Held while a tenant or a cache takes or gives up a name, so that the pool and the disk agree on whose
    /// it is.
    pub fn lock_names(&self) -> MutexGuard<'_, ()> {
        lock(&self.names)
    }

    /// Those of one tenant are neighbours.
    pub fn stores(&self) -> Vec<Arc<Store>> {
        lock(&self.members).values().flat_map(|it| it.stores.values().cloned()).collect()
    }

    pub fn tenants(&self) -> Vec<Arc<Tenant>> {
        lock(&self.members).values().map(|it| Arc::clone(&it.tenant)).collect()
    }

    /// `None` if the name is no longer this tenant's.
    pub fn with_stores<T>(
        &self,
        (name, tenant): (&str, &Arc<Tenant>),
        work: impl FnOnce(&Stores) -> T,
    ) -> Option<T> {
        let members = lock(&self.members);
        members.get(name).filter(|it| Arc::ptr_eq(&it.tenant, tenant)).map(|it| work(&it.stores))
    }

    fn new_member(&self) -> Member {
        Member { tenant: Tenant::new(&self.totals, &self.clock), stores: Stores::new() }
    }

    /// Returns it, and the store that has had its names.
    pub fn add_store(&self, identity: Identity, id: u64) -> (Arc<Store>, Option<Arc<Store>>) {
        let (mut members, name) = (lock(&self.members), identity.cache.clone());
        let member = members.entry(identity.tenant.clone()).or_insert_with(|| self.new_member());
        let store = Store::new(identity, &member.tenant, self.seed, id);
        (Arc::clone(&store), member.stores.insert(name, store))
    }

    /// Ends a store for good, if it is in a phase that `may` end. That is durable before the name is free.
    pub fn retire(&self, tier: &Tier, store: &Arc<Store>, may: impl FnOnce(Phase) -> bool) {
        if !revocation::reset(tier, store, |phase| may(phase).then_some(Phase::Gone)) {
            return;
        }
        store.hand_over_counts();
        let (Identity { tenant, cache, .. }, mut members) = (&store.identity, lock(&self.members));
        if let Some(member) = members.get_mut(tenant) {
            if member.stores.get(cache).is_some_and(|it| Arc::ptr_eq(it, store)) {
                member.stores.remove(cache);
            }
            if member.stores.is_empty() && member.tenant.quota().is_none() {
                member.tenant.disown();
                members.remove(tenant);
            }
        }
    }

    /// The caller holds [the names](Self::lock_names), and the pool has no tenant of this one.
    pub fn add_tenant(&self, name: &str, quota: Quota, size: usize) -> Result<Arc<Tenant>, Error> {
        let mut members = lock(&self.members);
        self.replace_minimum(0, quota.disk_min(), size)?;
        let tenant = &members.entry(name.into()).or_insert_with(|| self.new_member()).tenant;
        tenant.set_quota(quota);
        Ok(Arc::clone(tenant))
    }

    /// It does nothing if the name is no longer this tenant's.
    pub fn set_quota(
        &self,
        (name, tenant): (&str, &Arc<Tenant>),
        quota: Quota,
        size: usize,
    ) -> Result<(), Error> {
        let set = |_: &Stores| {
            self.replace_minimum(tenant.stated_minimum(), quota.disk_min(), size)?;
            tenant.set_quota(quota);
            Ok(())
        };
        self.with_stores((name, tenant), set).unwrap_or(Ok(()))
    }

    fn replace_minimum(&self, old: usize, new: usize, size: usize) -> Result<(), Error> {
        let minimums = (self.totals.minimums.load(Relaxed) - old).saturating_add(new);
        if minimums > size {
            return Err(Error::DiskMinimumsExceedSize { minimums, size });
        }
        self.totals.minimums.store(minimums, Relaxed);
        Ok(())
    }

    /// Also for one that has not come back since a restart. The caller holds the names.
    pub fn remove_tenant(&self, tier: &Tier, name: &str) {
        let stores = lock(&self.members).get(name).map(|it| it.stores.clone());
        stores.iter().flatten().for_each(|(_, store)| self.retire(tier, store, |_| true));
        let mut members = lock(&self.members);
        if let Some(member) = members.remove(name) {
            self.totals.minimums.fetch_sub(member.tenant.stated_minimum(), Relaxed);
            drop(members);
            member.tenant.disown();
        }
    }
}
