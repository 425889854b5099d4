//! One tenant's part of the washer, behind a lock of its own.
//!
//! What the rest of the pool needs to know of a tenant is published whenever that lock is released.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, PoisonError, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use super::deadlines::Deadlines;
use super::ledger::Ledger;
use super::signals::Signals;
use crate::budget::{Column, Listing};
use crate::clock::TimeSum;
use crate::notify::Ticket;
use crate::policy::PriorityNormaliser;
use crate::sync::{Condvar, Mutex, MutexGuard, lock};

pub struct Shard {
    /// Never used twice in a pool.
    pub id: u64,
    state: Mutex<State>,
    /// Signalled when a ticket of its backlog is closed.
    closed: Condvar,
    /// Whether it has ever had a cache with a listener, or with objects that have destructors.
    has_code: AtomicBool,
    pub(super) normaliser: Mutex<PriorityNormaliser>,
    /// What its writes and charges have spent without room.
    pub(super) room_wait: TimeSum,
    pub(super) signals: Arc<Signals>,
    deadlines: Arc<Deadlines>,
    this: Weak<Self>,
}

struct State {
    ledger: Ledger,
    /// `None` once it has been closed, and is charged nothing.
    listing: Option<Listing<Shard>>,
    /// The time under which the pool's deadlines have it, or `u64::MAX`.
    listed_due: u64,
    /// Threads that wait for a ticket.
    waiters: usize,
}

impl Shard {
    pub(super) fn new(
        ledger: Ledger,
        listing: Listing<Self>,
        (signals, deadlines): (&Arc<Signals>, &Arc<Deadlines>),
    ) -> Arc<Self> {
        Arc::new_cyclic(|this| Self {
            id: ledger.account.totals().next_serial(),
            state: Mutex::new(State {
                ledger,
                listing: Some(listing),
                listed_due: u64::MAX,
                waiters: 0,
            }),
            closed: Condvar::new(),
            has_code: false.into(),
            normaliser: Mutex::default(),
            room_wait: TimeSum::default(),
            signals: Arc::clone(signals),
            deadlines: Arc::clone(deadlines),
            this: Weak::clone(this),
        })
    }

    pub(super) fn lock(&self) -> Locked<'_> {
        Locked { shard: self, state: Some(lock(&self.state)) }
    }

    pub fn note_code(&self) {
        self.has_code.store(true, Relaxed);
    }

    pub(super) fn has_code(&self) -> bool {
        self.has_code.load(Relaxed)
    }

    /// For one that the pool's deadlines have just let go of. It is then listed as having work.
    pub(super) fn note_due(&self) {
        self.lock().state().listed_due = u64::MAX;
    }

    /// For the end of the pool.
    pub(super) fn unlist(&self) {
        let listing = lock(&self.state).listing.take();
        listing.map(Listing::remove);
    }

    /// Returns whether the ticket has been closed.
    pub(super) fn await_ticket(&self, ticket: Ticket, limit: Duration) -> bool {
        let mut state = lock(&self.state);
        state.waiters += 1;
        let is_open = |state: &mut State| state.ledger.backlog.is_open(ticket);
        let waited = self.closed.wait_timeout_while(state, limit, is_open);
        let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
        state.waiters -= 1;
        !is_open(&mut state)
    }

    /// The same for a task, if it is the ticket of a job.
    pub(super) fn poll_ticket(&self, ticket: Ticket, waker: &Waker) -> Poll<()> {
        // A waker is user code, so it is neither cloned nor dropped under the lock.
        let waker = waker.clone();
        let mut state = lock(&self.state);
        if !state.ledger.backlog.is_open(ticket) {
            return Poll::Ready(());
        }
        let unused = state.ledger.backlog.wake_later(waker);
        drop((state, unused));
        Poll::Pending
    }
}

pub(super) struct Locked<'a> {
    shard: &'a Shard,
    /// `None` only while it is dropped.
    state: Option<MutexGuard<'a, State>>,
}

impl Locked<'_> {
    fn state(&mut self) -> &mut State {
        self.state.as_mut().expect("it is locked")
    }

    /// Runs `work` without the lock.
    pub fn unlocked<T>(self, work: impl FnOnce() -> T) -> (Self, T) {
        let shard = self.shard;
        drop(self);
        let outcome = work();
        (shard.lock(), outcome)
    }

    /// Ends a wash or a job, and unlocks. Whoever has run a job then wakes the tasks that wait.
    pub fn close(mut self, ticket: Ticket) {
        let (shard, state) = (self.shard, self.state());
        let (wakers, has_waiters) = (state.ledger.backlog.close(ticket), state.waiters > 0);
        drop(self);
        if has_waiters {
            shard.closed.notify_all();
        }
        shard.signals.announce_progress();
        wakers.into_iter().for_each(|waker| crate::notify::Callback::run(|| waker.wake()));
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let (shard, Some(mut state)) = (self.shard, self.state.take()) else { return };
        let State { ledger, listing, listed_due, .. } = &mut *state;
        let now = shard.deadlines.now();
        let weights = ledger.settle(now);
        let Some(place) = listing.as_ref() else { return };
        place.set(Column::Surplus, weights.surplus);
        place.set(Column::Dead, weights.dead);
        place.set(Column::Holding, weights.holding);
        place.set_fill(weights.fill);
        let mut has_work = place.set(Column::Work, weights.has_work.into());
        let is_polled = place.set(Column::Polled, weights.is_polled.into());
        // A deadline that has moved later is left as it is, and merely causes one look in vain.
        let due = Some(ledger.blocks.next_due()).filter(|&due| due > now).unwrap_or(u64::MAX);
        let due = if weights.is_gone { u64::MAX } else { due.min(*listed_due) };
        if due != *listed_due {
            has_work |= shard.deadlines.list(
                shard.id,
                &shard.this,
                std::mem::replace(listed_due, due),
                due,
            );
        }
        let gone = listing.take_if(|_| weights.is_gone);
        drop(state);
        gone.map(Listing::remove);
        if has_work {
            shard.signals.call();
        } else if is_polled {
            shard.signals.keep_polling();
        }
    }
}

impl Deref for Locked<'_> {
    type Target = Ledger;

    #[inline(always)]
    fn deref(&self) -> &Ledger {
        &self.state.as_ref().expect("it is locked").ledger
    }
}

impl DerefMut for Locked<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Ledger {
        &mut self.state().ledger
    }
}
