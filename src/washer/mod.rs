//! The washer: gathers the facts, asks the policy, and carries it out, on a writer that found no room or
//! on the background thread. `search.rs` is the place to start.
//!
//! Locks are taken in this order, any of which may be skipped: a lane, one tenant, a block's manifest.
//! Those that all tenants share come last, and are held for a few instructions. An index bucket is
//! locked with neither of the first two held, or last.

#![forbid(unsafe_code)]

mod allocate;
mod background;
mod charge;
mod cuts;
mod dead;
mod deadlines;
mod held;
mod jobs;
mod lapsed;
mod ledger;
mod maintenance;
mod memory;
mod models;
mod owner;
mod receipt;
mod report;
mod search;
mod shard;
mod signals;
mod slabs;
mod validate;
mod victims;
mod wash;

use std::future::poll_fn;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Instant;

use ahash::RandomState;

pub use allocate::admit;
pub use background::{Threads, Timer};
pub use charge::Charged;
pub use lapsed::await_jobs;
pub use models::Models;
#[cfg(feature = "disk")]
pub use models::Traffic;
pub use owner::Owner;
pub use report::{PoolReport, TenantReport, Work};
pub use search::Search;

use self::deadlines::Deadlines;
use self::ledger::Ledger;
use self::maintenance::Ticker;
use self::memory::Memory;
use self::report::WorkCounts;
use self::shard::Shard;
use self::signals::Signals;
use self::victims::SharedQueue;
use crate::Error;
use crate::arena::{Entry, Link, Pinned};
use crate::budget::{Account, Column, Directory, PartitionId, Quota, Standing, Totals};
use crate::clock::{Clock, PoolTime};
use crate::index::{Index, Key, KeyHasher};
use crate::notify::{Notifiers, Ticket, is_in_callback};
use crate::policy::{self, Caller, Savings};
use crate::store::{BlockMeta, Generation, Generations, Partition, Removal};

/// What is written while the pool works is boxed, away from what every call reads.
pub struct Washer {
    pub index: Arc<Index<BlockMeta>>,
    pub generations: Arc<Generations>,
    pub time: PoolTime,
    /// Whether any entry may have had a deadline.
    pub has_deadlines: AtomicBool,
    /// See `policy_hash`.
    fixed_hasher: Option<KeyHasher>,
    totals: Arc<Totals>,
    directory: Directory<Shard>,
    memory: Box<Memory>,
    victims: Box<SharedQueue>,
    models: Box<Models<Partition>>,
    ticker: Box<Ticker>,
    deadlines: Arc<Deadlines>,
    notifiers: Arc<Notifiers<Arc<Shard>>>,
    signals: Arc<Signals>,
    work: Box<WorkCounts>,
}

impl Drop for Washer {
    fn drop(&mut self) {
        self.directory.all().for_each(|shard| shard.unlist());
    }
}

impl Washer {
    pub fn new(
        budget: usize,
        clock: Option<Box<dyn Clock>>,
        has_thread: bool,
    ) -> io::Result<Arc<Self>> {
        let (index, generations) =
            (Arc::new(Index::new(RandomState::new())?), Arc::new(Generations::new()?));
        let totals = Arc::new(Totals::new(budget));
        let memory = Box::new(Memory::new(&totals, &index, &generations));
        Ok(Arc::new_cyclic(|this: &Weak<Self>| {
            let this = Weak::clone(this);
            let serve = move |shard| {
                this.upgrade().is_some_and(|it| jobs::serve(&it, &shard)).then_some(shard)
            };
            Self {
                index,
                generations,
                time: PoolTime::new(clock),
                has_deadlines: false.into(),
                fixed_hasher: (!has_thread)
                    .then(|| KeyHasher::new(RandomState::with_seeds(1, 2, 3, 4))),
                totals,
                directory: Directory::default(),
                models: Box::new(Models::new(&memory.other_bytes)),
                memory,
                victims: Box::default(),
                ticker: Box::default(),
                deadlines: Arc::new(Deadlines::new()),
                notifiers: Notifiers::new(serve),
                signals: Arc::new(Signals::new(has_thread)),
                work: Box::default(),
            }
        }))
    }

