//! A pool's calls on its disk, and keeping the names of tenants and caches the same in both.

use std::sync::Arc;
use std::time::Duration;

use super::Pool;
use super::builder::Settings;
use super::raw::RawCache;
use super::tenant::TenantState;
use crate::Error;
use crate::budget::Quota;
use crate::disk::{Attachment, Codec, Recovery};
use crate::policy::MissCost;
use crate::sync::MutexGuard;

/// Keeps every other tenant and cache from taking or giving up a name.
pub(super) type Names<'a> = Option<MutexGuard<'a, ()>>;

impl Pool {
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
    pub fn close(&self, limit: Duration) -> Result<(), Error> {
        self.0.disk.as_ref().map_or(Ok(()), |disk| disk.close(limit))
    }

    /// What it has kept of an earlier pool's disk, and why not the rest. `None` without a disk.
    pub fn recovery(&self) -> Option<Recovery> {
        self.0.disk.as_ref().map(|disk| disk.recovery())
    }

    pub(super) fn lock_names(&self) -> Names<'_> {
        self.0.disk.as_ref()?.lock_names()
    }

    /// Unless its name is taken.
    pub(super) fn add_tenant_to_disk(&self, state: &TenantState) -> Result<Names<'_>, Error> {
        let names = self.lock_names();
        if let Some(disk) = self
            .0
            .disk
            .as_ref()
            .filter(|_| names.is_some() && !self.0.tenants.contains_key(&state.name))
        {
            let _ = state.disk.set(disk.add_tenant(&state.name, &state.owner)?);
        }
        Ok(names)
    }

    pub(super) fn remove_tenant_from_disk(&self, name: &str) -> Names<'_> {
        let names = self.lock_names()?;
        self.0.disk.iter().for_each(|disk| disk.remove_tenant(name));
        Some(names)
    }
}

impl TenantState {
    /// Takes what the disk needs out of a new cache's settings.
    pub(super) fn attachment(&self, settings: &mut Settings) -> Result<Option<Attachment>, Error> {
        let types = without_paths(&settings.types.to_string());
        let attach = |on_disk| {
            Attachment::new([&self.name, &settings.name], (&types, settings.lifetime), on_disk)
        };
        settings.on_disk.take().filter(|_| self.disk.get().is_some()).map(attach).transpose()
    }

    /// For a cache that nobody can use yet. The caller holds the names, and drops the result afterwards.
    pub(super) fn attach(
        &self,
        cache: &Arc<RawCache>,
        attachment: Option<Attachment>,
        worth: (u32, MissCost),
    ) -> Option<Codec> {
        let disk = self.disk.get()?;
        let Some(attachment) = attachment else {
            // This cache's writes would not reach what an earlier one has left.
            disk.remove_store(&cache.cache_meta.name);
            return None;
        };
        let lower = match disk.attach(attachment, worth) {
            Ok(lower) => cache.cache_meta.lower.get_or_init(|| lower),
            Err(codec) => return codec,
        };
        let note =
            |generation: &_| (lower.note_generation(generation, &cache.owner.partition), Ok(())).1;
        cache.writes().with_generation(note).expect("it has been opened");
        None
    }

    /// Has `in_memory` set the quota too, and leaves the old one if either refuses.
    pub(super) fn set_quota_on_disk(
        &self,
        quota: Quota,
        in_memory: impl FnOnce() -> Result<(), Error>,
    ) -> Result<(), Error> {
        let Some(disk) = self.disk.get() else { return in_memory() };
        disk.set_quota((quota, &self.owner), in_memory)
    }
}

/// A type's name as it stays when the type moves to another module.
fn without_paths(name: &str) -> String {
    let words = name.split_inclusive(|it: char| !it.is_alphanumeric() && it != '_' && it != ':');
    words.filter_map(|word| word.rsplit("::").next()).collect()
}
