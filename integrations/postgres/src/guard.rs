//! The writer's side: a commit, behind its fence.

use std::fmt;
use std::sync::Arc;

use blockwash::lease::WriteLease;

use crate::Error;
use crate::timed_row::TimedRow;

/// The right to commit changes to one table. From [`Table::write_guard`](crate::Table::write_guard).
///
/// It serves any number of transactions, for as long as its write lease lasts. Writers share that
/// lease; keeping them apart is the server's job. Dropping this releases nothing: caching resumes
/// when the lease expires.
///
/// ```
/// use blockwash_postgres::{Database, Error, Table};
///
#[doc = include_str!("doctest.txt")]
/// let rates = Table::new(&tenant, &Database::connect(&url)?, "rates")?;
/// loop {
///     let guard = rates.write_guard()?;
///     let mut transaction = client.transaction()?;
///     transaction.execute("DELETE FROM rates", &[])?;
///     match guard.commit(transaction) {
///         Err(Error::LeaseLost) => continue,
///         outcome => break outcome?,
///     }
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct WriteGuard {
    lease: WriteLease<Arc<TimedRow>>,
    fence: String,
}

impl WriteGuard {
    pub(crate) fn new(lease: WriteLease<Arc<TimedRow>>, fence: String) -> Self {
        Self { lease, fence }
    }

    /// Commits `transaction` if the table still has this write lease, and else rolls it back.
    ///
    /// # Errors
    ///
    /// [`Error::LeaseLost`], or [`Error::Postgres`] as for any commit. Above `READ COMMITTED`, the
    /// lease also counts as lost if any writer has renewed it since the transaction's snapshot.
    pub fn commit(&self, mut transaction: postgres::Transaction<'_>) -> Result<(), Error> {
        transaction.batch_execute(&self.fence).map_err(refusal)?;
        Ok(transaction.commit()?)
    }

    /// Like [`commit`](Self::commit), for `tokio-postgres`.
    ///
    /// # Errors
    ///
    /// As for [`commit`](Self::commit).
    pub async fn commit_async(
        &self,
        transaction: tokio_postgres::Transaction<'_>,
    ) -> Result<(), Error> {
        transaction.batch_execute(&self.fence).await.map_err(refusal)?;
        Ok(transaction.commit().await?)
    }

    /// The statement that [`commit`](Self::commit) runs first, for another driver or for a
    /// transaction that changes several cached tables. Run it inside the transaction, just before
    /// `COMMIT`. If the lease is lost, it aborts the transaction with SQLSTATE 40001.
    pub fn fence_sql(&self) -> &str {
        &self.fence
    }

    /// Extends the lease if that is due, and else does nothing. Call it now and then in a
    /// transaction that may outlast half a write lease, before the fence.
    ///
    /// # Errors
    ///
    /// [`Error::Postgres`] or [`Error::TimedOut`], after which the lease is as it was, or
    /// [`Error::Lease`] if it has expired.
    pub fn renew(&self) -> Result<(), Error> {
        Ok(self.lease.renew()?)
    }

    /// Like [`renew`](Self::renew), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`renew`](Self::renew).
    pub async fn renew_async(&self) -> Result<(), Error> {
        Ok(self.lease.renew_async().await?)
    }
}

fn refusal(error: tokio_postgres::Error) -> Error {
    let error = Error::from(error);
    if error.is_serialization_failure() { Error::LeaseLost } else { error }
}

impl fmt::Debug for WriteGuard {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("WriteGuard").field(&self.lease).finish()
    }
}
