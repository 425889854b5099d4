//! One node's copy of a table.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blockwash::lease::{LeasedTable, Miss, Record};
use blockwash::{CacheStats, Tenant};

use crate::timed_row::TimedRow;
use crate::upkeep::Upkeep;
use crate::{Database, Error, TableBuilder, WriteGuard, writer};

pub type Records = LeasedTable<Arc<TimedRow>>;

/// One node's copy of a table or a view, ordered by the bytes of its keys.
///
/// It has a thread that keeps it loaded, and a connection for its lease. It is cheap to clone.
/// Dropping the last clone ends both. That waits for any call of the server that is under way, and
/// for one more, which tells writers that they need not wait for this node.
///
/// ```
/// use blockwash_postgres::{Database, Table};
///
#[doc = include_str!("doctest.txt")]
/// let rates = Table::new(&tenant, &Database::connect(&url)?, "rates")?;
/// assert_eq!(rates.get(b"EUR")?.unwrap().value(), b"1.08");
/// assert_eq!(rates.scan(b"F", None)?.count(), 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Table(pub(crate) Arc<Shared>);

pub struct Shared {
    pub records: Records,
    pub row: Arc<TimedRow>,
    pub database: Database,
    pub patience: Duration,
    pub _upkeep: Upkeep,
}

impl Table {
    /// Caches the `bytea` columns `key` and `value`, with default settings. `name` is written as in
    /// a statement, such as `billing.rates`, and is also that of the cache in `tenant`.
    ///
    /// # Errors
    ///
    /// As for [`TableBuilder::create`].
    pub fn new(tenant: &Tenant, database: &Database, name: &str) -> Result<Self, Error> {
        Self::builder(tenant, database, name).create()
    }

    /// Starts a table that has settings.
    pub fn builder<'t>(tenant: &'t Tenant, database: &Database, name: &str) -> TableBuilder<'t> {
        TableBuilder::new(tenant, database, name)
    }

    /// The key's record as last committed, or `None` if the table has no such key. It takes no
    /// lock, and never calls the server.
    ///
    /// # Errors
    ///
    /// A [`Miss`], if only the server can tell.
    #[inline]
    pub fn get(&self, key: &[u8]) -> Result<Option<Record<'_>>, Miss> {
        self.0.records.get(key, self.0.row.read_timestamp().ok_or(Miss::NotLeased)?)
    }

    /// The records from `start` up to but not including `end`, in either direction, all as they
    /// were when this was called.
    ///
    /// # Errors
    ///
    /// [`Miss::NotLeased`] at once, or [`Miss::Washed`] as the scan's last item. The server may
    /// have had a commit by then, so ask it for the whole range if you need one snapshot.
    pub fn scan<'a>(
        &'a self,
        start: &[u8],
        end: Option<&[u8]>,
    ) -> Result<impl DoubleEndedIterator<Item = Result<Record<'a>, Miss>>, Miss> {
        self.0.records.scan(start, end, self.0.row.read_timestamp().ok_or(Miss::NotLeased)?)
    }

    /// Waits until no node serves the table from memory, which takes up to one read lease. Call it
    /// before the transaction begins.
    ///
    /// # Errors
    ///
    /// [`Error::Postgres`], [`Error::TimedOut`] or [`Error::Lease`]. Another call goes on from
    /// wherever this one got to.
    pub fn write_guard(&self) -> Result<WriteGuard, Error> {
        pollster::block_on(self.write_guard_async())
    }

    /// Like [`write_guard`](Self::write_guard), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`write_guard`](Self::write_guard).
    pub async fn write_guard_async(&self) -> Result<WriteGuard, Error> {
        writer::guard(&self.0).await
    }

    /// See [`LeasedTable::priority`].
    pub fn priority(&self) -> u32 {
        self.0.records.priority()
    }

    /// Changes the priority, of the pages that it has too.
    ///
    /// # Errors
    ///
    /// [`Error::Pool`] for zero.
    pub fn set_priority(&self, priority: u32) -> Result<(), Error> {
        Ok(self.0.records.set_priority(priority)?)
    }

    /// See [`LeasedTable::stats`].
    pub fn stats(&self) -> CacheStats {
        self.0.records.stats()
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("Table").field(&self.0.records).finish()
    }
}