    /// False also in a forked child.
    fn has_thread(&self) -> bool {
        self.signals.has_thread()
    }

    /// Whether the same calls have to evict the same entries each time.
    #[inline(always)]
    pub fn is_repeatable(&self) -> bool {
        self.fixed_hasher.is_some()
    }

    /// The hash that ghosts and samples go by. The index's is random, and so cannot be aimed at; a pool
    /// without a thread uses a fixed one here, so that it evicts the same way every time.
    #[inline(always)]
    pub fn policy_hash(&self, key: Key<'_, '_, BlockMeta>) -> u64 {
        match &self.fixed_hasher {
            Some(hasher) => hasher.hash(key.generation(), key.bytes()),
            None => key.hash(),
        }
    }

    #[inline(always)]
    pub fn policy_hash_of(&self, entry: Entry<'_>) -> u64 {
        let (generation, key) = (entry.generation(), entry.contents().key);
        match &self.fixed_hasher {
            Some(hasher) => hasher.hash(generation, key),
            None => self.index.key(generation, key).hash(),
        }
    }

    fn load_hash(&self, entry: Entry<'_>) -> u64 {
        self.index.key(entry.generation(), entry.load_key()).hash()
    }

    fn draw(&self, column: Column, count: usize) -> Vec<(Arc<Shard>, usize)> {
        if count == 0 || self.directory.total(column) == 0 {
            return Vec::new();
        }
        self.directory.draw(column, count, policy::scramble(self.totals.next_serial()))
    }

    /// Tells up to `most` tenants that they have entries which have expired.
    fn refresh_time(&self, most: usize) {
        if self.has_deadlines.load(Relaxed) {
            self.deadlines.refresh(&self.time, most);
        }
    }

    fn read_time(&self) {
        if self.has_deadlines.load(Relaxed) {
            self.deadlines.read(&self.time, usize::MAX);
        }
    }

    /// How many of the pool's jobs this thread is in. It asks every tenant.
    pub fn depth(&self) -> usize {
        self.directory.all().map(|shard| shard.lock().backlog.depth()).sum()
    }

    /// Without the thread nothing could wake a task, so it is a writer like any other.
    fn writer(&self, is_task: bool) -> Caller {
        if is_task && self.has_thread() { Caller::Task } else { Caller::Writer }
    }

    /// A task's sleep until `end`, or until a job has ended. Returns whether it has.
    async fn pause(&self, job: Option<(&Shard, Ticket)>, end: Instant) -> bool {
        let mut alarmed = None::<Waker>;
        poll_fn(|context| {
            let waker = context.waker();
            if job.is_some_and(|(shard, ticket)| shard.poll_ticket(ticket, waker).is_ready()) {
                return Poll::Ready(true);
            }
            if Instant::now() >= end {
                return Poll::Ready(false);
            }
            if self.has_thread() && !alarmed.as_ref().is_some_and(|it| it.will_wake(waker)) {
                self.signals.set_alarm(end, alarmed.insert(waker.clone()).clone());
            }
            Poll::Pending
        })
        .await
    }

    /// Looks now and then whether a task can go on, for at most `limit`. Returns whether it can.
    #[cfg(feature = "disk")]
    pub async fn await_condition(
        &self,
        limit: std::time::Duration,
        holds: impl Fn() -> bool,
    ) -> bool {
        let start = Instant::now();
        while !holds() {
            let left = limit.saturating_sub(start.elapsed());
            if left.is_zero() || !self.has_thread() {
                return false;
            }
            self.pause(None, Instant::now() + left.min(signals::SLICE / 4)).await;
        }
        true
    }

