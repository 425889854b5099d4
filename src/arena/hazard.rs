//! Hazard slots: how a thread says what it is reading without writing to a shared cache line.
//!
//! A reader stores an address in a slot of its own record, passes the light fence, and checks that
//! the thing is still reachable. Whoever frees things makes them unreachable, passes the heavy
//! fence, and reads all slots. One of the two sees the other's write.
//!
//! Records are shared by all pools and never freed. A thread takes one on first use and leaves it
//! for another thread when it ends, so there are as many as there ever were threads at once.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr::{self, NonNull};
use std::{iter, mem};

use crate::sync::{
    AtomicBool, AtomicPtr, AtomicU32, BLOCK_HAZARDS, LightFence, Ordering, global, heavy_fence,
    prepare_fences,
};

/// The value of a slot that protects nothing.
const FREE: *mut () = ptr::null_mut();

/// What a record's slot for a table holds between table guards. It is `FREE` only with the usual fence,
/// so that one test shows a table guard that it may take the quick way.
#[inline(always)]
fn idle(fence: LightFence) -> *mut () {
    if fence == LightFence::USUAL { FREE } else { ptr::without_provenance_mut(1) }
}

type Slot = AtomicPtr<()>;

#[repr(C, align(128))]
struct Record {
    /// Protects the index table while a guard lives, and is not [`idle`] exactly then.
    table: Slot,
    /// Dense, starting at zero.
    number: u32,
    /// That, and [`NO_NUMBER`] for each call of [`while_numbers_are_unused`] that is under way.
    usable_number: AtomicU32,
    /// The last is given up before the next is asked for, so one is always free.
    blocks: [Slot; BLOCK_HAZARDS],
    taken: AtomicBool,
    /// Whether its thread is in [`with_thread_number`].
    uses_number: AtomicBool,
    fence: LightFence,
    older: Option<&'static Record>,
    /// For an object, on the way to its entry.
    passing: Slot,
}

global!(static NEWEST: AtomicPtr<Record> = AtomicPtr::new(ptr::null_mut()));
// Kept apart from its destructor, so that reading it needs no check of the thread's state.
global!(thread MINE: Cell<Option<&'static Record>> = Cell::new(None));
global!(thread AT_EXIT: ReturnRecord = ReturnRecord(Cell::new(None)));

struct ReturnRecord(Cell<Option<&'static Record>>);

impl Drop for ReturnRecord {
    fn drop(&mut self) {
        let _ = MINE.try_with(|mine| mine.set(None));
        if let Some(record) = self.0.get() {
            record.give_back();
        }
    }
}

impl Record {
    fn newest() -> Option<&'static Self> {
        // SAFETY: the list holds only leaked boxes. Acquire pairs with the push in `take`.
        unsafe { NEWEST.load(Ordering::Acquire).as_ref() }
    }

    fn all() -> impl Iterator<Item = &'static Self> {
        iter::successors(Self::newest(), |record| record.older)
    }

    fn take() -> &'static Self {
        // Acquire pairs with `give_back`: the record's last owner has finished with it.
        let claim = |record: &&Self| {
            !record.taken.load(Ordering::Relaxed) && !record.taken.swap(true, Ordering::Acquire)
        };
        if let Some(record) = Self::all().find(claim) {
            return record;
        }
        loop {
            let older = Self::newest();
            let number = older.map_or(0, |older| older.number + 1);
            let record = Box::into_raw(Box::new(Self {
                table: Slot::new(idle(prepare_fences())),
                number,
                usable_number: AtomicU32::new(number),
                blocks: std::array::from_fn(|_| Slot::new(FREE)),
                taken: AtomicBool::new(true),
                uses_number: AtomicBool::new(false),
                fence: prepare_fences(),
                older,
                passing: Slot::new(FREE),
            }));
            let older = older.map_or(ptr::null_mut(), |older| ptr::from_ref(older).cast_mut());
            // Release pairs with `newest`.
            match NEWEST.compare_exchange(older, record, Ordering::Release, Ordering::Relaxed) {
                // SAFETY: the box is now leaked for good.
                Ok(_) => return unsafe { &*record },
                // SAFETY: no other thread has seen the box.
                Err(_) => drop(unsafe { Box::from_raw(record) }),
            }
        }
    }

    /// For its thread, after a light fence.
    #[inline(always)]
    fn usable_number(&self) -> usize {
        // Acquire pairs with the end of `while_numbers_are_unused`.
        self.usable_number.load(Ordering::Acquire) as usize
    }

    fn give_back(&self) {
        // Release pairs with `take`.
        self.taken.store(false, Ordering::Release);
    }
}

#[inline(always)]
fn is_free(slot: &Slot) -> bool {
    // Acquire pairs with `Hazard::drop`, which may have run on another thread.
    slot.load(Ordering::Acquire) == FREE
}

/// No thread's number is so high.
const NO_NUMBER: u32 = 1 << 22;

/// A small number that no other living thread has. `None` before the thread's first table guard and
/// while it ends.
#[inline(always)]
pub fn thread_number() -> Option<usize> {
    MINE.with(Cell::get).map(|record| record.number as usize)
}

