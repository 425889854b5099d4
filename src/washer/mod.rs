//! The washer: carries out the policy, on a background thread or on a writer that found no room.
//!
//! Locks are taken in this order, any of which may be skipped: a lane, the books, a block's
//! roster, a scope's blocks. An index bucket is locked with none of the first two held, or last.

#![forbid(unsafe_code)]

mod append;
mod background;
mod books;
mod counters;
mod history;
mod notes;
mod open;
mod room;
mod scope;
mod shelf;
mod source;
mod wash;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use ahash::RandomState;

pub use background::Background;
pub use books::{PoolReport, Purpose, TenantReport, Work};
pub use counters::Row;
pub use notes::BlockNotes;
pub use scope::{Live, Scope, Stamp};
pub use shelf::Shelf;
pub use source::{Cause, Listener, Source, listener_depth};

use self::books::Books;
use self::scope::Scopes;
use self::shelf::TenantId;
use crate::Error;
use crate::arena::{Block, Entry, Hazards, Pinned};
use crate::clock::{Clock, nanos};
use crate::index::{Index, Key, KeyHasher};
use crate::policy::{Bounds, Heat, Quota};
use crate::sync::{Condvar, Mutex, MutexGuard, lock};

pub struct Washer {
    pub index: Arc<Index<BlockNotes>>,
    pub scopes: Arc<Scopes>,
    pub clock: Box<dyn Clock>,
    /// Whether any cache has had a time to live.
    pub has_deadlines: AtomicBool,
    /// The time that washes go by. See `read_clock_for_washing`.
    washing_time: AtomicU64,
    has_thread: bool,
    /// See `policy_hash`.
    fixed_hasher: KeyHasher,
    books: Box<Mutex<Books>>,
    /// Signalled, with the books, when a wash ends or a block is freed.
    progress: Box<Condvar>,
    /// Signalled, with the books, to wake the background thread.
    chores: Box<Condvar>,
}

impl Washer {
    pub fn new(budget: usize, clock: Box<dyn Clock>, has_thread: bool) -> io::Result<Self> {
        let (index, scopes) = (Arc::new(Index::new(RandomState::new())?), Arc::new(Scopes::new()?));
        let books = Books::new(budget, Arc::clone(&index), Arc::clone(&scopes.counters));
        let books = Box::new(Mutex::new(books));
        Ok(Self {
            index,
            scopes,
            clock,
            has_deadlines: false.into(),
            washing_time: 0.into(),
            has_thread,
            fixed_hasher: KeyHasher::new(RandomState::with_seeds(1, 2, 3, 4)),
            books,
            progress: Box::default(),
            chores: Box::default(),
        })
    }

