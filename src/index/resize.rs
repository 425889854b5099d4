//! Growing and shrinking, a few buckets at a time, while readers and writers go on.
//!
//! The index does not count its entries. It is told how many to expect before they are inserted,
//! and sizes itself by that.

use std::collections::VecDeque;
use std::io;
use std::ptr::NonNull;
use std::sync::TryLockError;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::bucket::{Bucket, Fingerprint, SLOTS};
use super::home::Home;
use super::table::Table;
use crate::arena::Hazards;
use crate::os::Pages;
use crate::profile::timed;
use crate::sync::{AtomicPtr, MIN_BUCKETS, Mutex, MutexGuard, Ordering, lock};

/// Shares of the slots in use, in percent.
#[derive(Clone, Copy)]
struct Load {
    /// Below this the table shrinks.
    sparse: usize,
    /// What a new table starts with.
    target: usize,
    /// Above this the table grows.
    crowded: usize,
}

impl Load {
    /// When memory is short. Above this target, too many entries would miss their home bucket.
    const SNUG: Self = Self { sparse: 56, target: 66, crowded: 74 };
    /// When memory is to spare, which buys fewer resizes and shorter searches.
    const LOOSE: Self = Self { sparse: 30, target: 50, crowded: 74 };
    /// Above this, inserts wait for the growth.
    const LIMIT: usize = 90;
}

/// Index bytes for each expected entry when memory is short.
pub const BYTES_PER_ENTRY: usize = (64 * 100usize).div_ceil(SLOTS * Load::SNUG.target);
/// The most entries to expect, which leaves eight fingerprints for each bucket.
pub const MAX_ENTRIES: usize =
    (Fingerprint::END / 8 * (SLOTS * Load::LOOSE.target) as u64 / 100) as usize;

/// Up to this many home buckets a table doubles, and it shrinks no further.
const SMALL: usize = 8 * MIN_BUCKETS;
/// Home buckets that are locked and copied together.
const STRIDE: usize = 32;
/// An old table returns its pages after every so many buckets, or after each eighth if sooner.
const DISCARD_EVERY: usize = 4096;

fn entries_at(percent: usize, homes: usize) -> usize {
    (homes as u64 * (SLOTS * percent) as u64 / 100) as usize
}

/// What is expected, and what there is to hold it.
struct Plan {
    expected: usize,
    /// Home buckets of the current table, and of the one that replaces it.
    homes: (usize, Option<usize>),
    pages: Pages,
    load: Load,
}

impl Plan {
    fn new(homes: usize) -> Self {
        Self { expected: 0, homes: (homes, None), pages: Pages::Small, load: Load::SNUG }
    }

    fn bytes(&self) -> usize {
        self.homes.0.max(self.homes.1.unwrap_or(0)) * size_of::<Bucket>()
    }

    fn is_over_limit(&self) -> bool {
        let (old, new) = self.homes;
        self.expected > entries_at(Load::LIMIT, new.map_or(old, |new| new.min(old)))
    }

    fn better_size(&self) -> Option<usize> {
        let (homes, _) = self.homes;
        let ideal =
            (self.expected as u64 * 100).div_ceil((SLOTS * self.load.target) as u64) as usize;
        if self.expected > entries_at(self.load.crowded, homes) {
            // A small table costs nothing, so spare it the many small steps.
            Some(ideal.max((2 * homes).min(SMALL)))
        } else {
            let ideal = ideal.max(SMALL);
            (self.expected < entries_at(self.load.sparse, homes) && ideal < homes).then_some(ideal)
        }
    }
}

/// A table on the heap. Not a `Box`, since other threads hold references to it as it moves.
struct OwnedTable(NonNull<Table>);

// SAFETY: a table is `Send` and `Sync`, and this owns one.
unsafe impl Send for OwnedTable {}

impl OwnedTable {
    fn new(homes: usize, pages: Pages) -> io::Result<Self> {
        Ok(Self(NonNull::from(Box::leak(Box::new(Table::new(homes, pages)?)))))
    }

    fn pointer(&self) -> *mut Table {
        self.0.as_ptr()
    }

