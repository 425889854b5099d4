//! A table's lease row, and the server's time as its replies tell it.
//!
//! PostgreSQL cannot be read as of a timestamp, so a read has to be right in real time. The leases
//! are scheduled on the server's clock, and every reply goes into the node's [`Knowledge`], which
//! says whether it may read or write.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use blockwash::Clock;
use blockwash::lease::{self, Row, Store};

use crate::knowledge::{Confirmation, Knowledge};
use crate::lease_row::{LeaseRow, Observation};
use crate::setup::Setup;
use crate::{Database, Error};

/// The [`Store`] and the [`Clock`] of one table.
pub struct TimedRow {
    database: Database,
    stored: LeaseRow,
    term: Duration,
    knowledge: Mutex<Knowledge>,
    /// The readers' copy, which is replaced only under that lock.
    confirmation: ArcSwapOption<Confirmation>,
}

impl TimedRow {
    pub async fn open(database: &Database, setup: &Setup, term: Duration) -> Result<Self, Error> {
        let stored = LeaseRow::new(database, setup, term);
        let knowledge = Mutex::new(Knowledge::new(term, stored.read().await?));
        let (database, confirmation) = (database.clone(), ArcSwapOption::empty());
        Ok(Self { database, stored, term, knowledge, confirmation })
    }

    /// The timestamp of a read that begins now, or `None` once any writer may have committed.
    #[inline]
    pub fn read_timestamp(&self) -> Option<Duration> {
        self.confirmation.load().as_deref()?.timestamp(self.uptime())
    }

    pub async fn fetch(&self) -> Result<Observation, Error> {
        self.stored.read().await.inspect(|seen| self.learn(|known| known.note(seen.clone())))
    }

    /// Makes writers wait for this node. Call it before a load, with no data left of an earlier one.
    pub async fn register(&self, fingerprint: Vec<u8>, loaded_at: Duration) -> Result<(), Error> {
        let seen =
            self.stored.register(self.term, &fingerprint).await?.ok_or(lease::Error::Expired)?;
        self.learn(|known| known.register(seen, fingerprint, loaded_at));
        self.require_registration()
    }

    /// See [`LeaseRow::settled_at`].
    pub async fn settled_at(&self) -> Result<String, Error> {
        self.stored.settled_at().await
    }

    /// Fails unless the table has been unchanged from the registration until this call.
    pub async fn check_unchanged(&self) -> Result<(), Error> {
        self.fetch().await?;
        self.require_registration()
    }

    /// For a node that will serve no further read.
    pub async fn deregister(&self) -> Result<(), Error> {
        self.stored.deregister().await
    }

    /// How long until reads need a [`fetch`](Self::fetch) to go on, if one can help.
    pub fn confirmation_due_in(&self) -> Option<Duration> {
        let now = self.uptime();
        self.knowledge().confirmation_due_in(now)
    }

    /// See [`Knowledge::readers_stop_in`].
    pub fn readers_stop_in(&self, seen: &Observation) -> Duration {
        let now = self.uptime();
        self.knowledge().readers_stop_in(seen, now)
    }

    /// Records that the readers have stopped, unless the row has changed since it was `seen`.
    pub async fn drain(&self, seen: &Observation) -> Result<bool, Error> {
        Ok(self.note_change(self.stored.drain(seen).await?))
    }

    pub fn fence(&self, since: Duration) -> String {
        self.stored.fence(since)
    }

    pub fn term(&self) -> Duration {
        self.term
    }

    fn require_registration(&self) -> Result<(), Error> {
        self.knowledge().is_registered().then_some(()).ok_or(lease::Error::Expired.into())
    }

    fn note_change(&self, changed: Option<Observation>) -> bool {
        changed.map(|seen| self.learn(|known| known.note(seen))).is_some()
    }

    fn learn(&self, change: impl FnOnce(&mut Knowledge)) {
        let mut knowledge = self.knowledge();
        change(&mut knowledge);
        self.confirmation.store(knowledge.confirmation().map(Arc::new));
    }

    fn knowledge(&self) -> MutexGuard<'_, Knowledge> {
        self.knowledge.lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn uptime(&self) -> Duration {
        self.database.0.clock.now()
    }
}

impl Clock for TimedRow {
    fn now(&self) -> Duration {
        let now = self.uptime();
        self.knowledge().server_time(now)
    }
}

/// The name that is passed in is the cache's, which nodes may spell differently.
impl Store for TimedRow {
    type Error = Error;

    async fn read(&self, _: &str) -> Result<Row, Error> {
        Ok(self.fetch().await?.row)
    }

    async fn compare_and_swap(&self, _: &str, old: Row, new: Row) -> Result<bool, Error> {
        Ok(self.note_change(self.stored.swap(old, new).await?))
    }
}
