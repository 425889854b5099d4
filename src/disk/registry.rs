//! The tenants and stores that the disk has, by name, and their coming and going.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::cache::{Cache, Codec};
use super::contents::Phase;
use super::item::{Identity, Keeping};
use super::store::Store;
use super::tenant::Tenant;
use super::{Restart, Tier};
use crate::Error;
use crate::budget::Quota;
use crate::policy::{Lifetime, MissCost};
use crate::store::{DiskStats, Lower};
use crate::sync::{MutexGuard, lock};
use crate::washer::Owner;

struct Member {
    tenant: Arc<Tenant>,
    stores: BTreeMap<Box<str>, Arc<Store>>,
}

#[derive(Default)]
pub struct Registry {
    members: BTreeMap<Box<str>, Member>,
    /// The sum of the tenants' disk minimums.
    minimums: usize,
}

/// How a cache is to use the disk.
pub struct Attachment {
    identity: Identity,
    lifetime: Lifetime,
    codec: Option<Codec>,
}

impl Attachment {
    /// For the cache of these names, whose `types` read alike in any build.
    pub fn new(
        [tenant, cache]: [&str; 2],
        (types, lifetime): (&str, Lifetime),
        (Restart { keeping, version }, codec): (Restart, Option<Codec>),
    ) -> Result<Self, Error> {
        let signature = format!("{types}; {} {}", lifetime.to_live, lifetime.to_idle).into();
        let identity =
            Identity { tenant: tenant.into(), cache: cache.into(), keeping, version, signature };
        let setting = "the length of a cache's names, types and version on disk";
        let checked = identity.fits().then_some(Self { identity, lifetime, codec });
        checked.ok_or(Error::invalid_setting(setting, "at most 16 KiB in all"))
    }
}

/// The disk's side of a tenant of the pool. It does nothing once that has been removed.
pub struct TenantHandle {
    pub tier: Arc<Tier>,
    name: Box<str>,
    tenant: Arc<Tenant>,
}

impl Tier {
    /// Held while a tenant or a cache takes or gives up a name, so that the pool and the disk agree on whose
    /// it is. `None` in a forked child.
    pub fn lock_names(&self) -> Option<MutexGuard<'_, ()>> {
        self.is_ours().then(|| lock(&self.names))
    }

    /// Those of one tenant are neighbours.
    pub(super) fn stores(&self) -> Vec<Arc<Store>> {
        lock(&self.registry).members.values().flat_map(|it| it.stores.values().cloned()).collect()
    }

    pub(super) fn tenants(&self) -> Vec<Arc<Tenant>> {
        lock(&self.registry).members.values().map(|it| Arc::clone(&it.tenant)).collect()
    }

    fn member<'r>(&self, registry: &'r mut Registry, name: &str) -> &'r mut Member {
        let new =
            || Member { tenant: Tenant::new(&self.totals, &self.clock), stores: BTreeMap::new() };
        registry.members.entry(name.into()).or_insert_with(new)
    }

    /// Returns it, and the store that has had its names.
    pub(super) fn add_store(
        &self,
        identity: Identity,
        id: u64,
    ) -> (Arc<Store>, Option<Arc<Store>>) {
        let mut registry = lock(&self.registry);
        let (member, name) = (self.member(&mut registry, &identity.tenant), identity.cache.clone());
        let store = Store::new(identity, &member.tenant, self.seed, id);
        (Arc::clone(&store), member.stores.insert(name, store))
    }

    /// Ends a store for good, if it is in a phase that `may` end. That is durable before the name is free.
    pub(super) fn retire(&self, store: &Arc<Store>, may: impl FnOnce(Phase) -> bool) {
        if !self.reset(store, |phase| may(phase).then_some(Phase::Gone)) {
            return;
        }
        store.tenant.add_departed(std::mem::take(&mut store.lock().counts));
        let (Identity { tenant, cache, .. }, mut registry) =
            (&store.identity, lock(&self.registry));
        if let Some(member) = registry.members.get_mut(tenant) {
            if member.stores.get(cache).is_some_and(|it| Arc::ptr_eq(it, store)) {
                member.stores.remove(cache);
            }
            if member.stores.is_empty() && member.tenant.quota().is_none() {
                registry.members.remove(tenant).inspect(|it| it.tenant.disown());
            }
        }
    }

    /// For a store whose cache has ended. Unless that `is_removed`, only its handles have been dropped.
    pub(super) fn detach(&self, store: &Arc<Store>, is_removed: bool) {
        let mut contents = store.lock();
        if !is_removed && contents.phase == Phase::Attached && store.is_immutable() {
            contents.phase = Phase::Dormant;
            store.tenant.add_departed(std::mem::take(&mut contents.counts));
        } else {
            drop(contents);
            self.retire(store, |phase| is_removed || phase != Phase::Frozen);
        }
    }

    /// The caller holds [the names](Self::lock_names), and the pool has no tenant of this one.
    pub fn add_tenant(
        self: &Arc<Self>,
        name: &str,
        quota: Quota,
        owner: &Owner,
    ) -> Result<TenantHandle, Error> {
        let mut registry = lock(&self.registry);
        self.replace_minimum(&mut registry, 0, quota.disk_min())?;
        let tenant = Arc::clone(&self.member(&mut registry, name).tenant);
        tenant.set_quota(quota);
        tenant.set_owner(owner.clone());
        self.call();
        Ok(TenantHandle { tier: Arc::clone(self), name: name.into(), tenant })
    }

    fn replace_minimum(
        &self,
        registry: &mut Registry,
        old: usize,
        new: usize,
    ) -> Result<(), Error> {
        let (minimums, size) = ((registry.minimums - old).saturating_add(new), self.size);
        if minimums > size {
            return Err(Error::DiskMinimumsExceedSize { minimums, size });
        }
        registry.minimums = minimums;
        Ok(())
    }

    /// Also for one that has not come back since a restart. The caller holds the names.
    pub fn remove_tenant(&self, name: &str) {
        let stores = lock(&self.registry).members.get(name).map(|it| it.stores.clone());
        stores.iter().flatten().for_each(|(_, store)| self.retire(store, |_| true));
        let mut registry = lock(&self.registry);
        if let Some(member) = registry.members.remove(name) {
            registry.minimums -= member.tenant.minimum();
            drop(registry);
            member.tenant.disown();
        }
    }

    /// Clears what `tenant`, or else every tenant, has on disk, whether or not a cache has it yet. It does so
    /// before and after `caches` clears those, since one may come or go meanwhile.
    pub fn clear_stores(&self, tenant: Option<&TenantHandle>, caches: impl FnOnce()) {
        let is_chosen =
            |store: &&Arc<Store>| tenant.is_none_or(|own| Arc::ptr_eq(&own.tenant, &store.tenant));
        let clear = || {
            self.is_ours()
                .then(|| self.stores().iter().filter(is_chosen).for_each(|it| self.clear(it)))
        };
        clear();
        caches();
        clear();
    }

    /// For the end of the pool. The stores stay, since a close that is late may have yet to write them down.
    pub(super) fn disown_tenants(&self) {
        self.tenants().iter().for_each(|tenant| tenant.disown());
    }

    /// Of all stores, with or without a cache.
    pub fn stats(&self) -> DiskStats {
        if !self.is_ours() {
            return DiskStats::default();
        }
        let tenants = self.tenants().into_iter().map(|it| it.stats());
        tenants
            .chain(self.stores().iter().map(|it| it.stats()))
            .fold(DiskStats::default(), DiskStats::plus)
    }
}

