//! What a node may conclude from the replies that it has had. Plain data: they and the time are
//! passed in.
//!
//! A reader serves for less than its term after it last confirmed its registration, by its own
//! clock. A writer waits that long after confirmations have become impossible, by its own. So no step
//! of the server's clock brings the two together.

use std::time::{Duration, SystemTime};

use blockwash::lease::State;

use crate::clearance::Clearance;
use crate::lease_row::Observation;
use crate::store::stored_state;

/// A node's clock may differ from the true rate by one part in so many.
const DRIFT: u32 = 100;

pub struct Knowledge {
    term: Duration,
    latest: Observation,
    /// A better sample may be behind the one before it, and a `Clock` must not go back.
    shown: Duration,
    registration: Option<Registration>,
    closure: Option<Closure>,
}

/// What the table was loaded under. Its data is right for as long as all of this is unchanged.
struct Registration {
    since: Duration,
    server_start: SystemTime,
    session: Option<i32>,
    fingerprint: Vec<u8>,
    loaded_at: Duration,
    confirmation: Option<Confirmation>,
}

/// When this node first saw the writers' lease that is in the row. No reader has confirmed since.
struct Closure {
    lease: (Duration, SystemTime),
    seen: Duration,
}

/// The last reply that found this node registered under a read lease, and no writer waiting.
#[derive(Clone)]
pub struct Confirmation {
    clearance: Clearance,
    server_time: Duration,
    /// The server's clock may have been set back to before the load.
    earliest: Duration,
    valid_for: Duration,
}

impl Confirmation {
    /// The latest that the server's clock can show at `now`, unless a writer may have committed.
    #[inline]
    pub fn timestamp(&self, now: Duration) -> Option<Duration> {
        let elapsed = now.saturating_sub(self.clearance.sent);
        let latest = self.server_time.saturating_add(elapsed).saturating_add(elapsed / DRIFT);
        (elapsed < self.valid_for && self.clearance.is_connected())
            .then_some(latest.max(self.earliest))
    }
}

impl Knowledge {
    pub fn new(term: Duration, first: Observation) -> Self {
        let (registration, closure) = (None, None);
        let mut new = Self { term, latest: first, shown: Duration::ZERO, registration, closure };
        new.review();
        new
    }

    /// Callers that share the connection may get here in another order than their replies came.
    pub fn note(&mut self, seen: Observation) {
        if seen.sent >= self.latest.sent {
            self.latest = seen;
            self.review();
        }
    }

    /// Takes the reply to a registration, for a load that follows at the timestamp `loaded_at`.
    pub fn register(&mut self, seen: Observation, fingerprint: Vec<u8>, loaded_at: Duration) {
        let (since, server_start, session) = (seen.row.since(), seen.server_start, seen.session);
        self.note(seen);
        self.registration = Some(Registration {
            since,
            server_start,
            session,
            fingerprint,
            loaded_at,
            confirmation: None,
        });
        self.review();
    }

    pub fn is_registered(&self) -> bool {
        self.registration.is_some()
    }

    pub fn confirmation(&self) -> Option<Confirmation> {
        self.registration.as_ref()?.confirmation.clone()
    }

    /// Renewals come sooner than this, unless the lease is another node's longer one, the server's
    /// clock has been set back, or the connection is lost. `None` if asking would not help.
    pub fn confirmation_due_in(&self, now: Duration) -> Option<Duration> {
        let clearance = self.confirmation().filter(|_| self.closure.is_none())?.clearance;
        let lasts = if clearance.is_connected() { self.term * 4 / 5 } else { Duration::ZERO };
        Some(clearance.sent.saturating_add(lasts).saturating_sub(now))
    }

    /// The server's time, for scheduling. Its errors cost only hits and waiting.
    pub fn server_time(&mut self, now: Duration) -> Duration {
        let Observation { server_time, sent, .. } = self.latest;
        self.shown = server_time.saturating_add(now.saturating_sub(sent)).max(self.shown);
        self.shown
    }

    /// How much longer other nodes may serve the table, if `seen` has a write lease. This node has
    /// stopped, having seen that.
    pub fn readers_stop_in(&self, seen: &Observation, now: Duration) -> Duration {
        let term = match (seen.is_list_complete, seen.has_other_readers) {
            (true, false) => Duration::ZERO,
            (true, true) => seen.read_term,
            // The longest term may have been lost together with its reader.
            (false, _) => seen.read_term.max(self.term),
        };
        let closure = self.closure.as_ref().filter(|closure| closure.lease == lease_of(seen));
        term.saturating_sub(now.saturating_sub(closure.map_or(seen.received, |it| it.seen)))
    }

    fn review(&mut self) {
        let (seen, state) = (&self.latest, stored_state(self.latest.row));
        if state == State::Read {
            self.closure = None;
        } else if self.closure.as_ref().is_none_or(|closure| closure.lease != lease_of(seen)) {
            self.closure = Some(Closure { lease: lease_of(seen), seen: seen.received });
        }

        self.registration.take_if(|registration| !registration.holds(seen));
        if let (Some(own), Some(clearance), State::Read) =
            (&mut self.registration, &seen.clearance, state)
        {
            own.confirmation = Some(Confirmation {
                clearance: clearance.clone(),
                server_time: seen.server_time,
                earliest: own.loaded_at.max(own.since),
                // This clock may be slow, and the writer's fast.
                valid_for: self.term - self.term * 2 / DRIFT,
            });
        }
    }
}

impl Registration {
    fn holds(&self, seen: &Observation) -> bool {
        let has_lease = match stored_state(seen.row) {
            State::Read => seen.row.since() == self.since,
            State::Intend => true,
            _ => false,
        };
        has_lease
            && seen.is_registered
            && seen.server_start == self.server_start
            && seen.session == self.session
            && seen.fingerprint == self.fingerprint
    }
}

/// A writer's intent and its write lease have the same start, and no other lease has.
fn lease_of(seen: &Observation) -> (Duration, SystemTime) {
    (seen.row.since(), seen.server_start)
}