/// Runs `work` on what belongs to the thread's number. That is at least 2^22 if it has none to use now.
#[inline(always)]
pub fn with_thread_number<T>(work: impl FnOnce(usize) -> T) -> T {
    let record = MINE.with(Cell::get);
    let outcome = work(record.map_or(NO_NUMBER as usize, |record| {
        record.uses_number.store(true, Ordering::Relaxed);
        record.fence.pass();
        record.usable_number()
    }));
    // Release pairs with `while_numbers_are_unused`.
    record.inspect(|record| record.uses_number.store(false, Ordering::Release));
    outcome
}

/// Takes every thread's number away while `work` runs. That is told, by number, whether the thread has
/// finished with it, so that what belongs to the number can be changed.
pub fn while_numbers_are_unused(work: impl FnOnce(&[bool])) -> std::io::Result<()> {
    let records = Vec::from_iter(Record::all());
    records
        .iter()
        .for_each(|record| _ = record.usable_number.fetch_add(NO_NUMBER, Ordering::Relaxed));
    // Acquire pairs with `with_thread_number`.
    let is_done =
        |it: &&Record| !it.uses_number.load(Ordering::Acquire) && it.blocks.iter().all(is_free);
    let outcome = heavy_fence().map(|()| work(&Vec::from_iter(records.iter().rev().map(is_done))));
    // Release pairs with `usable_number`.
    records
        .iter()
        .for_each(|record| _ = record.usable_number.fetch_sub(NO_NUMBER, Ordering::Release));
    outcome
}

/// One operation on an index, during which the table that it began with is not freed.
pub struct TableGuard {
    record: &'static Record,
    /// The record is not the thread's own, and goes back when the table guard ends.
    borrowed: bool,
    fence: LightFence,
    same_thread: PhantomData<*const ()>,
}

impl TableGuard {
    /// Protects what `current` points to, which is never null, and returns that pointer.
    #[inline(always)]
    pub fn begin<T>(current: &AtomicPtr<T>) -> (Self, *mut T) {
        let own = Self::own_record(|record| record.fence);
        let (record, borrowed) = own.map_or_else(Self::find_record, |own| (own, false));
        let guard = Self { record, borrowed, fence: record.fence, same_thread: PhantomData };
        loop {
            match guard.protect(current) {
                Some(table) => return (guard, table),
                None => std::hint::cold_path(),
            }
        }
    }

    /// Like [`Self::begin`], but gives up in the rare cases that need more than a few instructions.
    #[inline(always)]
    pub fn try_begin<T>(current: &AtomicPtr<T>) -> Option<(Self, *mut T)> {
        let (record, fence) = (Self::own_record(|_| LightFence::USUAL)?, LightFence::USUAL);
        let guard = Self { record, borrowed: false, fence, same_thread: PhantomData };
        guard.protect(current).map(|table| (guard, table))
    }

    #[inline(always)]
    fn own_record(fence: impl FnOnce(&Record) -> LightFence) -> Option<&'static Record> {
        MINE.with(Cell::get)
            .filter(|record| record.table.load(Ordering::Relaxed) == idle(fence(record)))
    }

    /// `None` if `current` changed meanwhile.
    #[inline(always)]
    fn protect<T>(&self, current: &AtomicPtr<T>) -> Option<*mut T> {
        let table = current.load(Ordering::Relaxed);
        // Release pairs with `Hazards::read`, for what earlier table guards read.
        self.record.table.store(table.cast(), Ordering::Release);
        self.light_fence();
        // Acquire pairs with the store that made the table current.
        Some(current.load(Ordering::Acquire)).filter(|&again| again == table)
    }

    /// A thread's first table guard adopts a record. A table guard inside another, or from a thread-local
    /// destructor, borrows one.
    #[cold]
    fn find_record() -> (&'static Record, bool) {
        let record = Record::take();
        let adopted = MINE.with(Cell::get).is_none()
            && AT_EXIT.try_with(|exit| exit.0.set(Some(record))).is_ok();
        if adopted {
            MINE.with(|mine| mine.set(Some(record)));
        }
        (record, !adopted)
    }

    /// What [`with_thread_number`] gives, for a table guard from [`Self::try_begin`] that has pinned a
    /// block. It can be used for as long as that pin lasts.
    #[inline(always)]
    pub fn thread(&self) -> usize {
        self.record.usable_number()
    }

    #[inline(always)]
    pub(super) fn light_fence(&self) {
        self.fence.pass();
    }

    /// Announces `target` in a free slot. The caller passes the light fence, or holds a lock that
    /// orders this before any attempt to free.
    #[inline(always)]
    pub(super) fn announce<T>(&self, target: *const T) -> Hazard {
        let free = self.record.blocks.iter().find(|slot| is_free(slot));
        Hazard::new(free.expect("the last slot is never kept"), target)
    }

    /// Like [`Self::announce`], but never takes the last slot.
    #[inline(always)]
    pub(super) fn try_announce<T>(&self, target: *const T) -> Option<Hazard> {
        let [first, others @ .., _last] = &self.record.blocks;
        if is_free(first) {
            return Some(Hazard::new(first, target));
        }
        std::hint::cold_path();
        Some(Hazard::new(others.iter().find(|slot| is_free(slot))?, target))
    }

    /// Like [`Self::announce`], in a slot of its own. The result is dropped before the next call.
    #[inline(always)]
    pub(super) fn announce_in_passing<T>(&self, target: *const T) -> Hazard {
        Hazard::new(&self.record.passing, target)
    }

    /// Whether `hazard` has to be dropped before the next call of `announce`.
    #[inline(always)]
    pub(super) fn is_last(&self, hazard: &Hazard) -> bool {
        ptr::eq(hazard.0, &self.record.blocks[BLOCK_HAZARDS - 1])
    }
}

