//! One request's search for room. In each round it gathers the facts, asks [`Retry`] for the steps that
//! apply, and takes the first that achieves anything.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::jobs::{self, InFlight};
use super::ledger::Ledger;
use super::shard::Shard;
use super::signals::SLICE;
use super::slabs::Urgency;
use super::victims::{self, Choice, Need, Unsettled};
use super::{Washer, dead, held, maintenance, wash};
use crate::Error;
use crate::arena::BLOCK_SIZE;
use crate::budget::{self, Access, Column, Level, PartitionId, Refusal, Request, Sum};
use crate::event::event;
use crate::notify::Ticket;
use crate::policy::{Caller, Claim, Coming, Goal, Grade, PATIENCE, Retry, Shortage, Step, Wait};

/// How many other tenants a writer looks at in one round, for what has expired or only needs collecting.
const COLLECTED_TENANTS: usize = 8;

/// What a step, or a round, came to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Outcome {
    Progress,
    Nothing,
    /// It has to wait, and cannot do so here.
    Stop,
}

impl From<bool> for Outcome {
    fn from(has_progressed: bool) -> Self {
        if has_progressed { Self::Progress } else { Self::Nothing }
    }
}

type Job = (Arc<Shard>, Ticket);

/// The limit that stands in the way.
struct Facts {
    level: Level,
    shortage: Shortage,
    claim: Claim,
    usable: usize,
    /// What anyone's washes will bring under that limit, after a fence or a job.
    leaving: usize,
    /// Whether what it lacks may be another request's credit.
    must_yield: bool,
}

/// Dropping it gives back the room that it has freed and not used.
pub struct Search<'a> {
    pub(super) washer: &'a Washer,
    /// The tenant that the room is for. `None` if it is for the pool.
    pub(super) own: Option<&'a Arc<Shard>>,
    pub(super) request: Request,
    pub(super) retry: Retry,
    pub(super) in_flight: InFlight,
    /// The bytes of the pinned blocks that it has unlinked.
    pub(super) unlinked_pinned: usize,
    /// Blocks that are parked from this serial number on have been looked at by it, or since it began.
    pub(super) first_serial: Option<u64>,
    /// What the last round had to pass over.
    unsettled: Unsettled,
    /// What a task has to wait for before its next attempt, with the job if it is one.
    pending: Option<(Wait, Option<Job>)>,
    /// When an attempt was first short of room.
    short_since: Option<Instant>,
}

impl<'a> Search<'a> {
    pub(super) fn new(
        washer: &'a Washer,
        own: Option<&'a Arc<Shard>>,
        request: Request,
        retry: Retry,
    ) -> Self {
        let (in_flight, unsettled) = Default::default();
        Self {
            washer,
            own,
            request,
            retry,
            in_flight,
            unlinked_pinned: 0,
            first_serial: None,
            unsettled,
            pending: None,
            short_since: None,
        }
    }