    /// Repeats `attempt` for as long as it fails only because a thread would have slept.
    pub async fn retry_as_task<T>(
        &self,
        owner: &Owner,
        mut attempt: impl FnMut(&mut Search<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let mut search = Search::for_write(self, owner.key(), self.writer(true));
        loop {
            match attempt(&mut search) {
                Err(_) if search.is_pending() => {}
                outcome => return outcome,
            }
            search.ready().await;
        }
    }

    /// Returns the tenant's common partition.
    pub fn add_tenant(&self, quota: Quota) -> Result<Owner, Error> {
        let mut ledger = Ledger::new(Account::open(&self.totals, quota)?);
        let (pins, clock) = (Arc::clone(ledger.account.pins()), Arc::clone(&self.ticker.clock));
        let partition = Arc::new(Partition::new(PartitionId::COMMON, pins, clock));
        ledger.blocks.add_partition(Arc::clone(&partition));
        let shard = self
            .directory
            .add(|listing| Shard::new(ledger, listing, (&self.signals, &self.deadlines)));
        Ok(Owner { partition, shard })
    }

    pub fn set_quota(&self, owner: &Owner, quota: Quota) -> Result<(), Error> {
        let mut ledger = owner.shard.lock();
        ledger.account.set_quota(quota)?;
        let depth = ledger.backlog.depth();
        ledger.account.begin_cut();
        drop(ledger);
        cuts::enforce(self, (Caller::Operator, depth), std::slice::from_ref(&owner.shard));
        Ok(())
    }

    pub fn shared_savings(&self) -> Savings {
        self.models.shared.savings()
    }

    #[cfg(feature = "disk")]
    pub fn shared_forecast(&self) -> Arc<policy::Forecast> {
        self.models.shared.forecast()
    }

    /// The pool's, and the count of the memory that no tenant is charged for.
    #[cfg(feature = "disk")]
    pub fn totals(&self) -> (&Arc<Totals>, &Arc<std::sync::atomic::AtomicUsize>) {
        (&self.totals, &self.memory.other_bytes)
    }

    pub fn budget(&self) -> usize {
        self.totals.budget()
    }

    pub fn set_budget(&self, budget: usize) -> Result<(), Error> {
        self.totals.set_ceiling(budget)?;
        cuts::meet_budget(self, Caller::Operator);
        Ok(())
    }

    /// Sets the budget to what `decide` says, and returns the old and the new one. The minimums and the
    /// ceiling cannot change while that runs.
    pub fn steer_budget(
        &self,
        caller: Caller,
        decide: impl FnOnce(Standing) -> usize,
    ) -> (usize, usize) {
        let (old, new) = self.totals.steer(self.memory.resident(), decide);
        if new < old {
            cuts::meet_budget(self, caller);
        }
        (old, new)
    }

    /// Takes over an object that a writer has unlinked. It may run user code, so the writer holds no
    /// lock, and it no longer borrows the object.
    #[inline]
    pub fn retire(&self, owner: &Owner, link: Link, is_task: bool) {
        let removal = owner.partition.removed.push(link, owner.partition.pins().fair_share());
        if removal != Removal::Other {
            self.note_removed(owner, removal, is_task);
        }
    }

    #[cold]
    fn note_removed(&self, owner: &Owner, removal: Removal, is_task: bool) {
        let mut ledger = owner.shard.lock();
        // A destructor may remove further objects, and must not start on theirs.
        if removal == Removal::First || is_in_callback() {
            ledger.has_removed = true;
            return;
        }
        ledger.gather_removed();
        drop(ledger);
        let search = &mut Search::for_write(self, owner.key(), self.writer(is_task));
        // A fence that is refused shows in the next request that needs it.
        let _ = jobs::fence(search, std::slice::from_ref(&owner.shard));
    }

    /// See [`lapsed::report`].
    pub fn report_lapsed(
        &self,
        owner: &Owner,
        generation: &Arc<Generation>,
        entry: Pinned<'_, BlockMeta>,
        is_task: bool,
    ) {
        lapsed::report(self, owner, generation, entry, self.writer(is_task));
    }

    /// See [`maintenance::wash_all`].
    pub fn wash_all(&self, only: Option<&Owner>) {
        maintenance::wash_all(self, only.map(|owner| &owner.shard));
    }

    /// See [`validate::validate`].
    pub fn validate(&self) {
        validate::validate(self);
    }
}
