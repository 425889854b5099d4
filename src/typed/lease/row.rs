//! The metadata row, and every change that a node may make to it.
//!
//! All safety rests on one rule: a lease of one kind starts no earlier than the last lease of the
//! other kind ended. No timestamp is then inside both.

use std::time::Duration;

use super::error::Error;

/// Who has the table.
///
/// ```
/// use std::time::Duration;
/// use blockwash::lease::{Row, State};
///
/// assert_eq!(Row::NONE.state_at(Duration::ZERO), State::None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum State {
    /// Nobody. Every other state becomes this one by expiring.
    None = 0,
    /// Nodes may serve the table from memory, and extend the lease.
    Read = 1,
    /// A writer is waiting for the read lease to end. Nobody may extend that.
    Intend = 2,
    /// Writers may commit, and extend the lease.
    Write = 3,
}

/// What the nodes share about one table. A [`Store`](super::Store) need not look inside.
///
/// A row never returns to a value that it had, so comparing whole rows is a sound
/// compare-and-swap.
///
/// ```
/// use blockwash::lease::Row;
///
/// assert_eq!(Row::from_bytes(&Row::NONE.to_bytes())?, Row::NONE);
/// # Ok::<(), blockwash::lease::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Row {
    state: State,
    since: Duration,
    until: Duration,
}

/// Seconds and nanoseconds.
const TIME_BYTES: usize = 12;

/// What a writer does next.
pub enum WriterStep {
    Swap(Row),
    Wait(Duration),
    Hold,
}

impl Row {
    /// The row of a table that has never been leased.
    pub const NONE: Self =
        Self { state: State::None, since: Duration::ZERO, until: Duration::ZERO };

    /// The state at `now`, which is [`State::None`] once the lease has ended.
    pub fn state_at(&self, now: Duration) -> State {
        if now < self.until { self.state } else { State::None }
    }

    /// The first timestamp inside the lease. Renewals leave it alone. For [`State::Intend`] it is
    /// where the read lease ends and the write lease will begin.
    pub fn since(&self) -> Duration {
        self.since
    }

    /// The first timestamp after the lease. It never decreases.
    pub fn until(&self) -> Duration {
        self.until
    }

    /// The row as a value for a database. Equal rows have equal bytes, on every platform and in
    /// every release.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![self.state as u8];
        for time in [self.since, self.until] {
            bytes.extend(time.as_secs().to_be_bytes());
            bytes.extend(time.subsec_nanos().to_be_bytes());
        }
        bytes
    }

    /// The inverse of [`to_bytes`](Self::to_bytes).
    ///
    /// # Errors
    ///
    /// [`Error::InvalidRow`].
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Self::decode(bytes).ok_or(Error::InvalidRow)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (&state, times) = bytes.split_first()?;
        let states = [State::None, State::Read, State::Intend, State::Write];
        let state = *states.get(usize::from(state))?;
        let ([since, until], []) = times.as_chunks() else { return None };
        let row = Self { state, since: decode_time(since)?, until: decode_time(until)? };
        (if state == State::None { row == Self::NONE } else { row.since <= row.until })
            .then_some(row)
    }

    /// The row for a reader to write, if the table is free or at most `margin` of its lease is left.
    pub(super) fn for_reader(
        self,
        now: Duration,
        term: Duration,
        margin: Duration,
    ) -> Option<Self> {
        match self.state_at(now) {
            State::None => Some(Self::starting(State::Read, now, term)),
            State::Read => self.extended(now, term, margin),
            State::Intend | State::Write => None,
        }
    }

    pub(super) fn for_writer(self, now: Duration, term: Duration, margin: Duration) -> WriterStep {
        match self.state_at(now) {
            State::None => WriterStep::Swap(Self::starting(State::Write, now, term)),
            State::Read => WriterStep::Swap(Self::starting(State::Intend, self.until, term)),
            State::Intend | State::Write if now < self.since => WriterStep::Wait(self.since - now),
            State::Intend => {
                let until = self.until.max(now.saturating_add(term));
                WriterStep::Swap(Self { state: State::Write, until, ..self })
            }
            State::Write => {
                self.extended(now, term, margin).map_or(WriterStep::Hold, WriterStep::Swap)
            }
        }
    }

    /// The same lease with a full `term` to run, if it has at most `margin` left.
    pub(super) fn extended(self, now: Duration, term: Duration, margin: Duration) -> Option<Self> {
        let until = now.saturating_add(term);
        let due = self.until.saturating_sub(now) <= margin && until > self.until;
        due.then_some(Self { until, ..self })
    }

    fn starting(state: State, since: Duration, term: Duration) -> Self {
        Self { state, since, until: since.saturating_add(term) }
    }
}

fn decode_time(bytes: &[u8; TIME_BYTES]) -> Option<Duration> {
    let seconds = u64::from_be_bytes(*bytes.first_chunk()?);
    let nanos = u32::from_be_bytes(*bytes.last_chunk()?);
    (nanos < 1_000_000_000).then(|| Duration::new(seconds, nanos))
}
