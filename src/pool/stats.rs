//! Snapshots of what a pool holds and has done.
//!
//! A snapshot does not stop the pool, so under load its figures are from slightly different moments.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Pool;
use super::curve::MissCurve;
use super::raw::RawCache;
use super::tenant::TenantState;
use super::usage::{Uncompared, Usage};
use crate::budget::Quota;
use crate::store::DiskStats;
use crate::washer::{PoolReport, TenantReport, Washer, Work};

/// Defines methods that each return a field of the same name.
macro_rules! figures {
    (in $part:ident.$inner:ident; $($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        $($(#[$doc])* pub fn $name(&self) -> $type { self.$part.$inner.$name })*
    };
    (in $part:ident; $($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        $($(#[$doc])* pub fn $name(&self) -> $type { self.$part.$name })*
    };
    ($($(#[$doc:meta])* $name:ident: $type:ty,)*) => {
        $($(#[$doc])* pub fn $name(&self) -> $type { self.$name })*
    };
}

macro_rules! usage_figures {
    () => {
        figures! {
            in usage;
            /// Entries held. Expired ones count until they are washed; dropped ones do not.
            entries: usize,
            /// Its figures on disk. A hit there is among the [`misses`](Self::misses), and not among the loads.
            disk: DiskStats,
        }
        figures! {
            in usage.counts;
            /// Lookups that found a value.
            hits: u64,
            /// Lookups that found none.
            misses: u64,
            /// Values stored, by inserts and by loads.
            inserts: u64,
            /// Values that could not be stored.
            refusals: u64,
            /// Loads that have ended, well or not. Those that were cancelled do not count.
            loads: u64,
            /// Those among them that failed or panicked.
            failed_loads: u64,
            /// How often a caller had another's load to wait for.
            waits: u64,
            /// Entries washed out to make room. Those that had expired are not among them.
            evictions: u64,
            /// Entries that had expired when they were washed, replaced or removed.
            expiries: u64,
            /// Bytes that the washer copied out of blocks to keep them.
            rescued_bytes: u64,
            /// Calls of an eviction listener that panicked.
            listener_panics: u64,
        }

        /// The time that all [`loads`](Self::loads) took, each from its miss until its value was stored
        /// or it failed. Those who waited for them add nothing.
        pub fn load_time(&self) -> Duration {
            self.usage.counts.load_time.0
        }

        /// The sum of the ages of all [`evictions`](Self::evictions). An age counts from when the entry's block was
        /// opened, which is a little before it was stored or last rescued.
        pub fn total_eviction_age(&self) -> Duration {
            self.usage.counts.total_eviction_age.0
        }

        /// Hits as a share of all lookups, or zero if there were none.
        pub fn hit_ratio(&self) -> f64 {
            self.hits() as f64 / (self.hits() as f64 + self.misses() as f64).max(1.0)
        }
    };
}

/// One cache's figures. Counts run from when it was made.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.cache("pages")?;
/// pages.insert(b"page 7", b"rows")?;
/// assert!(pages.get(b"page 7").is_some() && pages.get(b"page 8").is_none());
/// assert_eq!((pages.stats().entries(), pages.stats().hit_ratio()), (1, 0.5));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct CacheStats {
    name: String,
    priority: u32,
    #[cfg_attr(feature = "serde", serde(flatten))]
    pub(super) usage: Usage,
    #[cfg(feature = "metrics")]
    #[cfg_attr(feature = "serde", serde(skip))]
    pub(super) serial: Uncompared<u64>,
}

impl CacheStats {
    pub(super) fn new(cache: &RawCache, tenant: &TenantReport) -> Self {
        Self {
            name: cache.cache_meta.name.to_string(),
            priority: cache.cache_meta.priority.load(Relaxed),
            usage: Usage { pinned_bytes: tenant.pinned_by(&cache.cache_meta), ..cache.usage() },
            #[cfg(feature = "metrics")]
            serial: Uncompared(cache.serial),
        }
    }

    /// The cache's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    figures! {
        /// Its priority.
        priority: u32,
    }
    figures! {
        in usage;
        /// The bytes of its entries: keys, values, headers and padding, or the weights of objects.
        bytes: usize,
        /// The bytes of the pinned blocks that it has written to. Its siblings may count them too.
        pinned_bytes: usize,
    }
    usage_figures!();
}

/// One tenant's figures. Counts are sums over its caches, removed ones included.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.cache("pages")?;
/// let leaked = pages.entry(b"page 7").insert_and_get(b"rows")?.to_handle();
/// assert!(tenant.stats().pinned_bytes() > 0);
/// drop(leaked);
/// assert_eq!(tenant.stats().pinned_bytes(), 0);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct TenantStats {
    name: String,
    quota: Quota,
    #[cfg_attr(feature = "serde", serde(flatten))]
    pub(super) usage: Usage,
    charged_bytes: usize,
    outside_bytes: usize,
    room_wait_time: Uncompared<Duration>,
    miss_curve: Option<MissCurve>,
    caches: Vec<CacheStats>,
    #[cfg(feature = "metrics")]
    #[cfg_attr(feature = "serde", serde(skip))]
    pub(super) serial: Uncompared<u64>,
}

impl TenantStats {
    pub(super) fn new(tenant: &TenantState, washer: &Washer) -> Self {
        let (report, (raw_caches, departed)) =
            (TenantReport::new(washer, &tenant.owner.shard), tenant.caches());
        let caches: Vec<_> =
            raw_caches.iter().map(|cache| CacheStats::new(cache, &report)).collect();
        let sum = caches.iter().fold(departed, |sum, cache| sum.plus(cache.usage));
        let sum = Usage { disk: tenant.disk.stats(), ..sum };
        Self {
            name: tenant.name.to_string(),
            quota: report.quota,
            usage: Usage { bytes: report.bytes, pinned_bytes: report.pinned_bytes, ..sum },
            charged_bytes: report.charged_bytes,
            outside_bytes: report.outside_bytes,
            room_wait_time: Uncompared(report.room_wait),
            miss_curve: MissCurve::new(
                raw_caches.iter().map(|it| &**it).zip(caches.iter().map(|it| it.usage)),
            ),
            caches,
            #[cfg(feature = "metrics")]
            serial: Uncompared(tenant.owner.shard.id),
        }
    }

    /// The tenant's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its caches, in the order of their names.
    pub fn caches(&self) -> &[CacheStats] {
        &self.caches
    }

    figures! {
        /// Its minimum and maximum.
        quota: Quota,
        /// The sum of its [`Charge`](crate::Charge)s.
        charged_bytes: usize,
        /// What it holds outside the budget, and so outside [`bytes`](Self::bytes): heap copies past its
        /// [pin limit](crate::Tenant::pin_limit), values that found no room, and the handles, pins and
        /// charges that were in the way of another tenant's minimum.
        outside_bytes: usize,
        /// What it would have missed with less memory or more. `None` before its first lookup, and
        /// until the pool has stored enough to have sampled any keys.
        miss_curve: Option<MissCurve>,
    }

    /// The time that its writes and charges took from finding no room ready until they had some or were
    /// refused, whether they washed meanwhile or waited.
    pub fn room_wait_time(&self) -> Duration {
        self.room_wait_time.0
    }

    figures! {
        in usage;
        /// All that counts against its quota: whole blocks, objects, its part of the index and of the
        /// history, its bookkeeping, and charges.
        bytes: usize,
        /// The bytes of its blocks that cannot be freed, because a value in them is held. If this
        /// never falls, a handle has been leaked.
        pinned_bytes: usize,
    }
    usage_figures!();
}

/// What washing has cost so far, on all threads.
///
/// ```
/// let pool = blockwash::Pool::new(64 << 20)?;
/// assert_eq!(pool.stats().washer().blocks_freed(), 0);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize), serde(transparent))]
pub struct WasherStats {
    work: Work,
}

impl WasherStats {
    figures! {
        in work;
        /// Blocks gone through. Those that were only searched for expired entries stayed.
        blocks_washed: u64,
        /// Those among them that a caller washed because no room was ready.
        blocks_washed_by_writers: u64,
        /// Blocks freed.
        blocks_freed: u64,
        /// The bytes of those.
        freed_bytes: u64,
        /// Entries looked at.
        entries_examined: u64,
        /// Bytes copied out of blocks to keep them.
        rescued_bytes: u64,
    }
}

/// A pool's figures, with those of its tenants and caches. It prints as a table.
///
/// ```
/// use blockwash::{Pool, Quota};
///
/// let pool = Pool::new(64 << 20)?;
/// pool.add_tenant("acme", Quota::new(0, 64 << 20))?.cache("pages")?.insert(b"page 7", b"rows")?;
/// let stats = pool.stats();
/// assert!(stats.bytes() <= stats.budget());
/// assert_eq!(stats.tenants()[0].caches()[0].entries(), 1);
/// println!("{stats}");
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct PoolStats {
    budget: usize,
    bytes: usize,
    index_bytes: usize,
    washer: WasherStats,
    disk_size: Option<usize>,
    disk: DiskStats,
    tenants: Vec<TenantStats>,
    #[cfg(feature = "metrics")]
    #[cfg_attr(feature = "serde", serde(skip))]
    exports: Uncompared<std::sync::Arc<super::export::Exports>>,
}

impl PoolStats {
    pub(super) fn new(pool: &Pool) -> Self {
        let (tenants, washer) = (pool.tenants(), pool.washer());
        let (report, (disk_size, disk)) = (PoolReport::new(washer), pool.0.disk.stats().unzip());
        Self {
            budget: report.budget,
            bytes: report.bytes,
            index_bytes: report.index_bytes,
            washer: WasherStats { work: report.work },
            disk_size,
            disk: disk.unwrap_or_default(),
            tenants: tenants.iter().map(|tenant| TenantStats::new(tenant, washer)).collect(),
            #[cfg(feature = "metrics")]
            exports: Uncompared(std::sync::Arc::clone(&pool.0.exports)),
        }
    }

    /// Its tenants, in the order of their names.
    pub fn tenants(&self) -> &[TenantStats] {
        &self.tenants
    }

    figures! {
        /// The budget.
        budget: usize,
        /// All that counts against the budget, freed blocks that are kept for reuse included.
        bytes: usize,
        /// The part of [`bytes`](Self::bytes) that is the index.
        index_bytes: usize,
        /// The washer's work.
        washer: WasherStats,
        /// The size of its disk, if it has one.
        disk_size: Option<usize>,
        /// The sums over the tenants that its disk has, whether or not they have been added since a restart.
        disk: DiskStats,
    }

    /// Sets gauges and counters in the current `metrics` recorder. Call it before each scrape.
    ///
    /// The series are `blockwash_pool_*`, `blockwash_washer_*`, `blockwash_tenant_*` and
    /// `blockwash_cache_*`, named after the snapshot's methods, with `_total` after counters. They
    /// are labelled `pool` with the name given here, and `tenant` and `cache` where those apply.
    /// A pool with a disk has the methods of [`DiskStats`] too, after `disk_`. The recorder's counters are whole numbers, so
    /// the times are `load_microseconds_total`, `room_wait_microseconds_total` and `eviction_age_seconds_total`.
    ///
    /// The gauges of a tenant or cache that has been removed are set to zero. If its name is used
    /// again, the counters go on from where they were.
    ///
    /// ```
    /// # let pool = blockwash::Pool::new(64 << 20)?;
    /// pool.stats().export("main");
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    #[cfg(feature = "metrics")]
    pub fn export(&self, pool: &str) {
        self.exports.0.export(self, pool);
    }
}

impl std::fmt::Display for PoolStats {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        super::table::write(self, formatter)
    }
}
