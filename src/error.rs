//! What can go wrong.

use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

/// Why a pool, tenant or cache refused a call. All sizes are in bytes.
///
/// ```
/// use blockwash::{Error, Pool, Quota};
///
/// let pool = Pool::new(64 << 20)?;
/// let refused = pool.add_tenant("acme", Quota::new(128 << 20, 256 << 20));
/// assert!(matches!(refused, Err(Error::MinimumsExceedBudget { .. })));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The budget is below [`Pool::MIN_BUDGET`](crate::Pool::MIN_BUDGET).
    #[error("a budget of {budget} bytes is too small: a pool needs at least {least}")]
    #[non_exhaustive]
    BudgetTooSmall {
        /// The budget asked for.
        budget: usize,
        /// The smallest that works.
        least: usize,
    },

    /// The budget is above [`Pool::MAX_BUDGET`](crate::Pool::MAX_BUDGET).
    #[error("a budget of {budget} bytes is too large: a pool manages at most {most}")]
    #[non_exhaustive]
    BudgetTooLarge {
        /// The budget asked for.
        budget: usize,
        /// The largest that works.
        most: usize,
    },

    /// A tenant's minimum is above its maximum, or a cache's floor is above its cap.
    #[error("a minimum or floor of {min} bytes is above its maximum or cap of {max}")]
    #[non_exhaustive]
    MinimumAboveMaximum {
        /// The minimum or floor.
        min: usize,
        /// The maximum or cap.
        max: usize,
    },

    /// A tenant's maximum other than zero, or a cache's cap, is below
    /// [`Quota::SMALLEST_MAX`](crate::Quota::SMALLEST_MAX).
    #[error("a maximum or cap of {max} bytes is too small: it has to be at least {least}")]
    #[non_exhaustive]
    MaximumTooSmall {
        /// The maximum or cap.
        max: usize,
        /// The smallest that works.
        least: usize,
    },

    /// The pool could not honour all tenants' minimums.
    #[error("the tenants' minimums add up to {minimums} bytes, more than the budget of {budget}")]
    #[non_exhaustive]
    MinimumsExceedBudget {
        /// Their sum, had the call succeeded.
        minimums: usize,
        /// The pool's budget.
        budget: usize,
    },

    /// A tenant could not honour all its caches' floors.
    #[error(
        "the caches' floors add up to {floors} bytes, more than their tenant's maximum of {max}"
    )]
    #[non_exhaustive]
    FloorsExceedMaximum {
        /// Their sum, had the call succeeded.
        floors: usize,
        /// The tenant's maximum.
        max: usize,
    },

    /// A setting has a value that makes no sense.
    #[error("{setting} has to be {expected}")]
    #[non_exhaustive]
    InvalidSetting {
        /// Which setting, by the name of the method that sets it.
        setting: &'static str,
        /// The values that it takes.
        expected: &'static str,
    },

    /// The pool has a tenant of this name.
    #[error("there is already a tenant named {name:?}")]
    #[non_exhaustive]
    DuplicateTenant {
        /// The name.
        name: String,
    },

    /// The tenant has a cache of this name.
    #[error("there is already a cache named {name:?}")]
    #[non_exhaustive]
    DuplicateCache {
        /// The name.
        name: String,
    },

    /// The cache exists with other key or value types.
    #[error("the cache {name:?} holds {existing}, not {requested}")]
    #[non_exhaustive]
    TypeMismatch {
        /// The cache's name.
        name: String,
        /// The key and value types that it was made with.
        existing: String,
        /// The ones asked for.
        requested: String,
    },

    /// The bytes written to a reservation are not a value of the cache's type.
    #[error("these {len} bytes are not a valid {value_type}")]
    #[non_exhaustive]
    InvalidValue {
        /// How many bytes there were.
        len: usize,
        /// The cache's value type.
        value_type: &'static str,
    },

    /// The tenant or the cache has been removed.
    #[error("the tenant or cache has been removed")]
    Removed,

    /// An entry or a charge would not fit even if nothing else were cached.
    #[error("{size} bytes can never fit: the limit here is {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// What it would take.
        size: usize,
        /// The tightest of the entry size limit, the cap, the maximum and the budget.
        limit: usize,
    },

    /// Nothing more could be washed. The same call may succeed later.
    #[error(
        "no room for {size} bytes: what is left is pinned, charged or within other tenants' minimums"
    )]
    #[non_exhaustive]
    NoRoom {
        /// The room that was needed.
        size: usize,
    },

    /// The operating system refused memory, a thread or the fence that freeing needs, or
    /// the pool has run out of ids.
    #[error("could not {action}")]
    #[non_exhaustive]
    System {
        /// What was tried.
        action: &'static str,
        /// The system's answer.
        #[source]
        cause: Arc<io::Error>,
    },
    /// The pool could not honour all tenants' minimums on disk.
    #[error("the tenants' disk minimums add up to {minimums} bytes, more than the disk's {size}")]
    #[non_exhaustive]
    DiskMinimumsExceedSize {
        /// Their sum, had the call succeeded.
        minimums: usize,
        /// The disk's size.
        size: usize,
    },
    /// Another pool has the disk's folder open.
    #[error("the folder {path:?} is in use by another pool")]
    #[non_exhaustive]
    FolderInUse {
        /// The folder.
        path: PathBuf,
    },
    /// The disk's folder holds something that no pool has put there.
    #[error("{path:?} is not one of the pool's files: the disk needs a folder of its own")]
    #[non_exhaustive]
    ForeignFile {
        /// What was found.
        path: PathBuf,
    },
    /// The file system has less room than the disk's size.
    #[error("the folder {path:?} has room for {available} bytes, and the disk needs {size}")]
    #[non_exhaustive]
    NotEnoughSpace {
        /// The folder.
        path: PathBuf,
        /// The disk's size.
        size: u64,
        /// The free space, and what the files have already.
        available: u64,
    },
    /// The disk's files were written by a later release.
    #[error("the files in {path:?} have format {version}, and this release reads up to {known}")]
    #[non_exhaustive]
    NewerFormat {
        /// The folder.
        path: PathBuf,
        /// The files' version.
        version: u32,
        /// The newest that this release knows.
        known: u32,
    },
    /// The file system refused to open or to close the disk.
    #[error("could not {action} {path:?}")]
    #[non_exhaustive]
    Disk {
        /// What was tried.
        action: &'static str,
        /// The folder.
        path: PathBuf,
        /// The system's answer.
        #[source]
        cause: Arc<io::Error>,
    },
}

