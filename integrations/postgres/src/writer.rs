//! The way to a guard: take the write lease, and keep it until every reader has stopped.

use std::sync::Arc;
use std::time::Duration;

use blockwash::lease::{self, State, WriteLease};

use crate::store::stored_state;
use crate::table::Shared;
use crate::timed_row::TimedRow;
use crate::{Error, WriteGuard};

/// A pause, a failover or a step of the server's clock may each cost a write lease during the wait.
const MOST_LEASES: usize = 6;

pub async fn guard(table: &Shared) -> Result<WriteGuard, Error> {
    let mut patience = table.patience;
    for _ in 0..MOST_LEASES {
        let limited = table.records.wait_at_most(patience);
        let sleep = |time| {
            patience = patience.saturating_sub(time);
            table.database.0.runtime.sleep(time)
        };
        let lease = limited.write_lease_async(sleep).await?;
        match outwait_readers(table, &lease, &mut patience).await {
            Ok(()) => {
                let fence = table.row.fence(lease.timestamps().start);
                return Ok(WriteGuard::new(lease, fence));
            }
            Err(Error::Lease(lease::Error::Expired)) => {}
            Err(error) => return Err(error),
        }
    }
    Err(lease::Error::Expired.into())
}

async fn outwait_readers(
    table: &Shared,
    lease: &WriteLease<Arc<TimedRow>>,
    patience: &mut Duration,
) -> Result<(), Error> {
    let (row, since, mut has_slept) = (&table.row, lease.timestamps().start, false);
    loop {
        let seen = row.fetch().await?;
        if (stored_state(seen.row), seen.row.since()) != (State::Write, since) {
            return Err(lease::Error::Expired.into());
        }
        // This node's idea of the server's time may be ahead, and the read lease not over.
        let left = since.saturating_sub(seen.server_time).max(row.readers_stop_in(&seen));
        if left.is_zero() && seen.is_drained() {
            return Ok(());
        }
        if has_slept {
            // The caller is owed a whole term, however much of it the wait has taken.
            lease.extend_async().await?;
        }
        if left.is_zero() && row.drain(&seen).await? {
            return Ok(());
        }
        let pause = if left.is_zero() { row.term() / 32 } else { left };
        if pause > *patience {
            return Err(lease::Error::TimedOut.into());
        }
        let pause = pause.min(lease.renewal_due_in());
        *patience -= pause;
        table.database.0.runtime.sleep(pause).await;
        has_slept = true;
    }
}