    fn get(&self) -> &Table {
        // SAFETY: it lives until we are dropped.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for OwnedTable {
    fn drop(&mut self) {
        // SAFETY: it came from a box. It is dropped with the index, or when no table guard can reach it.
        drop(unsafe { Box::from_raw(self.pointer()) });
    }
}

/// All tables. Whoever holds their lock does the resizing.
struct Tables {
    /// Replaced, but perhaps still being visited. The oldest comes first.
    replaced: VecDeque<OwnedTable>,
    current: OwnedTable,
    successor: Option<OwnedTable>,
}

impl Tables {
    fn new(current: OwnedTable) -> Self {
        Self { replaced: VecDeque::new(), current, successor: None }
    }

    /// A table guard may go on from its table to any newer one, so they are freed strictly by age.
    fn free_replaced(&mut self) {
        if !self.replaced.is_empty()
            && let Ok(hazards) = Hazards::confirmed()
        {
            while self.replaced.pop_front_if(|table| !hazards.contains(table.pointer())).is_some() {
            }
        }
    }
}

/// Owns an index's tables, and replaces one by the next.
pub(super) struct Resizer {
    plan: Box<Mutex<Plan>>,
    tables: Box<Mutex<Tables>>,
    /// The plan's, to be read without its lock.
    bytes: Box<AtomicUsize>,
}

impl Resizer {
    /// Also returns where readers find the current table. The calls that resize have to be given it.
    pub fn new() -> io::Result<(Self, AtomicPtr<Table>)> {
        let table = OwnedTable::new(MIN_BUCKETS, Pages::Small)?;
        let current = AtomicPtr::new(table.pointer());
        let resizer = Self {
            plan: Box::new(Mutex::new(Plan::new(MIN_BUCKETS))),
            bytes: Box::new(Plan::new(MIN_BUCKETS).bytes().into()),
            tables: Box::new(Mutex::new(Tables::new(table))),
        };
        Ok((resizer, current))
    }

    pub fn expect(&self, entries: usize, pages: Pages) -> bool {
        let mut plan = timed(lock(&self.plan));
        (plan.expected, plan.pages) = (entries, pages);
        plan.homes.1.is_some() || plan.better_size().is_some()
    }

