//! A table's lease row, and the server's time as its replies tell it.
//!
//! PostgreSQL cannot be read as of a timestamp, so a read has to be right in real time. All leases
//! are therefore on the server's clock. A reader takes the latest that this can show, and a writer
//! waits until it has shown the end of the read lease.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use blockwash::Clock;
use blockwash::lease::{Row, State, Store};

use crate::store::stored_state;
use crate::{Database, Error, LeaseStore};

/// A node's clock may run slower than the server's by one part in so many.
const DRIFT: u32 = 100;

/// When the node's clock showed `sent`, the server's showed at most `server`, which it showed
/// before it replied.
#[derive(Clone, Copy)]
pub struct Sample {
    pub sent: Duration,
    pub server: Duration,
}

/// The [`Store`] and the [`Clock`] of one table.
pub struct TimedRow {
    database: Database,
    store: LeaseStore,
    name: String,
    latest: Mutex<Latest>,
    /// Replaced only under the lock of `latest`.
    leased: ArcSwapOption<Leased>,
}

struct Latest {
    sample: Sample,
    /// A better sample may be behind the one before it, and a `Clock` must not go back.
    shown: Duration,
}

/// The last reply that showed a read lease.
///
/// Reads go by this one, since no writer had begun then. A later one could revive a lease that a
/// writer has waited out, if the server's clock has been set back since.
struct Leased {
    sample: Sample,
    since: Duration,
}

impl TimedRow {
    pub async fn open(database: &Database, store: LeaseStore, name: String) -> Result<Self, Error> {
        let (_, sample) = store.timed_read(&name).await?;
        let latest = Mutex::new(Latest { sample, shown: Duration::ZERO });
        Ok(Self { database: database.clone(), store, name, latest, leased: ArcSwapOption::empty() })
    }

    /// The timestamp of a read that begins now. Once any writer may have committed, it is past
    /// the end of the lease that the table was loaded under.
    #[inline]
    pub fn read_timestamp(&self) -> Option<Duration> {
        let leased = self.leased.load();
        let Leased { sample, since } = leased.as_deref()?;
        let elapsed = self.database.0.clock.now().saturating_sub(sample.sent);
        // The table may still hold the data of an earlier lease, which ended by `since`.
        Some(sample.server.saturating_add(elapsed).saturating_add(elapsed / DRIFT).max(*since))
    }

    /// A time that the server's clock has shown during this call.
    pub async fn ask_time(&self) -> Result<Duration, Error> {
        Ok(self.fetch().await?.1.server)
    }

    pub fn fence(&self, since: Duration) -> String {
        self.store.fence(&self.name, since)
    }

    async fn fetch(&self) -> Result<(Row, Sample), Error> {
        self.store.timed_read(&self.name).await.inspect(|&(row, sample)| self.note(row, sample))
    }

    /// Callers that share the connection may get here in another order than their replies came.
    fn note(&self, row: Row, sample: Sample) {
        let mut latest = self.latest();
        if sample.sent >= latest.sample.sent {
            latest.sample = sample;
        }
        let is_later =
            |known: &Leased| (row.since(), sample.sent) >= (known.since, known.sample.sent);
        if stored_state(row) == State::Read && self.leased.load().as_deref().is_none_or(is_later) {
            self.leased.store(Some(Arc::new(Leased { sample, since: row.since() })));
        }
    }

    fn latest(&self) -> MutexGuard<'_, Latest> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Only schedules the leases, so its errors cost hits and waiting.
impl Clock for TimedRow {
    fn now(&self) -> Duration {
        let local = self.database.0.clock.now();
        let Latest { sample, shown } = &mut *self.latest();
        *shown = sample.server.saturating_add(local.saturating_sub(sample.sent)).max(*shown);
        *shown
    }
}

/// The name that is passed in is the cache's, which nodes may spell differently.
impl Store for TimedRow {
    type Error = Error;

    async fn read(&self, _: &str) -> Result<Row, Error> {
        Ok(self.fetch().await?.0)
    }

    async fn compare_and_swap(&self, _: &str, old: Row, new: Row) -> Result<bool, Error> {
        let swapped = self.store.timed_swap(&self.name, old, new).await?;
        Ok(swapped.inspect(|&sample| self.note(new, sample)).is_some())
    }
}