    pub(super) fn for_write(
        washer: &'a Washer,
        (shard, id): (&'a Arc<Shard>, PartitionId),
        caller: Caller,
    ) -> Self {
        Self::new(
            washer,
            Some(shard),
            Request::new(id, Access::Write),
            Retry::new(caller, Goal::Write),
        )
    }

    /// For work that is for no tenant in particular, or for a cut of the budget.
    pub(super) fn for_pool(washer: &'a Washer, caller: Caller, depth: usize) -> Self {
        let mut retry = Retry::new(caller, Goal::Cut);
        retry.depth = depth;
        Self::new(washer, None, Request::new(PartitionId::COMMON, Access::Clear), retry)
    }

    /// Repeats `attempt` until it is no longer short of room, and washes in between.
    #[inline(always)]
    pub(super) fn run<T>(
        &mut self,
        mut attempt: impl FnMut(&mut Request) -> Result<T, Refusal>,
    ) -> Result<T, Error> {
        loop {
            match attempt(&mut self.request) {
                Ok(done) => return Ok(done),
                Err(Refusal::Failed(error)) => return Err(error),
                Err(Refusal::Short) => self.go_on()?,
            }
        }
    }

    #[cold]
    fn go_on(&mut self) -> Result<(), Error> {
        self.short_since.get_or_insert_with(Instant::now);
        let mut outcome = self.round()?;
        // The next attempt could use a block that its rescues have opened, and would then repay nothing.
        while outcome == Some(Outcome::Progress)
            && !self.retry.is_thrifty()
            && self.is_over_budget()
        {
            outcome = self.round()?;
        }
        if outcome.is_none_or(|outcome| outcome == Outcome::Progress) {
            self.request.is_thrifty = self.retry.is_thrifty();
            return Ok(());
        }
        if !self.is_pending() {
            event!(DEBUG, "no room: nothing is left to wash", bytes = self.request.bytes);
        }
        Err(Error::NoRoom { size: self.request.bytes })
    }

    fn is_over_budget(&self) -> bool {
        self.washer.totals.used() > self.washer.memory.usable() + self.request.credit(Level::Pool)
    }

    /// Washes until its request would have room, as far as it can.
    pub(super) fn make_room(&mut self) {
        while matches!(self.round(), Ok(Some(Outcome::Progress))) {}
    }

    /// Whether a task's last attempt failed only because it has to wait.
    pub fn is_pending(&self) -> bool {
        self.pending.is_some()
    }

    /// Returns when another attempt is due.
    pub(super) async fn ready(&mut self) {
        let Some((wait, job)) = self.pending.take() else { return };
        let (start, slice) = (Instant::now(), self.retry.slice(wait, SLICE));
        jobs::deposit_credit(self, start + slice + PATIENCE);
        let job = job.as_ref().map(|(shard, ticket)| (&**shard, *ticket));
        let has_ended = self.washer.pause(job, start + slice).await;
        match job {
            Some((shard, _)) if !has_ended => self.note_job_wait(shard, wait, start.elapsed()),
            // Any more was the executor's delay.
            _ => self.retry.note_wait(wait, start.elapsed().min(slice)),
        }
        jobs::take_receipts(self);
    }

    pub(super) fn refresh_time(&self) {
        let is_write = self.retry.goal == Goal::Write;
        self.washer.refresh_time(if is_write { COLLECTED_TENANTS } else { usize::MAX });
    }

    pub(super) fn is_own(&self, shard: &Shard) -> bool {
        self.own.is_some_and(|own| std::ptr::eq(&**own, shard))
    }

    /// Whether washing a tenant would bring room in time, for all its listeners and destructors.
    pub(super) fn may_wash(&self, shard: &Shard, ledger: &Ledger) -> bool {
        let most = budget::parallel_washing(ledger.account.limit(Level::Tenant));
        let is_backlogged = || ledger.backlog.posted_bytes() > most || ledger.backlog.is_late();
        !shard.has_code() || self.retry.takes_code(self.is_own(shard), is_backlogged())
    }

    /// Has what `ledger` has just refunded to `partition` count for this request, less what rescues have
    /// `taken` for it.
    pub(super) fn earn(
        &mut self,
        shard: &Shard,
        ledger: &mut Ledger,
        partition: PartitionId,
        taken: usize,
    ) {
        let from = self.is_own(shard).then_some(partition);
        ledger.account.pay(&mut self.request, from, taken);
    }

    /// Frees the blocks in limbo, if they are worth a fence.
    pub(super) fn free_batch(&self, level: Level) -> Result<bool, Error> {
        let is_due = self.washer.memory.has_batch(level == Level::Pool);
        match is_due.then(|| self.washer.memory.free_blocks()) {
            Some(Err(cause)) if level == Level::Pool => Err(Error::fence(cause)),
            outcome => Ok(outcome.is_some_and(|it| it.is_ok())),
        }
    }

    /// Takes one step towards room. `None` if there is room already.
    fn round(&mut self) -> Result<Option<Outcome>, Error> {
        self.refresh_time();
        maintenance::keep_time(self.washer);
        jobs::take_receipts(self);
        let Some(facts) = self.gather() else { return Ok(None) };
        self.request.level = facts.level;
        for step in self.retry.steps(&facts.shortage) {
            // Of two requests that wait for each other's credit, the first to get here yields.
            if facts.must_yield && matches!(step, Step::Await(_)) && !facts.shortage.is_crowded {
                self.release();
            }
            self.retry.begin(step);
            match self.take(step, &facts)? {
                Outcome::Nothing => {}
                outcome => return Ok(Some(outcome)),
            }
        }
        Ok(Some(Outcome::Nothing))
    }

    fn take(&mut self, step: Step, facts: &Facts) -> Result<Outcome, Error> {
        let Facts { level, shortage, claim, usable, .. } = *facts;
        Ok(match step {
            Step::Collect => self.collect(level)?.into(),
            Step::ShrinkIndex => self.washer.memory.resize_index().into(),
            Step::DrainSlabs => {
                let washes = self.washer.work.blocks_washed();
                self.washer.memory.drain_slabs(self.urgency(&shortage), washes).into()
            }
            Step::Fence => jobs::fence_noted(self).map(|()| Outcome::Progress)?,
            Step::AwaitJobs => match self.in_flight.awaited(&self.retry) {
                None if self.retry.goal == Goal::Cut => self.await_progress(Wait::Peers),
                job => self.await_job(job),
            },
            Step::Await(Wait::OwnCode) => {
                let oldest = |own: &Arc<Shard>| {
                    Some((Arc::clone(own), own.lock().backlog.jobs().next()?, Wait::OwnCode))
                };
                self.await_job(self.own.and_then(oldest))
            }
            Step::Await(wait) => self.await_progress(wait),
            Step::Compact => {
                let choice = dead::choose(self, level, Grade::WORTH_COMPACTING);
                self.carry_out(choice, level)?
            }
            Step::Evict(tier) => {
                let need =
                    Need { search: self, level, tier, claim, deficit: shortage.deficit, usable };
                let (choice, unsettled) = victims::choose(&need);
                self.unsettled = self.unsettled.or(unsettled);
                self.carry_out(choice, level)?
            }
            Step::WriteOff => {
                held::write_off(self, shortage.deficit.min(claim.shortfall + BLOCK_SIZE), usable)
                    .into()
            }
            Step::Recheck => held::recheck(self, level).into(),
            Step::Settle => Outcome::Progress,
            Step::LookAgain => (std::thread::yield_now(), Outcome::Progress).1,
        })
    }

    fn carry_out(&mut self, choice: Choice, level: Level) -> Result<Outcome, Error> {
        Ok(match choice {
            Choice::Wash(victim) => {
                wash::wash(self, victim);
                self.free_batch(level).map(|_| Outcome::Progress)?
            }
            Choice::Busy if self.free_batch(Level::Pool)? => Outcome::Progress,
            Choice::Busy if self.retry.may_wait(Wait::Peers) => self.await_progress(Wait::Peers),
            Choice::Busy => Outcome::Stop,
            Choice::Nothing => Outcome::Nothing,
        })
    }

    /// Looks at its own tenant, and for the pool at a few others that have anything to look at.
    pub(super) fn collect(&mut self, level: Level) -> Result<bool, Error> {
        let count = if level == Level::Pool { COLLECTED_TENANTS } else { 0 };
        let others = self.washer.draw(Column::Polled, count).into_iter().map(|it| it.0);
        let own = self.own;
        let others = others.filter(|it| own.is_none_or(|own| !Arc::ptr_eq(own, it)));
        let shards: Vec<_> = own.cloned().into_iter().chain(others).collect();
        let has_collected = jobs::collect(self, &shards)?;
        Ok(self.free_batch(level)? || has_collected)
    }

    fn await_progress(&mut self, wait: Wait) -> Outcome {
        let (start, washer) = (Instant::now(), self.washer);
        let washed = washer.work.blocks_washed();
        washer.notifiers.prod();
        if self.retry.caller == Caller::Task {
            return (self.pending = Some((wait, None)), Outcome::Stop).1;
        }
        washer
            .signals
            .await_progress(self.retry.patience(wait), || washer.work.blocks_washed() == washed);
        self.retry.note_wait(wait, start.elapsed());
        Outcome::Progress
    }

    fn await_job(&mut self, job: Option<(Arc<Shard>, Ticket, Wait)>) -> Outcome {
        match job {
            Some((shard, ticket, wait)) if self.retry.caller == Caller::Task => {
                (self.pending = Some((wait, Some((shard, ticket)))), Outcome::Stop).1
            }
            Some((shard, ticket, wait)) => {
                (self.sleep_for(&shard, ticket, wait), Outcome::Progress).1
            }
            None => Outcome::Progress,
        }
    }

    /// Waits a moment for a job. Returns whether it has ended.
    pub(super) fn sleep_for(&mut self, shard: &Shard, ticket: Ticket, wait: Wait) -> bool {
        let start = Instant::now();
        let has_ended = shard.await_ticket(ticket, self.retry.patience(wait).min(SLICE));
        if has_ended {
            self.retry.note_wait(wait, start.elapsed().min(SLICE));
        } else {
            self.note_job_wait(shard, wait, start.elapsed());
        }
        jobs::take_receipts(self);
        has_ended
    }

    /// A notifier that only lacks a core is no slow neighbour.
    fn note_job_wait(&mut self, shard: &Shard, wait: Wait, time: Duration) {
        let is_starting = self.washer.notifiers.prod()
            && self.retry.may_wait(Wait::Peers)
            && !shard.lock().backlog.is_running();
        self.retry.note_wait(if is_starting { Wait::Peers } else { wait }, time);
    }

    /// `None` if nothing is short.
    fn gather(&mut self) -> Option<Facts> {
        let (totals, usable) = (&self.washer.totals, self.washer.memory.usable());
        let mut facts = match self.own {
            Some(own) => self.gather_in(&own.lock(), usable)?,
            None => {
                let deficit = (totals.used() + totals.headroom()).checked_sub(usable + 1)? + 1;
                let leaving = totals.sum(Sum::Washing) + totals.sum(Sum::BorrowedLeaving);
                let is_owed = totals.used() > usable + leaving;
                let shortage = Shortage {
                    deficit,
                    is_pools: true,
                    may_borrow: true,
                    is_owed,
                    ..Shortage::default()
                };
                Facts {
                    level: Level::Pool,
                    shortage,
                    claim: Claim { owed: 1, shortfall: usize::MAX },
                    usable,
                    leaving: totals.sum(Sum::BorrowedLeaving),
                    must_yield: false,
                }
            }
        };
        let (shortage, unsettled) = (&mut facts.shortage, std::mem::take(&mut self.unsettled));
        shortage.unfenced = self.in_flight.unfenced_bytes();
        shortage.coming.peers |= unsettled.bytes;
        shortage.coming.neighbours |= unsettled.objects;
        if shortage.is_pools {
            facts.must_yield |= self.add_pool_facts(shortage);
        }
        // The background thread does not wait for its jobs, so it counts those of earlier searches too. So
        // does a cut, which that thread works on as well, or the two would each wash all of it.
        let (all, own) = (
            facts.leaving.saturating_sub(shortage.unfenced),
            self.in_flight.posted_bytes(&self.retry),
        );
        let shares_cut = self.retry.goal == Goal::Cut
            && self.retry.depth == 0
            && self.retry.may_wait(Wait::Peers);
        shortage.posted = match self.retry.caller {
            Caller::Background => all,
            _ if shares_cut => all.max(own),
            _ => own,
        };
        Some(facts)
    }

    fn gather_in(&mut self, ledger: &Ledger, usable: usize) -> Option<Facts> {
        let (account, request) = (&ledger.account, &self.request);
        let (level, deficit) = account.shortage(request, usable)?;
        self.retry.depth = self.retry.depth.max(ledger.backlog.depth());
        let (usage, is_pools, is_late) =
            (account.usage(level), level == Level::Pool, ledger.backlog.is_late());
        let (owed, credit) = (account.owed(usable), request.credit(Level::Pool));
        let shortfall = owed.saturating_sub(usage.bytes + credit);
        // Its minimum covers the request, or is at least half unused.
        let is_owed = owed.saturating_sub(usage.bytes) >= request.bytes.min(owed / 2).max(1);
        let own_credit = request.credit(if is_pools { Level::Tenant } else { level });
        // Further up the stack, the credit may be this very thread's.
        let must_yield = usage.reserved > own_credit && self.retry.depth == 0;
        let shortage = Shortage {
            deficit,
            is_pools,
            // Others do not wash a tenant that is late, so it must not grow at their cost meanwhile.
            may_borrow: account.outside() == 0 && (!is_late || is_owed),
            is_below_minimum: shortfall > 0,
            is_owed,
            is_crowded: !is_pools && usage.washing > budget::parallel_washing(account.limit(level)),
            coming: Coming {
                peers: usage.washing > 0 || must_yield,
                own_code: ledger.backlog.jobs().next().is_some(),
                neighbours: ledger.retirees.fresh_bytes() > 0,
            },
            ..Shortage::default()
        };
        let leaving =
            if is_pools { self.washer.totals.sum(Sum::BorrowedLeaving) } else { usage.leaving };
        Some(Facts {
            level,
            shortage,
            claim: Claim { owed, shortfall },
            usable,
            leaving,
            must_yield,
        })
    }

    fn urgency(&self, shortage: &Shortage) -> Urgency {
        let is_high = shortage.is_below_minimum || self.retry.goal == Goal::Cut;
        if is_high { Urgency::High } else { Urgency::Usual }
    }

    /// Returns whether other requests have much credit.
    fn add_pool_facts(&self, shortage: &mut Shortage) -> bool {
        let (totals, memory) = (&self.washer.totals, &self.washer.memory);
        shortage.is_index_oversized = memory.is_index_oversized();
        shortage.has_sparse_slabs =
            memory.wants_drain(self.urgency(shortage), self.washer.work.blocks_washed());
        shortage.is_crowded = totals.sum(Sum::Washing) > budget::parallel_washing(totals.budget())
            || memory.limbo.freeing() >= shortage.deficit;
        let others = totals.credit().saturating_sub(self.request.credit(Level::Pool));
        let (is_gathered, has_jobs) = (others > totals.budget() / 8, totals.sum(Sum::Leaving) > 0);
        if shortage.may_borrow {
            shortage.coming.peers |= totals.sum(Sum::BorrowedWashing) + memory.limbo.freeing() > 0
                || shortage.is_index_oversized
                || memory.drains.is_under_way()
                || is_gathered && !has_jobs;
            shortage.coming.neighbours |=
                totals.sum(Sum::BorrowedLeaving) > 0 || is_gathered && has_jobs;
        }
        is_gathered
    }

    /// Gives back the room that it has freed and not used.
    pub(super) fn release(&mut self) {
        self.washer.totals.release(&mut self.request);
        let [partition, tenant, _] = self.request.levels().map(|level| self.request.credit(level));
        if let Some(own) = self.own.filter(|_| partition + tenant > 0) {
            own.lock().account.release(&mut self.request);
        }
    }
}

impl Drop for Search<'_> {
    fn drop(&mut self) {
        self.release();
        if let Some((own, since)) = self.own.zip(self.short_since) {
            own.room_wait.add(since.elapsed(), 1);
        }
        self.washer.signals.announce_progress();
    }
}