    fn books(&self) -> MutexGuard<'_, Books> {
        lock(&self.books)
    }

    /// Calls the user's clock.
    pub fn now(&self) -> u64 {
        nanos(self.clock.now())
    }

    /// The clock is user code, and other threads wait for a wash, so it is read before one begins.
    /// If it panics or comes back here, washes go by its last reading.
    fn read_clock_for_washing(&self) {
        if self.has_deadlines.load(Relaxed) && listener_depth() == 0 {
            let _nesting = source::Nesting::enter();
            let now = catch_unwind(AssertUnwindSafe(|| self.now())).unwrap_or(0);
            self.washing_time.fetch_max(now, Relaxed);
        }
    }

    /// The hash that ghosts and lots go by. The index's is random, and so cannot be aimed at; a
    /// pool without a thread uses a fixed one here, so that it evicts the same way every time.
    #[inline(always)]
    pub fn policy_hash(&self, key: Key<'_, '_, BlockNotes>) -> u64 {
        if self.has_thread { key.hash() } else { self.fixed_hasher.hash(key.scope(), key.bytes()) }
    }

    /// Why an entry may no longer be served, if there is a reason.
    #[inline]
    pub fn lapse(&self, entry: Entry<'_>, now: impl FnOnce() -> u64) -> Option<Cause> {
        if entry.group().is_some_and(|group| self.scopes.is_dropped(group)) {
            Some(Cause::Dropped)
        } else {
            entry.deadline().filter(|&deadline| deadline <= now()).map(|_| Cause::Expired)
        }
    }

    /// Counts an entry of `scope` that a writer has unlinked.
    #[inline]
    pub fn count_unlinked(&self, scope: &Scope, entry: &Pinned<'_, BlockNotes>, heat: Heat) {
        let (block, entry) = (entry.block(), entry.entry());
        let size = entry.size();
        let group = entry.group().map(|group| Arc::clone(&block.notes().roster()[&group].scope));
        group.as_deref().unwrap_or(scope).count(Live::entry(size).negated());
        block.notes().remove_warmth(heat, size);
        // A dropped group's bytes have been written off already.
        if group.is_none_or(|group| !group.is_dropped()) {
            self.mark_dead(block, size);
        }
    }

    /// The caller keeps `block` from being freed, and holds no lock.
    #[inline]
    pub fn mark_dead(&self, block: &Block<BlockNotes>, bytes: usize) {
        if block.notes().add_dead(bytes) {
            let mut books = self.books();
            books.regrade(block.id());
            self.wake_for_chores(&mut books);
        }
    }

    /// Marks the room of a scope that has been dropped, so that it is washed first.
    pub fn write_off(&self, scope: &Scope) {
        // In parts, so that writers who need a block can get at the books in between.
        for blocks in scope.blocks().chunks(256) {
            let mut books = self.books();
            let write_off = |&block| Some((books.write_off(block, scope)?, block));
            let abandoned: Vec<_> = blocks.iter().filter_map(write_off).collect();
            drop(books);
            abandoned.into_iter().for_each(|(shelf, block)| self.seal(&shelf, block));
            self.wake_for_chores(&mut self.books());
        }
    }

    /// Returns the tenant's common shelf.
    pub fn add_tenant(&self, quota: Quota) -> Result<Arc<Shelf>, Error> {
        self.books().add_tenant(quota)
    }

    pub fn add_shelf(&self, common: &Shelf, bounds: Bounds) -> Result<Arc<Shelf>, Error> {
        self.books().add_shelf(common.tenant(), bounds)
    }

    /// For a shelf whose scopes have all been dropped. Closing the common one ends its tenant.
    pub fn close_shelf(&self, shelf: &Shelf) {
        let blocks = self.books().close_shelf(shelf.id);
        blocks.into_iter().for_each(|block| self.seal(shelf, block));
        self.wake_for_chores(&mut self.books());
    }

    pub fn quota(&self, tenant: TenantId) -> Quota {
        self.books().quota(tenant)
    }

    pub fn set_quota(&self, common: &Shelf, quota: Quota) -> Result<(), Error> {
        let shelves = self.books().set_quota(common.tenant(), quota)?;
        shelves.into_iter().rev().for_each(|shelf| self.enforce_limit(Some(shelf)));
        self.call_background(&mut self.books());
        Ok(())
    }

    pub fn budget(&self) -> usize {
        self.books().budget
    }

    pub fn set_budget(&self, budget: usize) -> Result<(), Error> {
        let shelves = self.books().set_budget(budget)?;
        self.enforce_limit(None);
        shelves.into_iter().for_each(|shelf| self.enforce_limit(Some(shelf)));
        self.call_background(&mut self.books());
        Ok(())
    }

    pub fn charge(&self, shelf: &Shelf, purpose: Purpose, bytes: usize) -> Result<(), Error> {
        self.with_room(shelf, |request| self.books().charge(shelf.id, purpose, bytes, request))
    }

    pub fn refund(&self, shelf: &Shelf, purpose: Purpose, bytes: usize) {
        self.books().refund(shelf.id, purpose, bytes);
    }

    pub fn report(&self) -> PoolReport {
        self.books().report()
    }

    pub fn tenant_report(&self, tenant: TenantId) -> TenantReport {
        self.books().tenant_report(tenant, &Hazards::read())
    }

    /// Waits for the background thread to finish the wash that it may be in.
    pub fn validate(&self) {
        loop {
            let books = self.books();
            if !books.others_are_busy() {
                return books.validate();
            }
            drop(books);
            std::thread::yield_now();
        }
    }
}
