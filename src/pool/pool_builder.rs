//! The settings of a new pool.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use dashmap::DashMap;

use super::disk::PoolDisk;
use super::flight::Flights;
use super::{Pool, Shared, container};
use crate::budget::checked_budget;
#[cfg(feature = "disk")]
use crate::disk::{Disk, OwnedTier};
use crate::washer::{Threads, Washer};
use crate::{Clock, Error};

/// Makes a pool with settings, from [`Pool::builder`].
///
/// ```
/// use blockwash::{ManualClock, Pool};
///
/// let pool = Pool::builder(64 << 20).background_washer(false).clock(ManualClock::new()).build()?;
/// assert_eq!(pool.budget(), 64 << 20);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct PoolBuilder {
    budget: usize,
    background_washer: bool,
    clock: Option<Box<dyn Clock>>,
    container: container::Settings,
    #[cfg(feature = "disk")]
    disk: Option<Disk>,
}

impl PoolBuilder {
    pub(super) fn new(budget: usize) -> Self {
        Self {
            budget,
            background_washer: true,
            clock: None,
            container: Default::default(),
            #[cfg(feature = "disk")]
            disk: None,
        }
    }

    /// Whether a thread keeps room ready. The default is true.
    ///
    /// Without it writers do all the washing, and the same calls from one thread always leave the
    /// same entries cached, as long as no listener or destructor takes ten milliseconds. A thread is
    /// still started if one tenant's writer evicts another's entries that have either.
    pub fn background_washer(mut self, enabled: bool) -> Self {
        self.background_washer = enabled;
        self
    }

    /// The clock that times to live go by.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Box::new(clock));
        self
    }

    /// Makes the budget `percent` of the container's memory limit, or of the machine's memory if
    /// there is no limit. The budget given to [`Pool::builder`] becomes a
    /// ceiling.
    ///
    /// The budget is lowered at once when a full pool would take usage above 90% of the limit, and
    /// is raised slowly while there is room below 85%. It is never below the sum of the tenants'
    /// minimums or [`Pool::MIN_BUDGET`].
    ///
    /// The limit and the usage are read in [`build`](Self::build), by the background thread every
    /// second, and by [`Pool::wash`], which a pool without that thread has to
    /// call. While they cannot be read the budget stays as it is. On systems other than Linux that
    /// is the ceiling, so choose one that would do as a fixed budget.
    ///
    /// `build` fails with [`Error::InvalidSetting`] unless `percent` is from 1 to 100.
    ///
    /// ```
    /// use blockwash::Pool;
    ///
    /// // Half of the container's memory, and at most 8 GiB.
    /// let pool = Pool::builder(8 << 30).follow_container(50).build()?;
    /// assert!((Pool::MIN_BUDGET..=8 << 30).contains(&pool.budget()));
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn follow_container(mut self, percent: u8) -> Self {
        self.container.percent = Some(percent);
        self
    }

    /// The folder under which [`follow_container`](Self::follow_container) looks for `proc` and
    /// for the cgroup mounts. The default is `/`. With another, a test can play the kernel.
    ///
    /// ```
    /// use std::fs;
    ///
    /// let root = tempfile::tempdir()?;
    /// fs::create_dir(root.path().join("proc"))?;
    /// fs::write(root.path().join("proc/meminfo"), "MemTotal: 1048576 kB\nMemAvailable: 900000 kB")?;
    ///
    /// let builder = blockwash::Pool::builder(1 << 30).follow_container(25);
    /// assert_eq!(builder.container_root(root.path()).build()?.budget(), 256 << 20);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn container_root(mut self, root: impl Into<PathBuf>) -> Self {
        self.container.root = Some(root.into());
        self
    }

    /// Gives the pool a tier on disk, for the caches that are made [`on_disk`](crate::CacheBuilder::on_disk).
    ///
    /// `build` then reads what an earlier pool has left there. It changes nothing in the folder if it fails with
    /// [`Error::FolderInUse`], [`Error::ForeignFile`], [`Error::NotEnoughSpace`] or [`Error::NewerFormat`], or
    /// with [`Error::Disk`] for want of permission.
    #[cfg(feature = "disk")]
    pub fn disk(mut self, disk: Disk) -> Self {
        self.disk = Some(disk);
        self
    }

    /// Makes the pool.
    ///
    /// # Errors
    ///
    /// [`Error::BudgetTooSmall`], [`Error::BudgetTooLarge`], [`Error::InvalidSetting`], or
    /// [`Error::System`] if address space or the thread is refused.
    pub fn build(self) -> Result<Pool, Error> {
        let budget = checked_budget(self.budget)?;
        let washer = Washer::new(budget, self.clock, self.background_washer);
        let washer = washer.map_err(Error::mapping)?;
        let follower = self.container.start(&washer)?;
        Ok(Pool(Arc::new(Shared {
            _threads: Threads::start(&washer, follower.clone().map(|it| it.timer()))?,
            #[cfg(feature = "disk")]
            disk: PoolDisk(self.disk.map(|disk| OwnedTier::open(&disk, &washer)).transpose()?),
            #[cfg(not(feature = "disk"))]
            disk: PoolDisk,
            washer,
            follower,
            flights: Arc::new(Flights::new()),
            tenants: DashMap::default(),
            #[cfg(feature = "metrics")]
            exports: Arc::default(),
        })))
    }
}

impl fmt::Debug for PoolBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("PoolBuilder"))
            .field("budget", &self.budget)
            .field("background_washer", &self.background_washer)
            .field("container", &self.container)
            .finish_non_exhaustive()
    }
}