    pub fn offer(&self, unused_bytes: usize) {
        let mut plan = lock(&self.plan);
        let is_plenty = unused_bytes > plan.homes.0.max(SMALL) * size_of::<Bucket>() * 2;
        plan.load = if is_plenty { Load::LOOSE } else { Load::SNUG };
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn make_room(&self, current: &AtomicPtr<Table>) -> io::Result<()> {
        while timed(lock(&self.plan)).is_over_limit() {
            self.advance(current, lock(&self.tables), DISCARD_EVERY)?;
        }
        Ok(())
    }

    pub fn resize(&self, current: &AtomicPtr<Table>, buckets: usize) -> io::Result<bool> {
        match self.tables.try_lock() {
            Ok(tables) => self.advance(current, tables, buckets),
            Err(TryLockError::Poisoned(tables)) => {
                self.advance(current, tables.into_inner(), buckets)
            }
            Err(TryLockError::WouldBlock) => Ok(false),
        }
    }

    fn advance(
        &self,
        current: &AtomicPtr<Table>,
        mut tables: MutexGuard<'_, Tables>,
        buckets: usize,
    ) -> io::Result<bool> {
        if tables.successor.is_none() {
            tables.successor = self.begin(tables.current.get())?;
        }
        let Some(successor) = &tables.successor else {
            tables.free_replaced();
            return Ok(false);
        };
        let (old, new) = (tables.current.get(), successor.get());
        let from = old.home(old.moved());
        while old.moved() < Fingerprint::END && old.home(old.moved()) - from < buckets {
            move_with_pages(old, new, buckets.min(STRIDE));
        }
        let finished = old.moved() == Fingerprint::END;
        if let Some(new) = tables.successor.take_if(|_| finished) {
            // Release pairs with `TableGuard::begin`.
            current.store(new.pointer(), Ordering::Release);
            let mut plan = lock(&self.plan);
            plan.homes = (new.get().homes(), None);
            self.bytes.store(plan.bytes(), Relaxed);
            drop(plan);
            let old = std::mem::replace(&mut tables.current, new);
            tables.replaced.push_back(old);
            tables.free_replaced();
        }
        Ok(true)
    }

    fn begin(&self, current: &Table) -> io::Result<Option<OwnedTable>> {
        // Writers take the plan's lock, so it is not held while memory is mapped.
        let wanted =
            Some(lock(&self.plan)).and_then(|plan| Some((plan.better_size()?, plan.pages)));
        let Some((homes, pages)) = wanted else { return Ok(None) };
        let successor = OwnedTable::new(homes, pages)?;
        let mut plan = lock(&self.plan);
        if plan.expected > entries_at(Load::LIMIT, homes) && homes < plan.homes.0 {
            return Ok(None);
        }
        plan.homes.1 = Some(homes);
        self.bytes.store(plan.bytes(), Relaxed);
        // SAFETY: `Tables` frees tables by age, or all together when no table guard is left.
        unsafe { current.set_successor(successor.pointer()) };
        Ok(Some(successor))
    }
}

/// Moves a stride. Now and then `old` returns the pages behind the mark, and `new` takes those
/// ahead of it, so the two together need little more than the larger.
fn move_with_pages(old: &Table, new: &Table, stride: usize) {
    let leg = (old.homes() / 8).clamp(STRIDE, DISCARD_EVERY);
    let populate_leg = |number| new.populate(old.moved()..old.first_rank((number + 1) * leg));
    if old.is_whole() {
        populate_leg(0);
    }
    let before = old.home(old.moved()) / leg;
    move_stride(old, new, stride);
    let after = old.home(old.moved()) / leg;
    if after > before || old.moved() == Fingerprint::END {
        old.discard_moved();
        populate_leg(after);
    }
}

/// Copies the links of the next `stride` homes to `new`, and hands their fingerprints over.
fn move_stride(old: &Table, new: &Table, stride: usize) {
    let from = old.moved();
    let to = old.first_rank(old.home(from) + stride).next_multiple_of(Fingerprint::PER_PREFIX);
    let (first, last_home) = (old.home(from), old.home(to - 1));
    let (mut locked, mut last) = (Vec::with_capacity(2 * stride), last_home);
    for (number, bucket) in old.buckets().iter().enumerate().skip(first) {
        if number > last {
            break;
        }
        let bucket = bucket.lock();
        if number <= last_home {
            last = last.max(number + bucket.control().probe_distance());
        }
        locked.push(bucket);
    }
    let mut all_placed = true;
    for (fingerprint, slot) in locked.iter().flat_map(|bucket| bucket.used_slots()) {
        if (from..to).contains(&fingerprint.rank()) {
            // Below the load limit, with random hashes, the tail never fills. If it did, the entry
            // would merely be lost, as if evicted.
            all_placed &= Home::lock(new, fingerprint.rank()).add(fingerprint, slot);
        }
    }
    old.hand_over(to);
    // Not before: a panic would leave copies in `new` that no write to their keys unlinks.
    debug_assert!(all_placed);
}

#[cfg(test)]
mod tests {
    use std::panic::{AssertUnwindSafe, catch_unwind};

    use ahash::RandomState;

    use super::*;
    use crate::arena::{GenerationId, Label, Layout, PinHooks};
    use crate::index::Index;
    use crate::os::Reserve;

    struct NoHooks;

    impl PinHooks for NoHooks {
        fn pinned(&self) {}
        fn unpinned(&self) {}
    }

    #[test]
    fn a_move_into_too_small_a_table_leaves_no_second_link() {
        let index = Index::new(RandomState::with_seeds(1, 2, 3, 4)).unwrap();
        let generation = GenerationId::from_bits(1);
        let label = Label { generation, group: None, expires: false, weight: None, extra_align: 0 };
        let layout = Layout::new(label, 8, 0).unwrap();
        let keys: Vec<_> = (0..8000u64).map(u64::to_le_bytes).collect();
        let reserve = std::sync::Arc::<Reserve>::default();
        reserve.grow(1 << 20, Pages::Small, 0).unwrap();
        let (_owner, mut appender) =
            index.arena().open(reserve.carve(1 << 20, Pages::Small).unwrap(), NoHooks);
        index.expect(keys.len(), Pages::Small);
        index.make_room().unwrap();
        for key in &keys {
            let pending = appender.append(index.arena(), &layout, 0).fill(key, &[]);
            index.key(generation, key).write(|writer| writer.link(pending)).unwrap();
        }

        // Too low a figure, so that the new table overflows. Debug builds panic at that.
        index.expect(0, Pages::Small);
        let _ = catch_unwind(AssertUnwindSafe(|| index.resize(usize::MAX)));
        keys.iter().for_each(|key| index.key(generation, key).write(|writer| _ = writer.unlink()));
        index.expect(keys.len(), Pages::Small);
        index.make_room().unwrap();
        assert!(keys.iter().all(|key| index.key(generation, key).get().is_none()));
    }
}
