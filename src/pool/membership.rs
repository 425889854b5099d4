//! What the handles of both kinds of cache consist of, and the methods that they share.

use std::num::NonZeroU32;
use std::sync::{Arc, Weak};

use super::raw::RawCache;
use super::tenant::{Tenant, WeakTenant};
use crate::Error;
use crate::store::Partition;

#[derive(Clone)]
pub struct Core {
    pub raw: Arc<RawCache>,
    /// That of `raw`, to be prefetched while `raw` itself is still on its way.
    pub partition: Arc<Partition>,
    membership: Arc<Membership>,
}

/// Shared by the clones of one handle.
struct Membership {
    tenant: Tenant,
    /// The cache to remove with the last of them.
    owned: Option<Arc<RawCache>>,
}

impl Drop for Membership {
    fn drop(&mut self) {
        if let Some(cache) = &self.owned {
            // The name may belong to a newer cache by now.
            self.tenant.end_cache(&cache.cache_meta.name, Some(cache));
        }
    }
}

impl Core {
    pub fn new(raw: Arc<RawCache>, tenant: &Tenant, remove_on_drop: bool) -> Self {
        let owned = remove_on_drop.then(|| Arc::clone(&raw));
        let membership = Arc::new(Membership { tenant: tenant.clone(), owned });
        Self { partition: Arc::clone(&raw.owner.partition), raw, membership }
    }

    pub fn tenant(&self) -> &Tenant {
        &self.membership.tenant
    }

    pub fn downgrade(&self) -> WeakCore {
        WeakCore {
            raw: Arc::downgrade(&self.raw),
            membership: Arc::downgrade(&self.membership),
            tenant: self.tenant().downgrade(),
        }
    }
}

#[derive(Clone)]
pub struct WeakCore {
    raw: Weak<RawCache>,
    membership: Weak<Membership>,
    tenant: WeakTenant,
}

impl WeakCore {
    pub fn upgrade(&self) -> Option<Core> {
        let raw = self.raw.upgrade().filter(|raw| !raw.is_removed())?;
        Some(match self.membership.upgrade() {
            Some(membership) => {
                Core { partition: Arc::clone(&raw.owner.partition), raw, membership }
            }
            // A cache stays in its tenant without any handle.
            None => Core::new(raw, &self.tenant.upgrade()?, false),
        })
    }
}

pub fn checked_priority(priority: u32) -> Result<u32, Error> {
    let invalid = Error::invalid_setting("`priority`", "at least 1");
    NonZeroU32::new(priority).map(u32::from).ok_or(invalid)
}

/// For a type with a field `core`.
macro_rules! cache_methods {
    () => {
        /// Drops the entries that were stored in this [group](crate::Entry::group), and keeps loads
        /// into it that are under way from being cached. The group can be used again at once.
        ///
        /// The work is proportional to the blocks that held them. Their room is the next to be washed.
        pub fn drop_group(&self, group: u64) {
            self.core.raw.drop_group(group);
        }

        /// Drops all entries, as [`drop_group`](Self::drop_group) does for some.
        pub fn clear(&self) {
            self.core.raw.clear();
        }

        /// The name that it has in its tenant.
        pub fn name(&self) -> &str {
            &self.core.raw.cache_meta.name
        }

        /// The tenant that it belongs to.
        pub fn tenant(&self) -> &$crate::Tenant {
            self.core.tenant()
        }

        /// See [`CacheBuilder::priority`](crate::CacheBuilder::priority).
        pub fn priority(&self) -> u32 {
            self.core.raw.cache_meta.priority.load(std::sync::atomic::Ordering::Relaxed)
        }

        /// Changes the priority, of the entries that it has too.
        ///
        /// # Errors
        ///
        /// [`Error::InvalidSetting`](crate::Error::InvalidSetting) for zero.
        pub fn set_priority(&self, priority: u32) -> Result<(), $crate::Error> {
            let priority = $crate::pool::membership::checked_priority(priority)?;
            self.core.raw.cache_meta.priority.store(priority, std::sync::atomic::Ordering::Relaxed);
            self.core.raw.cache_meta.lower().inspect(|lower| lower.set_priority(priority));
            Ok(())
        }

        /// Its figures at this moment.
        pub fn stats(&self) -> $crate::CacheStats {
            let raw = &self.core.raw;
            $crate::CacheStats::new(
                raw,
                &$crate::washer::TenantReport::new(&raw.washer, &raw.owner.shard),
            )
        }
    };
}
pub(super) use cache_methods;