impl Drop for TableGuard {
    #[inline(always)]
    fn drop(&mut self) {
        // Release pairs with `Hazards::read`: our reads of the table come before it is freed.
        self.record.table.store(idle(self.fence), Ordering::Release);
        if self.borrowed {
            self.record.give_back();
        }
    }
}

/// An occupied slot. It may outlive its table guard and move to another thread.
pub(super) struct Hazard(&'static Slot);

impl Hazard {
    #[inline(always)]
    fn new<T>(slot: &'static Slot, target: *const T) -> Self {
        // Release pairs with `Hazards::read`, for what the slot protected before.
        slot.store(target.cast_mut().cast(), Ordering::Release);
        Self(slot)
    }

    /// Announces `target` outside a table guard, and passes the light fence. It searches from the end, and
    /// so leaves the first slot to the next lookup. `None` if the thread has no slot to keep.
    #[inline(always)]
    pub fn announce_quickly<T>(target: NonNull<T>) -> Option<Self> {
        let record = MINE.with(Cell::get)?;
        let [others @ .., usual, _last] = &record.blocks;
        let slot = if is_free(usual) {
            usual
        } else {
            std::hint::cold_path();
            others.iter().rev().find(|slot| is_free(slot))?
        };
        let hazard = Self::new(slot, target.as_ptr());
        record.fence.pass();
        Some(hazard)
    }

    #[inline(always)]
    pub fn into_raw(self) -> NonNull<()> {
        NonNull::from(mem::ManuallyDrop::new(self).0).cast()
    }

    /// # Safety
    ///
    /// `raw` is from [`Self::into_raw`], and is not used again.
    #[inline(always)]
    pub unsafe fn from_raw(raw: NonNull<()>) -> Self {
        // SAFETY: it points to a slot, and those are never freed.
        Self(unsafe { raw.cast().as_ref() })
    }

    /// What was announced.
    ///
    /// # Safety
    ///
    /// `raw` is from [`Self::into_raw`], and has not been turned back.
    #[inline(always)]
    pub unsafe fn peek(raw: NonNull<()>) -> *const () {
        // SAFETY: as above. Nobody else writes to an occupied slot.
        unsafe { raw.cast::<Slot>().as_ref() }.load(Ordering::Relaxed)
    }
}

impl Drop for Hazard {
    #[inline(always)]
    fn drop(&mut self) {
        // Release pairs with `Hazards::read`: our reads of the block come before it is freed.
        self.0.store(FREE, Ordering::Release);
    }
}

/// The addresses that all threads had announced at one time.
pub struct Hazards(Vec<usize>);

impl Hazards {
    /// Includes every address that a reader can still reach, among those that were made
    /// unreachable before this call.
    pub fn confirmed() -> std::io::Result<Self> {
        heavy_fence().map(|()| Self::read())
    }

    /// Cheap, but may lack the latest announcements: good for advice, not for freeing.
    pub fn read() -> Self {
        let slots = Record::all()
            .flat_map(|record| record.blocks.iter().chain([&record.table, &record.passing]));
        // Acquire pairs with every store to a slot.
        let pointers = slots.map(|slot| slot.load(Ordering::Acquire));
        let mut addresses: Vec<_> =
            pointers.filter(|&pointer| pointer != FREE).map(<*mut ()>::addr).collect();
        addresses.sort_unstable();
        addresses.dedup();
        Self(addresses)
    }

    pub fn contains<T>(&self, pointer: *const T) -> bool {
        self.0.binary_search(&pointer.addr()).is_ok()
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = usize> {
        self.0.iter().copied()
    }
}

/// Frees the slots that `mem::forget` left pointing into `addresses`, so that they do not pin
/// whatever is mapped there next. No live `Hazard` may point there.
pub(super) fn clear_forgotten(addresses: std::ops::Range<usize>) {
    for slot in Record::all().flat_map(|record| &record.blocks) {
        let target = slot.load(Ordering::Relaxed);
        if addresses.contains(&target.addr()) {
            // What we read may be stale, and the slot's owner may have announced something since.
            let _ = slot.compare_exchange(target, FREE, Ordering::Relaxed, Ordering::Relaxed);
        }
    }
}
