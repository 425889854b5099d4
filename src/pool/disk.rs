//! A pool's and a tenant's calls on the disk, which keep the names of tenants and caches the same in both tiers.
//! Each does nothing in a pool without one. `no_disk.rs` stands in without the feature.

use std::sync::OnceLock;

use super::builder::Settings;
use super::raw::RawCache;
use super::tenant::TenantState;
use crate::Error;
use crate::budget::Quota;
use crate::disk::{Attachment, Codec, OwnedTier, TenantHandle};
use crate::policy::MissCost;
use crate::store::DiskStats;
use crate::sync::MutexGuard;
use crate::washer::Owner;

/// Keeps every other tenant and cache from taking or giving up a name.
pub type Names<'a> = Option<MutexGuard<'a, ()>>;

pub struct PoolDisk(pub Option<OwnedTier>);

impl PoolDisk {
    pub fn lock_names(&self) -> Names<'_> {
        self.0.as_ref()?.lock_names()
    }

    /// Unless its name `is_taken`.
    pub fn add_tenant(
        &self,
        state: &TenantState,
        is_taken: impl FnOnce() -> bool,
    ) -> Result<Names<'_>, Error> {
        let names = self.lock_names();
        if let Some(disk) = self.0.as_ref().filter(|_| names.is_some() && !is_taken()) {
            let _ = state.disk.0.set(disk.add_tenant(&state.name, &state.owner)?);
        }
        Ok(names)
    }

    pub fn remove_tenant(&self, name: &str) -> Names<'_> {
        let names = self.lock_names()?;
        self.0.iter().for_each(|disk| disk.remove_tenant(name));
        Some(names)
    }

    pub fn clear(&self) {
        self.0.iter().for_each(OwnedTier::clear);
    }

    pub fn meet_limits(&self) {
        self.0.iter().for_each(OwnedTier::meet_limits);
    }

    pub fn wash(&self) {
        self.0.iter().for_each(OwnedTier::wash);
    }

    /// With its size.
    pub fn stats(&self) -> Option<(usize, DiskStats)> {
        self.0.as_ref().map(|disk| (disk.size(), disk.stats()))
    }
}

#[derive(Default)]
pub struct TenantDisk(OnceLock<TenantHandle>);

impl TenantDisk {
    /// Takes what the disk needs out of the settings of a new cache of this `tenant`.
    pub fn attachment(
        &self,
        tenant: &str,
        settings: &mut Settings,
    ) -> Result<Option<Attachment>, Error> {
        let types = without_paths(&settings.types.to_string());
        let attach = |on_disk| {
            Attachment::new([tenant, &settings.name], (&types, settings.lifetime), on_disk)
        };
        settings.on_disk.take().filter(|_| self.0.get().is_some()).map(attach).transpose()
    }

    /// For a cache that nobody can use yet, and that has a generation if it has an attachment. The caller holds the
    /// names, and drops the result afterwards.
    pub fn attach(
        &self,
        cache: &RawCache,
        attachment: Option<Attachment>,
        worth: (u32, MissCost),
    ) -> Option<Codec> {
        let disk = self.0.get()?;
        let Some(attachment) = attachment else {
            // This cache's writes would not reach what an earlier one has left.
            disk.remove_store(&cache.cache_meta.name);
            return None;
        };
        let lower = match disk.attach(attachment, worth) {
            Ok(lower) => cache.cache_meta.lower.get_or_init(|| lower),
            Err(codec) => return codec,
        };
        let note = |generation: &_| {
            lower.note_generation(generation, &cache.owner.partition);
            Ok(())
        };
        cache.writes().with_generation(note).expect("it has been opened");
        None
    }

    /// The caller holds the names.
    pub fn remove_cache(&self, name: &str) {
        if let Some(disk) = self.0.get() {
            disk.remove_store(name);
        }
    }

    pub fn clear(&self) {
        if let Some(disk) = self.0.get() {
            disk.clear();
        }
    }

    pub fn hurry(&self) -> bool {
        self.0.get().is_some_and(TenantHandle::hurry)
    }

    /// Has `in_memory` set the quota too, and leaves the old one if either refuses.
    pub fn set_quota(
        &self,
        quota: (Quota, &Owner),
        in_memory: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        match self.0.get() {
            Some(disk) => disk.set_quota(quota, in_memory),
            None => in_memory(),
        }
    }

    pub fn stats(&self) -> DiskStats {
        self.0.get().map(TenantHandle::stats).unwrap_or_default()
    }
}

/// A type's name as it stays when the type moves to another module.
fn without_paths(name: &str) -> String {
    let words = name.split_inclusive(|it: char| !it.is_alphanumeric() && it != '_' && it != ':');
    words.filter_map(|word| word.rsplit("::").next()).collect()
}
