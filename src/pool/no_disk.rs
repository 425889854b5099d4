//! What `disk.rs` comes to without the feature.

use std::convert::Infallible;

use super::builder::Settings;
use super::raw::RawCache;
use super::tenant::TenantState;
use crate::Error;
use crate::budget::Quota;
use crate::policy::MissCost;
use crate::store::DiskStats;
use crate::sync::MutexGuard;
use crate::washer::Owner;

pub type Names<'a> = Option<MutexGuard<'a, ()>>;

pub struct PoolDisk;

impl PoolDisk {
    pub fn lock_names(&self) -> Names<'_> {
        None
    }

    pub fn add_tenant(
        &self,
        _: &TenantState,
        _: impl FnOnce() -> bool,
    ) -> Result<Names<'_>, Error> {
        Ok(None)
    }

    pub fn remove_tenant(&self, _: &str) -> Names<'_> {
        None
    }

    pub fn clear(&self) {}

    pub fn meet_limits(&self) {}

    pub fn wash(&self) {}

    pub fn stats(&self) -> Option<(usize, DiskStats)> {
        None
    }
}

#[derive(Default)]
pub struct TenantDisk(());

impl TenantDisk {
    pub fn attachment(&self, _: &str, _: &mut Settings) -> Result<Option<Infallible>, Error> {
        Ok(None)
    }

    pub fn attach(
        &self,
        _: &RawCache,
        _: Option<Infallible>,
        _: (u32, MissCost),
    ) -> Option<Infallible> {
        None
    }

    pub fn remove_cache(&self, _: &str) {}

    pub fn clear(&self) {}

    pub fn set_quota(
        &self,
        _: (Quota, &Owner),
        in_memory: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        in_memory()
    }

    pub fn stats(&self) -> DiskStats {
        DiskStats::default()
    }
}
