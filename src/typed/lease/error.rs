//! What can go wrong, and why a read has to go to storage.

use std::time::Duration;

/// An error of the caller's own.
pub type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Why a table could not be loaded, or a lease not be had or used. None of these makes a read
/// wrong, and the same call may succeed later.
///
/// ```
/// use blockwash::lease::{Error, Row};
///
/// assert!(matches!(Row::from_bytes(b"something else"), Err(Error::InvalidRow)));
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The [`Store`](super::Store) failed.
    #[error("the metadata store failed")]
    Store(#[source] Cause),

    /// These bytes did not come from [`Row::to_bytes`](super::Row::to_bytes).
    #[error("these bytes are not a lease's metadata row")]
    InvalidRow,

    /// The scan of storage failed.
    #[error("the table could not be read from storage")]
    Storage(#[source] Cause),

    /// The scan returned a key twice, out of order, or before the one that it was to start from.
    #[error("storage did not return the table's keys in ascending order from the one asked for")]
    Unordered,

    /// The table is larger than its [limit](super::LeasedTableBuilder::size_limit).
    #[error("the table is too large to cache: it has more than {limit} bytes of keys and values")]
    #[non_exhaustive]
    TableTooLarge {
        /// The limit.
        limit: usize,
    },

    /// The lease could not be renewed in time. A load starts over by itself; a writer needs a new
    /// lease.
    #[error("the lease ended before it could be renewed")]
    Expired,

    /// Several times over, the [write lease](super::LeasedTableBuilder::write_lease) ended before
    /// the store's replies had come. It has to be well above their delay.
    #[error("a write lease of {term:?} keeps ending before the metadata store has confirmed it")]
    #[non_exhaustive]
    WriteLeaseTooShort {
        /// The setting.
        term: Duration,
    },

    /// The commit must not happen at this timestamp.
    #[error("a commit at {timestamp:?} is outside the write lease, {since:?}..{until:?}")]
    #[non_exhaustive]
    OutsideLease {
        /// The commit's timestamp.
        timestamp: Duration,
        /// The first timestamp inside the lease.
        since: Duration,
        /// The first one after it.
        until: Duration,
    },

    /// The tenant could not be charged for the list of the table's pages.
    #[error(transparent)]
    Pool(#[from] crate::Error),

    /// The write lease cannot be had within the [limit](super::LeasedTable::wait_at_most).
    #[error("gave up waiting for the write lease")]
    TimedOut,
}

/// Why memory has no answer. Read from storage instead, at the same timestamp.
///
/// ```
/// # use std::time::Duration;
/// # use blockwash::lease::{InProcessStore, LeasedTable, Miss};
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let rates = LeasedTable::new(&tenant, "rates", InProcessStore::new(), blockwash::ManualClock::new())?;
/// assert_eq!(rates.get(b"EUR", Duration::ZERO).unwrap_err(), Miss::NotLeased);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum Miss {
    /// The table is not loaded, or the timestamp is before the load or past the lease.
    #[error("the table is not cached for this timestamp")]
    NotLeased,

    /// This part of the table is not in the pool. Maintenance will fetch it again, if it can fit.
    #[error("this part of the table has been washed")]
    Washed,
}