impl Error {
    /// An [`InvalidSetting`](Self::InvalidSetting), for a cache that is built on this crate and
    /// has settings of its own.
    ///
    /// ```
    /// let error = blockwash::Error::invalid_setting("`fanout`", "at least 2");
    /// assert_eq!(error.to_string(), "`fanout` has to be at least 2");
    /// ```
    pub const fn invalid_setting(setting: &'static str, expected: &'static str) -> Self {
        Self::InvalidSetting { setting, expected }
    }

    #[cfg(feature = "disk")]
    pub(crate) fn disk(action: &'static str, path: &std::path::Path, cause: io::Error) -> Self {
        Self::Disk { action, path: path.into(), cause: Arc::new(cause) }
    }

    pub(crate) fn fence(cause: Arc<io::Error>) -> Self {
        Self::System { action: "free any block, because membarrier was refused", cause }
    }

    pub(crate) fn mapping(cause: io::Error) -> Self {
        Self::System { action: "map memory", cause: Arc::new(cause) }
    }
}

/// Why a call that loads missing values has none to return. A full cache is never the reason.
///
/// ```
/// use blockwash::{LoadError, Pool, Quota};
///
/// let pool = Pool::new(64 << 20)?;
/// let pages = pool.add_tenant("acme", Quota::new(0, 64 << 20))?.cache("pages")?;
/// let failed = pages.get_or_load(b"page 7", || Err::<Vec<u8>, _>("disk on fire"));
/// assert_eq!(failed.unwrap_err(), LoadError::Loader("disk on fire"));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError<E> {
    /// This call's own loader failed. Nobody gets another caller's error.
    #[error("the loader failed")]
    Loader(#[source] E),

    /// A loader asked for the key that it is loading, which would wait for ever.
    #[error("a loader asked for the key that it is loading")]
    Recursive,

    /// Another caller's load took longer than this one was willing to wait.
    #[error("gave up waiting for another caller's load")]
    TimedOut,

    /// The loader produced bytes that are not a value of the cache's type.
    #[error("the loaded bytes are not a value of the cache's type")]
    InvalidValue,

    /// Neither the pool nor the heap has room for a value of the length to be filled.
    #[error("no memory for a value of that length")]
    OutOfMemory,
}

impl<E> LoadError<E> {
    /// The loader's own error, or else this one converted to its type. That lets `?` work with
    /// `anyhow::Error`, `Box<dyn Error>`, `io::Error`, and any other type that has the conversion.
    ///
    /// ```
    /// use blockwash::LoadError;
    ///
    /// fn read_port() -> anyhow::Result<u16> {
    ///     Ok("5432".parse()?)
    /// }
    ///
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let ports = tenant.typed_cache::<str, u16>("ports")?;
    /// let port = ports.get_or_load("primary", read_port).map_err(LoadError::flatten)?;
    /// assert_eq!(port, 5432);
    /// # anyhow::Ok(())
    /// ```
    pub fn flatten(self) -> E
    where
        E: From<LoadError<Infallible>>,
    {
        E::from(match self {
            Self::Loader(error) => return error,
            Self::Recursive => LoadError::Recursive,
            Self::TimedOut => LoadError::TimedOut,
            Self::InvalidValue => LoadError::InvalidValue,
            Self::OutOfMemory => LoadError::OutOfMemory,
        })
    }
}

impl From<LoadError<Infallible>> for io::Error {
    fn from(error: LoadError<Infallible>) -> Self {
        let kind = match error {
            LoadError::Recursive => io::ErrorKind::Deadlock,
            LoadError::TimedOut => io::ErrorKind::TimedOut,
            LoadError::InvalidValue => io::ErrorKind::InvalidData,
            LoadError::OutOfMemory => io::ErrorKind::OutOfMemory,
        };
        Self::new(kind, error)
    }
}
