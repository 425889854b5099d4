//! The washer: carries out the policy, on a background thread or on a writer that found no room.
//!
//! Locks are taken in this order, any of which may be skipped: a lane, the books, a block's
//! manifest, a generation's groups. An index bucket is locked with none of the first two held, or last.

#![forbid(unsafe_code)]

mod append;
mod background;
mod books;
mod chores;
mod couriers;
mod free;
mod lock;
mod reap;
mod room;
mod wash;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use ahash::RandomState;

pub use background::{Background, Timer};
pub use books::{PoolReport, Purpose, TenantReport, Work};

use self::books::Books;
use self::couriers::Couriers;
use crate::Error;
use crate::arena::{Block, Entry, Hazards};
use crate::clock::{Clock, PoolTime};
use crate::index::{Index, Key, KeyHasher};
use crate::os::{Process, Reserve};
use crate::policy::{Asker, Bounds, Quota, Standing};
use crate::store::{
    BlockMeta, Generations, Nesting, Partition, PartitionId, TenantId, UniqueId, listener_depth,
};
use crate::sync::{Condvar, Mutex};

/// Who wants room, and in which tenant.
type Asking = (Asker, Option<TenantId>);

pub struct Washer {
    pub index: Arc<Index<BlockMeta>>,
    pub generations: Arc<Generations>,
    pub time: PoolTime,
    /// Whether any entry may have had a deadline.
    pub has_deadlines: AtomicBool,
    /// The process that has the background thread, if there is one.
    threads_process: Option<Process>,
    /// See `policy_hash`.
    fixed_hasher: KeyHasher,
    books: Box<Mutex<Books>>,
    /// Signalled, with the books, when a wash ends or a block is freed.
    progress: Box<Condvar>,
    reserve: Arc<Reserve>,
    /// Whether it has been reported that the system refuses to take pages back.
    keeps_pages: AtomicBool,
    couriers: Box<Couriers>,
    this: Weak<Self>,
}

impl Drop for Washer {
    fn drop(&mut self) {
        self.reserve.close();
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
        let reserve = Arc::default();
        let books =
            Books::new(budget, Arc::clone(&index), Arc::clone(&generations), Arc::clone(&reserve));
        Ok(Arc::new_cyclic(|this| Self {
            index,
            generations,
            time: PoolTime::new(clock),
            has_deadlines: false.into(),
            threads_process: has_thread.then(Process::current),
            fixed_hasher: KeyHasher::new(RandomState::with_seeds(1, 2, 3, 4)),
            books: Box::new(Mutex::new(books)),
            progress: Box::default(),
            reserve,
            keeps_pages: false.into(),
            couriers: Box::default(),
            this: Weak::clone(this),
        }))
    }

    /// False also in a forked child.
    fn has_thread(&self) -> bool {
        self.threads_process.is_some_and(Process::is_current)
    }

    /// Whether the same calls have to evict the same entries each time.
    #[inline(always)]
    pub fn is_repeatable(&self) -> bool {
        self.threads_process.is_none()
    }

    /// The clock is user code, and other threads wait for a wash, so it is read before one begins.
    /// If it panics or comes back here, washes go by its last reading.
    fn read_clock_for_washing(&self) {
        if self.has_deadlines.load(Relaxed) && listener_depth() == 0 {
            let _nesting = Nesting::enter();
            let now = catch_unwind(AssertUnwindSafe(|| self.time.now())).unwrap_or(0);
            let mut books = self.books();
            books.washing_time = if now == 0 { books.washing_time } else { now };
        }
    }

    /// The hash that ghosts and sampled keys go by. The index's is random, and so cannot be aimed at; a
    /// pool without a thread uses a fixed one here, so that it evicts the same way every time.
    #[inline(always)]
    pub fn policy_hash(&self, key: Key<'_, '_, BlockMeta>) -> u64 {
        if self.is_repeatable() {
            self.fixed_hasher.hash(key.generation(), key.bytes())
        } else {
            key.hash()
        }
    }

    #[inline(always)]
    pub fn policy_hash_of(&self, entry: Entry<'_>) -> u64 {
        let (generation, key) = (entry.generation(), entry.contents().key);
        if self.is_repeatable() {
            self.fixed_hasher.hash(generation, key)
        } else {
            self.index.key(generation, key).hash()
        }
    }

