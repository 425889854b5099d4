//! A limit on waiting for the write lease.

use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use super::error::Error;
use super::store::Store;
use super::table::Node;
use super::write::WriteLease;
use crate::typed::block_on::block_on;

/// The way to a write lease, with a limit on the time slept for it. From
/// [`LeasedTable::wait_at_most`](super::LeasedTable::wait_at_most).
///
/// A call fails with [`Error::TimedOut`] in place of a sleep that would pass the limit. It has
/// stopped the read lease's renewals by then, so a later call has less to wait. Calls of the store
/// are not interrupted.
///
/// ```
/// use std::time::Duration;
/// use blockwash::lease::{Error, InProcessStore, LeasedTable};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let clock = blockwash::ManualClock::new();
/// let rates = LeasedTable::new(&tenant, "rates", InProcessStore::new(), clock)?;
/// rates.maintain(|_, _| Ok::<Vec<(&str, &str)>, String>(Vec::new()))?;
///
/// let lease = rates.wait_at_most(Duration::from_secs(1)).write_lease(std::thread::sleep);
/// assert!(matches!(lease, Err(Error::TimedOut)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct WaitLimit<'a, S> {
    node: &'a Arc<Node<S>>,
    time: Duration,
}

impl<'a, S: Store> WaitLimit<'a, S> {
    pub(super) fn new(node: &'a Arc<Node<S>>, time: Duration) -> Self {
        Self { node, time }
    }

    /// See [`LeasedTable::write_lease`](super::LeasedTable::write_lease).
    pub fn write_lease(self, mut sleep: impl FnMut(Duration)) -> Result<WriteLease<S>, Error> {
        block_on(self.write_lease_async(|time| {
            sleep(time);
            ready(())
        }))
    }

    /// See [`LeasedTable::write_lease_async`](super::LeasedTable::write_lease_async).
    pub async fn write_lease_async<Sleep: Future<Output = ()>>(
        self,
        sleep: impl FnMut(Duration) -> Sleep,
    ) -> Result<WriteLease<S>, Error> {
        WriteLease::acquire(self.node, self.time, sleep).await
    }
}

impl<S> fmt::Debug for WaitLimit<'_, S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("WaitLimit").field("time", &self.time).finish_non_exhaustive()
    }
}
