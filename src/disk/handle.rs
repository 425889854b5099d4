//! The disk's side of a tenant of the pool, and giving its caches their stores.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Restart;
use super::cache::{Cache, Codec};
use super::contents::Phase;
use super::item::{Identity, Keeping};
use super::keeper::Round;
use super::registry::Stores;
use super::revocation;
use super::store::Store;
use super::tenant::Tenant;
use super::tier::Tier;
use crate::Error;
use crate::budget::Quota;
use crate::os::lock;
use crate::policy::{Lifetime, MissCost};
use crate::store::{DiskStats, Lower};
use crate::washer::Owner;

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

/// It does nothing once the tenant has been removed.
pub struct TenantHandle {
    tier: Arc<Tier>,
    name: Box<str>,
    tenant: Arc<Tenant>,
}

impl TenantHandle {
    pub(super) fn new(tier: &Arc<Tier>, name: &str, owner: &Owner) -> Result<Self, Error> {
        let tenant = tier.registry.add_tenant(name, owner.quota(), tier.drive.size)?;
        tenant.set_owner(owner.clone());
        tier.signals.call();
        Ok(Self { tier: Arc::clone(tier), name: name.into(), tenant })
    }

    /// `None` if the tenant has been removed.
    fn with_stores<T>(&self, work: impl FnOnce(&Stores) -> T) -> Option<T> {
        let registry = self.tier.life.is_ours().then_some(&self.tier.registry)?;
        registry.with_stores((&self.name, &self.tenant), work)
    }

    fn stores(&self) -> Option<Vec<Arc<Store>>> {
        self.with_stores(|stores| stores.values().cloned().collect())
    }

    /// Has `in_memory` set the quota of `owner` too, and leaves the old one if either refuses. A cut has been
    /// met when it returns.
    pub fn set_quota(
        &self,
        (quota, owner): (Quota, &Owner),
        in_memory: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Tier { registry, drive, life, .. } = &*self.tier;
        if !life.is_ours() {
            return in_memory();
        }
        let set = |quota| registry.set_quota((&self.name, &self.tenant), quota, drive.size);
        set(quota)?;
        let outcome = in_memory();
        // Of two callers, the one that memory has heard last counts.
        let names = registry.lock_names();
        let _ = set(owner.quota());
        drop(names);
        self.tier.round(Round::Thorough);
        outcome
    }

    /// Has the tier's thread make the writes that should come before the tenant evicts more. Returns whether
    /// there are any.
    pub fn hurry(&self) -> bool {
        let Tier { life, signals, drive, totals, .. } = &*self.tier;
        let is_behind = life.is_running()
            && signals.has_threads
            && drive.health.is_on()
            && !totals.is_queue_short(self.tenant.queued_bytes());
        if is_behind {
            signals.call_urgently();
        }
        is_behind
    }

    /// Clears all of its stores, whether or not a cache has them.
    pub fn clear(&self) {
        self.stores().iter().flatten().for_each(|store| revocation::clear(&self.tier, store));
    }

    /// Drops what an earlier cache of this name has left. The caller holds the names.
    pub fn remove_store(&self, cache: &str) {
        if let Some(Some(store)) = self.with_stores(|stores| stores.get(cache).cloned()) {
            self.tier.registry.retire(&self.tier, &store, |_| true);
        }
    }

    /// Gives a new cache the store that has its identity, or else an empty one. The caller holds the names.
    pub fn attach(
        &self,
        Attachment { identity, lifetime, codec }: Attachment,
        (priority, miss_cost): (u32, MissCost),
    ) -> Result<Box<dyn Lower>, Option<Codec>> {
        let Some(old) = self.with_stores(|stores| stores.get(&identity.cache).cloned()) else {
            return Err(codec);
        };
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
                lock(&self.tier.recovery).outdated_entries += entries;
                self.tier.registry.retire(&self.tier, &old, |_| true);
            }
            let (store, _) = self.tier.registry.add_store(identity, self.tier.new_salt());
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
        self.stores().map_or_else(DiskStats::default, |it| {
            it.iter().fold(self.tenant.stats(), |sum, it| sum.plus(it.stats()))
        })
    }
}
