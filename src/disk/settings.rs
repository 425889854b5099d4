//! What a user says of the disk, and of each cache that uses it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::device::{Device, Folder};
use super::item::Keeping;
use crate::Error;

const SIZES: std::ops::RangeInclusive<u64> = 4 << 20..=64 << 40;
const LONGEST_READ_TIMEOUT: Duration = Duration::from_secs(3600);

type Opener = dyn Fn(&Path, u64) -> Result<Arc<dyn Device>, Error> + Send + Sync;

/// A folder on a local disk, for [`PoolBuilder::disk`](crate::PoolBuilder::disk).
///
/// ```
/// use blockwash::{Disk, Pool};
///
/// let folder = tempfile::tempdir()?;
/// let disk = Disk::new(folder.path(), 64 << 20).write_budget(20 << 20);
/// let pool = Pool::builder(8 << 20).disk(disk).build()?;
/// assert_eq!(pool.recovery().unwrap().entries(), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Disk {
    pub(super) path: PathBuf,
    pub(super) size: usize,
    pub(super) write_budget: Option<usize>,
    pub(super) read_timeout: Duration,
    opener: Arc<Opener>,
}

/// A disk whose files are those that `opener` gives.
pub fn disk_on(path: PathBuf, size: usize, opener: Arc<Opener>) -> Disk {
    Disk { path, size, write_budget: None, read_timeout: Duration::from_secs(1), opener }
}

impl Disk {
    /// Two files of `size` bytes in all, from 4 MiB to 64 TiB. The folder is made if need be, and is for
    /// one pool and nothing else.
    pub fn new(path: impl Into<PathBuf>, size: usize) -> Self {
        disk_on(path.into(), size, Arc::new(|path, size| Ok(Arc::new(Folder::open(path, size)?))))
    }

    /// The most bytes to write in a second, on average. Tenants that want more share it by their weights.
    /// By default there is no limit, and [`Pool::close`](crate::Pool::close) has none in any case.
    pub fn write_budget(self, bytes_per_second: usize) -> Self {
        Self { write_budget: Some(bytes_per_second), ..self }
    }

    /// How long a load waits for the disk before it counts as a miss. The default is a second.
    pub fn read_timeout(self, limit: Duration) -> Self {
        Self { read_timeout: limit, ..self }
    }

    pub(super) fn open(&self) -> Result<Arc<dyn Device>, Error> {
        if !SIZES.contains(&(self.size as u64)) {
            Err(Error::invalid_setting("a disk's size", "from 4 MiB to 64 TiB"))
        } else if self.write_budget == Some(0) {
            Err(Error::invalid_setting("`write_budget`", "at least 1"))
        } else if self.read_timeout.is_zero() || self.read_timeout > LONGEST_READ_TIMEOUT {
            Err(Error::invalid_setting("`read_timeout`", "above zero, and at most an hour"))
        } else if self.path.as_os_str().is_empty() {
            Err(Error::invalid_setting("a disk's path", "that of a folder"))
        } else {
            (self.opener)(&self.path, self.size as u64)
        }
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Disk"))
            .field("path", &self.path)
            .field("size", &self.size)
            .field("write_budget", &self.write_budget)
            .field("read_timeout", &self.read_timeout)
            .finish_non_exhaustive()
    }
}

/// What becomes of a cache's entries on disk when its pool ends, for
/// [`CacheBuilder::on_disk`](crate::CacheBuilder::on_disk).
///
/// They are found again by the tenant's name and the cache's. The version, the names of the key and value
/// types, and the times to live and to idle have to be the same, or the cache starts empty.
///
/// ```
/// use blockwash::Restart;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let blocks = tenant.cache_builder::<u64, [u8]>("blocks").on_disk(Restart::immutable("v1")).create()?;
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Restart {
    pub(super) keeping: Keeping,
    pub(super) version: Box<str>,
}

impl Restart {
    /// The cache always starts empty.
    pub fn cold() -> Self {
        Self { keeping: Keeping::Never, version: "".into() }
    }

    /// It is warm after [`Pool::close`](crate::Pool::close), and empty after a crash or a plain drop.
    /// Give another `version` if its source may have changed meanwhile.
    pub fn after_close(version: impl Into<String>) -> Self {
        Self { keeping: Keeping::AfterClose, version: version.into().into() }
    }

    /// It is warm after a crash too. That is only for keys that never change their value: one that was
    /// removed, overwritten or dropped with its group just before a crash can be back afterwards.
    pub fn immutable(version: impl Into<String>) -> Self {
        Self { keeping: Keeping::Always, version: version.into().into() }
    }
}