impl TenantHandle {
    fn with_member<T>(&self, work: impl FnOnce(&mut Registry) -> T) -> Option<T> {
        let mut registry = self.tier.is_ours().then(|| lock(&self.tier.registry))?;
        let is_current = registry
            .members
            .get(&self.name)
            .is_some_and(|it| Arc::ptr_eq(&it.tenant, &self.tenant));
        is_current.then(|| work(&mut registry))
    }

    /// `None` if the tenant has been removed.
    fn store(&self, cache: &str) -> Option<Option<Arc<Store>>> {
        self.with_member(|registry| registry.members[&self.name].stores.get(cache).cloned())
    }

    /// [`Tier::meet_limits`] makes a cut take effect.
    pub fn set_quota(&self, quota: Quota) -> Result<(), Error> {
        let set = |registry: &mut Registry| {
            self.tier.replace_minimum(registry, self.tenant.minimum(), quota.disk_min())?;
            self.tenant.set_quota(quota);
            Ok(())
        };
        self.with_member(set).unwrap_or(Ok(()))
    }

    /// Drops what an earlier cache of this name has left. The caller holds the names.
    pub fn remove_store(&self, cache: &str) {
        self.store(cache).flatten().inspect(|store| self.tier.retire(store, |_| true));
    }

    /// Gives a new cache the store that has its identity, or else an empty one. The caller holds the names.
    pub fn attach(
        &self,
        Attachment { identity, lifetime, codec }: Attachment,
        (priority, miss_cost): (u32, MissCost),
    ) -> Result<Box<dyn Lower>, Option<Codec>> {
        let Some(old) = self.store(&identity.cache) else { return Err(codec) };
        let wake = |store: &Arc<Store>| {
            let mut contents = store.lock();
            contents.phase =
                if contents.phase == Phase::Dormant { Phase::Attached } else { contents.phase };
            contents.phase != Phase::Gone
        };
        let is_same =
            |store: &Arc<Store>| store.identity == identity && identity.keeping != Keeping::Never;
        let store = old.clone().filter(|it| is_same(it) && wake(it)).unwrap_or_else(|| {
            if let Some(old) = old {
                let entries = old.stats().entries;
                super::lock(&self.tier.recovery).outdated_entries += entries;
                self.tier.retire(&old, |_| true);
            }
            let (store, _) = self.tier.add_store(identity, self.tier.new_salt());
            store.lock().phase = Phase::Attached;
            store
        });
        store.priority.store(priority, Relaxed);
        store.miss_cost.store(miss_cost.0, Relaxed);
        Ok(Box::new(Cache {
            tier: Arc::clone(&self.tier),
            store,
            lifetime,
            codec,
            is_closed: false.into(),
        }))
    }

    /// Its stores that no cache has are included.
    pub fn stats(&self) -> DiskStats {
        let stores = self.with_member(|registry| {
            Vec::from_iter(registry.members[&self.name].stores.values().cloned())
        });
        stores.map_or_else(DiskStats::default, |it| {
            it.iter().fold(self.tenant.stats(), |sum, it| sum.plus(it.stats()))
        })
    }
}
