//! The writer's side of the protocol.

use std::fmt;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use super::error::Error;
use super::row::{Row, State, WriterStep};
use super::store::Store;
use super::table::Node;
use crate::os::lock;
use crate::typed::block_on::block_on;

/// Getting a lease takes two swaps at most. Each further one replaces a lease that ended unused.
const MOST_SWAPS: u32 = 6;

/// The right to commit to a table at some timestamps, at which no node serves it from memory. From
/// [`LeasedTable::write_lease`](super::LeasedTable::write_lease).
///
/// Any number of writers share the lease; keeping them apart is the storage's job. Dropping this
/// releases nothing, since leases never shrink: caching resumes when the lease expires.
///
/// ```
/// use blockwash::lease::{InProcessStore, LeasedTable};
/// use blockwash::{Clock, ManualClock};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let clock = ManualClock::new();
/// let rates = LeasedTable::new(&tenant, "rates", InProcessStore::new(), clock.clone())?;
/// let lease = rates.write_lease(|time| clock.advance(time))?;
/// for _step_of_a_long_transaction in 0..10 {
///     clock.advance(lease.renewal_due_in());
///     lease.renew()?;
/// }
/// lease.check_commit(clock.now())?;
/// assert!(lease.check_commit(lease.timestamps().end).is_err());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct WriteLease<S> {
    node: Arc<Node<S>>,
    since: Duration,
    end: Mutex<End>,
}

#[derive(Clone, Copy)]
struct End {
    until: Duration,
    renew_at: Duration,
}

impl<S: Store> WriteLease<S> {
    pub(super) async fn acquire<Sleep: Future<Output = ()>>(
        node: &Arc<Node<S>>,
        mut patience: Duration,
        mut sleep: impl FnMut(Duration) -> Sleep,
    ) -> Result<Self, Error> {
        let term = node.settings.write_lease;
        let margin = node.keeper().delays.margin(term);
        let mut swaps = 0;
        loop {
            let row = node.read_row().await?;
            let wait = match row.for_writer(node.clock.now(), term, margin) {
                WriterStep::Hold => return Ok(Self::new(node, row)),
                WriterStep::Wait(time) => time,
                WriterStep::Swap(new) if node.swap_row(row, new).await? => {
                    let now = node.clock.now();
                    if new.state_at(now) == State::Write {
                        return Ok(Self::new(node, new));
                    }
                    swaps += 1;
                    if swaps == MOST_SWAPS {
                        return Err(Error::WriteLeaseTooShort { term });
                    }
                    new.since().saturating_sub(now)
                }
                // Readers win a race only once in half a lease, so the next try comes well before.
                WriterStep::Swap(_) => {
                    node.keeper().delays.pause(term.min(node.settings.read_lease), 0)
                }
            };
            patience = patience.checked_sub(wait).ok_or(Error::TimedOut)?;
            sleep(wait).await;
        }
    }

    fn new(node: &Arc<Node<S>>, row: Row) -> Self {
        Self { node: Arc::clone(node), since: row.since(), end: Mutex::new(End::of(node, row)) }
    }

    /// Extends the lease if that is [due](Self::renewal_due_in), or adopts another writer's
    /// extension. Before then it does nothing, so it can be called at every step of a transaction.
    ///
    /// # Errors
    ///
    /// [`Error::Store`], after which the lease is as it was, or [`Error::Expired`].
    pub fn renew(&self) -> Result<(), Error> {
        block_on(self.renew_async())
    }

    /// Like [`renew`](Self::renew), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`renew`](Self::renew).
    pub async fn renew_async(&self) -> Result<(), Error> {
        let (node, term) = (&self.node, self.node.settings.write_lease);
        let now = node.clock.now();
        let pause = node.keeper().delays.pause(term, 0);
        if !self.end().begin_renewal(now, pause) {
            return Ok(());
        }
        self.extend_within(term / 2).await
    }

    /// Like [`renew`](Self::renew), but gives the lease a whole term whether or not that is due.
    ///
    /// # Errors
    ///
    /// As for [`renew`](Self::renew).
    pub fn extend(&self) -> Result<(), Error> {
        block_on(self.extend_async())
    }

    /// Like [`extend`](Self::extend), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`renew`](Self::renew).
    pub async fn extend_async(&self) -> Result<(), Error> {
        self.extend_within(Duration::MAX).await
    }

    /// Extends the stored lease if it has at most `margin` left, and adopts it either way.
    async fn extend_within(&self, margin: Duration) -> Result<(), Error> {
        let (node, term) = (&self.node, self.node.settings.write_lease);
        let is_mine =
            |row: Row, now| row.state_at(now) == State::Write && row.since() == self.since;
        let extend = |row: Row, now| row.extended(now, term, margin).filter(|_| is_mine(row, now));
        let row = node.try_once(extend).await?;
        if !is_mine(row, node.clock.now()) {
            return Err(Error::Expired);
        }
        let (renewed, mut end) = (End::of(node, row), self.end());
        if renewed.until > end.until {
            *end = renewed;
        }
        Ok(())
    }

    /// How long until [`renew`](Self::renew) has something to do.
    pub fn renewal_due_in(&self) -> Duration {
        let now = self.node.clock.now();
        self.end().renew_at.saturating_sub(now)
    }
}

impl<S> WriteLease<S> {
    /// Whether a commit may have this timestamp. Ask on every attempt, and so again whenever a
    /// retry or a reader has moved the timestamp.
    ///
    /// # Errors
    ///
    /// [`Error::OutsideLease`]. Some node may serve the old data at that timestamp, so the commit
    /// must not happen.
    pub fn check_commit(&self, timestamp: Duration) -> Result<(), Error> {
        match self.timestamps() {
            lease if lease.contains(&timestamp) => Ok(()),
            lease => Err(Error::OutsideLease { timestamp, since: lease.start, until: lease.end }),
        }
    }

    /// The timestamps that commits may have, for a storage that picks its own within given bounds.
    pub fn timestamps(&self) -> Range<Duration> {
        self.since..self.end().until
    }

    fn end(&self) -> MutexGuard<'_, End> {
        lock(&self.end)
    }
}

impl End {
    fn of<S>(node: &Node<S>, row: Row) -> Self {
        let margin = node.keeper().delays.margin(node.settings.write_lease);
        Self { until: row.until(), renew_at: row.until().saturating_sub(margin) }
    }

    /// Puts the next renewal off first, so that neither failures nor threads sharing the lease
    /// cause a burst. Past the end every call asks, since none may report success unfounded.
    fn begin_renewal(&mut self, now: Duration, pause: Duration) -> bool {
        let due = now >= self.renew_at.min(self.until);
        if due {
            self.renew_at = now.saturating_add(pause);
        }
        due
    }
}

impl<S> fmt::Debug for WriteLease<S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("WriteLease"))
            .field("table", &self.node.pages.name())
            .field("timestamps", &self.timestamps())
            .finish()
    }
}