    /// Counts an entry that is not linked as dead. The caller keeps `block` from being freed, and
    /// holds no lock.
    #[inline]
    pub fn mark_dead(&self, block: &Block<BlockMeta>, entry: Entry<'_>) {
        block.meta().note(entry, None);
        if block.meta().add_dead(entry.size(), entry.weight()) {
            let mut books = self.books();
            books.regrade(block.id());
            books.wake_for_chores();
        }
    }

    /// Has `block` looked at again when an entry of its that has this deadline is `due`. The caller has
    /// that entry's pending entry.
    #[inline]
    pub fn schedule_expiry(&self, block: &Block<BlockMeta>, deadline: u64, due: u64) {
        if block.meta().is_earliest(deadline) {
            let mut books = self.books();
            books.advance_due(block.id(), due);
            books.wake_for_chores();
        }
    }

    /// Marks the room of a generation or group that has been dropped, so that it is washed first.
    pub fn write_off(&self, partition: &Partition, owner: UniqueId) {
        let blocks = self.books().blocks_of(partition.id, owner);
        // In parts, so that writers who need a block can get at the books in between.
        for blocks in blocks.chunks(256) {
            let mut books = self.books();
            let write_off = |&block| Some((books.write_off(block, owner)?, block));
            let abandoned: Vec<_> = blocks.iter().filter_map(write_off).collect();
            drop(books);
            abandoned.into_iter().for_each(|(partition, block)| self.seal(&partition, block));
            self.books().wake_for_chores();
        }
    }

    /// Returns the tenant's common partition.
    pub fn add_tenant(&self, quota: Quota) -> Result<Arc<Partition>, Error> {
        self.books().add_tenant(quota)
    }

    pub fn add_partition(
        &self,
        common: &Partition,
        bounds: Bounds,
    ) -> Result<Arc<Partition>, Error> {
        self.books().add_partition(common.tenant(), bounds)
    }

    /// For a partition whose generations have all been dropped. Closing the common one ends its tenant.
    pub fn close_partition(&self, partition: &Partition) {
        let blocks = self.books().close_partition(partition.id);
        blocks.into_iter().for_each(|block| self.seal(partition, block));
        self.books().wake_for_chores();
    }

    pub fn quota(&self, tenant: TenantId) -> Quota {
        self.books().quota(tenant)
    }

    pub fn set_quota(&self, common: &Partition, quota: Quota) -> Result<(), Error> {
        self.books().set_quota(common.tenant(), quota)?;
        self.meet_limits();
        Ok(())
    }

    pub fn budget(&self) -> usize {
        self.books().budget
    }

    pub fn set_budget(&self, budget: usize) -> Result<(), Error> {
        self.books().set_ceiling(budget)?;
        self.meet_limits();
        Ok(())
    }

    /// Sets the budget to what `decide` says, and returns the old and the new one. It runs with the
    /// books locked, so that the minimums and the ceiling cannot change under it.
    pub fn steer_budget(&self, decide: impl FnOnce(Standing) -> usize) -> (usize, usize) {
        let mut books = self.books();
        books.is_steered = true;
        let (old, new) = (books.budget, decide(books.pool_standing()));
        if new == old || books.set_budget(new).is_err() {
            return (old, old);
        }
        drop(books);
        self.meet_limits();
        (old, new)
    }

    fn meet_limits(&self) {
        self.enforce_limits();
        self.books().call_background();
    }

    pub fn charge(
        &self,
        partition: PartitionId,
        purpose: Purpose,
        bytes: usize,
    ) -> Result<(), Error> {
        self.with_room(partition, room::writers_effort(), |request| {
            self.books().charge(partition, purpose, bytes, request)
        })
    }

    pub fn refund(&self, partition: PartitionId, purpose: Purpose, bytes: usize) {
        self.books().refund(partition, purpose, bytes);
    }

    pub fn report(&self) -> PoolReport {
        self.books().report()
    }

    pub fn tenant_report(&self, tenant: TenantId) -> TenantReport {
        let hazards = Hazards::read();
        self.books().tenant_report(tenant, &hazards)
    }

    /// Waits for the background thread to finish the wash that it may be in.
    pub fn validate(&self) {
        loop {
            let books = self.books();
            if books.is_at_rest() {
                return books.validate();
            }
            drop(books);
            std::thread::yield_now();
        }
    }
}
