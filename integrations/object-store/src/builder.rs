//! A store's settings.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use blockwash::{Error, Restart, Tenant};
use object_store::path::Path;
use object_store::{GetOptions, OBJECT_STORE_COALESCE_DEFAULT, ObjectStore};

use crate::catalog::Catalog;
use crate::object::FORMAT;
use crate::parts::Parts;
use crate::shared::{Policy, Shared};
use crate::{Access, CachingStore};

const PART_SIZES: RangeInclusive<usize> = 256..=64 << 20;

/// The settings of a [`CachingStore`], from [`CachingStore::builder`].
///
/// ```
/// use blockwash_object_store::{Access, CachingStore};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let inner = std::sync::Arc::new(object_store::memory::InMemory::new());
/// let store = CachingStore::builder(&tenant, "tables", inner)
///     .part_size(16 << 10)
///     .policy(|_, _| Access::Cache)
///     .create()?;
/// assert!(tenant.stats().caches().iter().any(|cache| cache.name() == "tables.parts"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct CachingStoreBuilder<'a> {
    tenant: &'a Tenant,
    inner: Arc<dyn ObjectStore>,
    name: String,
    priority: u32,
    policy: Box<Policy>,
    part_size: usize,
    window: usize,
    coalesce_gap: u64,
    read_ahead: usize,
    is_on_disk: bool,
    fills_on_put: bool,
}

impl<'a> CachingStoreBuilder<'a> {
    pub(crate) fn new(tenant: &'a Tenant, name: &str, inner: Arc<dyn ObjectStore>) -> Self {
        Self {
            tenant,
            inner,
            name: name.to_owned(),
            priority: 1,
            policy: Box::new(|_, _| Access::default()),
            part_size: 64 << 10,
            window: 8 << 20,
            coalesce_gap: OBJECT_STORE_COALESCE_DEFAULT,
            read_ahead: 1,
            is_on_disk: false,
            fills_on_put: false,
        }
    }

    /// The [priority](blockwash::CacheBuilder::priority) of its parts. The default is 1. Objects'
    /// metadata has ten times as much.
    pub fn priority(mut self, priority: u32) -> Self {
        self.priority = priority;
        self
    }

    /// Chooses the [`Access`] of each read that does not name one. Without a policy it is
    /// [`Access::Revalidate`].
    ///
    /// `get_ranges` takes no options, so for it the policy sees the default ones.
    pub fn policy(
        mut self,
        policy: impl Fn(&Path, &GetOptions) -> Access + Send + Sync + 'static,
    ) -> Self {
        self.policy = Box::new(policy);
        self
    }

    /// The unit of fetching and caching, 64 KiB by default.
    ///
    /// Larger parts save requests where reads are near each other. Smaller ones keep fewer cold
    /// bytes beside the hot ones where reads are scattered.
    pub fn part_size(mut self, bytes: usize) -> Self {
        self.part_size = bytes;
        self
    }

    /// How much of a large read is requested in one step, and so the longest request that
    /// missing parts are joined into. It is 8 MiB by default, and is rounded down to whole parts,
    /// but at least one.
    pub fn window(mut self, bytes: usize) -> Self {
        self.window = bytes;
        self
    }

    /// Missing parts with at most this many bytes between them are fetched in one request. The
    /// default is object_store's own, 1 MiB.
    pub fn coalesce_gap(mut self, bytes: usize) -> Self {
        self.coalesce_gap = bytes as u64;
        self
    }

    /// How many [windows](Self::window) of a long read are fetched ahead of the one that its consumer
    /// is at. The default is 1. Each is held outside the pool until it is consumed.
    pub fn read_ahead(mut self, windows: usize) -> Self {
        self.read_ahead = windows;
        self
    }

    /// Keeps parts and metadata on the pool's [disk](blockwash::Disk) too, if it has one. A store of the
    /// same name, tenant and part size finds them after a restart or a crash, and asks the wrapped store
    /// about each object before it first uses it.
    pub fn on_disk(mut self) -> Self {
        self.is_on_disk = true;
        self
    }

    /// Caches what puts and multipart uploads write, at the cost of one `HEAD` after each. The
    /// [policy](Self::policy) is asked with the write's extensions, and [`Access::Bypass`] leaves it out.
    pub fn fill_on_put(mut self) -> Self {
        self.fills_on_put = true;
        self
    }

    /// Adds the store's caches to their tenant.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`] for a part size below 256 bytes or above 64 MiB, or an error of
    /// [`CacheBuilder::create`](blockwash::CacheBuilder::create).
    pub fn create(self) -> Result<CachingStore, Error> {
        let Self { tenant, inner, name, priority, policy, part_size, window, coalesce_gap, .. } =
            self;
        if !PART_SIZES.contains(&part_size) {
            return Err(Error::invalid_setting("`part_size`", "from 256 bytes to 64 MiB"));
        }
        let restart = self.is_on_disk.then(|| Restart::immutable(format!("{FORMAT}:{part_size}")));
        Ok(CachingStore::from_shared(Shared {
            inner,
            policy,
            catalog: Catalog::new(tenant, &name, priority, restart.clone())?,
            parts: Parts::new(tenant, &name, priority, part_size as u64, restart)?,
            pool: tenant.pool().clone(),
            doubts: Default::default(),
            watches: Default::default(),
            backoff: Default::default(),
            openings: Default::default(),
            fetches: Default::default(),
            window: (window - window % part_size).max(part_size) as u64,
            coalesce_gap,
            read_ahead: self.read_ahead,
            is_on_disk: self.is_on_disk,
            fills_on_put: self.fills_on_put,
        }))
    }
}

impl fmt::Debug for CachingStoreBuilder<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("CachingStoreBuilder"))
            .field("name", &self.name)
            .field("part_size", &self.part_size)
            .field("window", &self.window)
            .field("coalesce_gap", &self.coalesce_gap)
            .field("read_ahead", &self.read_ahead)
            .field("is_on_disk", &self.is_on_disk)
            .field("fills_on_put", &self.fills_on_put)
            .finish_non_exhaustive()
    }
}
