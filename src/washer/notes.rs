//! What is kept with each block for readers and writers to update without the books' lock.

use std::collections::{HashMap, hash_map};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64, AtomicUsize};

use ahash::RandomState;

use super::scope::Scope;
use super::shelf::Pins;
use crate::arena::{BlockId, Notes, ScopeId};
use crate::index::Touch;
use crate::policy::{self, Heat, Mix};
use crate::sync::{Mutex, MutexGuard, lock};

/// A block is graded by its dead bytes, in quarters.
pub const ALL_DEAD: u8 = 4;

/// The bytes that one scope has written to a block. The count lags until the block is sealed.
pub struct Tally {
    pub scope: Arc<Scope>,
    pub bytes: usize,
}

/// Owns the scopes of a block's entries, which keeps their ids from being used again.
pub type Roster = HashMap<ScopeId, Tally, RandomState>;

/// The byte counts are estimates that steer washing. No guarantee rests on them.
pub struct BlockNotes {
    pub(super) capacity: usize,
    /// The capacity until the block is sealed, then the bytes of its entries.
    filled: AtomicUsize,
    /// Of entries that have been hit.
    warm: AtomicI64,
    /// Of entries that are unlinked or dropped.
    dead: AtomicUsize,
    pub(super) is_young: AtomicBool,
    pub(super) is_protected: AtomicBool,
    ignored_hits: AtomicU32,
    appended: AtomicU32,
    /// The shelf's count of bytes that had their first hit outside the protected queue.
    reused: Arc<AtomicU64>,
    /// That count, when heat last moved in this block.
    touched: AtomicU64,
    pins: Arc<Pins>,
    roster: Mutex<Roster>,
}

impl Notes for BlockNotes {
    fn pinned(&self) {
        self.pins.bytes.fetch_add(self.capacity, Relaxed);
    }

    fn unpinned(&self) {
        self.pins.bytes.fetch_sub(self.capacity, Relaxed);
    }
}

impl BlockNotes {
    pub(super) fn new(capacity: usize, reused: &Arc<AtomicU64>, pins: &Arc<Pins>) -> Self {
        Self {
            capacity,
            filled: AtomicUsize::new(capacity),
            warm: AtomicI64::new(0),
            dead: AtomicUsize::new(0),
            is_young: AtomicBool::new(false),
            is_protected: AtomicBool::new(false),
            ignored_hits: AtomicU32::new(0),
            appended: AtomicU32::new(0),
            reused: Arc::clone(reused),
            touched: AtomicU64::new(0),
            pins: Arc::clone(pins),
            roster: Mutex::default(),
        }
    }

    /// Records a hit. Once an entry's heat is saturated, that writes nothing.
    #[inline(always)]
    pub fn hit(touch: Touch<'_, '_, Self>) {
        if !Heat::from_bits(touch.heat()).is_saturated() {
            Self::warm_up(touch);
        }
    }

    #[cold]
    fn warm_up(touch: Touch<'_, '_, Self>) {
        let (notes, heat) = (touch.block().notes(), Heat::from_bits(touch.heat()));
        if notes.ignores_hit() || !touch.set_heat(heat.after_hit().to_bits()) {
            return;
        }
        let is_protected = notes.is_protected.load(Relaxed);
        if is_protected {
            notes.touch();
        }
        if !heat.is_warm() {
            let size = touch.entry().size();
            let before = notes.warm.fetch_add(size as i64, Relaxed).max(0) as usize;
            if !is_protected {
                notes.count_reuse(touch.block().id(), before, size);
            }
        }
    }

    fn ignores_hit(&self) -> bool {
        let ignored = self.ignored_hits.load(Relaxed);
        let ignores = self.is_young.load(Relaxed)
            && ignored < policy::IGNORED_HITS * self.appended.load(Relaxed);
        if ignores {
            self.ignored_hits.store(ignored + 1, Relaxed);
        }
        ignores
    }

    /// All of a shelf's readers share the count, so a block adds to it only in steps. Each block
    /// starts at another point within a step, or the count would always lag.
    fn count_reuse(&self, block: BlockId, warm_before: usize, size: usize) {
        let step = self.capacity.ilog2().saturating_sub(6);
        let before = warm_before + (((block.index() * 37 % 64) << step) >> 6);
        let steps = ((before + size) >> step) - (before >> step);
        if steps > 0 {
            self.reused.fetch_add((steps << step) as u64, Relaxed);
        }
    }

    pub(super) fn touch(&self) {
        let now = self.reused.load(Relaxed);
        if self.touched.load(Relaxed) != now {
            self.touched.store(now, Relaxed);
        }
    }

    /// Bytes that the shelf has reused since heat last moved here.
    pub(super) fn idleness(&self) -> u64 {
        let touched = self.touched.load(Relaxed);
        self.reused.load(Relaxed).wrapping_sub(touched).cast_signed().max(0) as u64
    }

    #[inline(always)]
    pub fn add_warmth(&self, heat: Heat, size: usize) {
        if heat.is_warm() {
            self.warm.fetch_add(size as i64, Relaxed);
        }
    }

    pub(super) fn remove_warmth(&self, heat: Heat, size: usize) {
        if heat.is_warm() {
            self.warm.fetch_sub(size as i64, Relaxed);
        }
    }

    /// Before a wash, which counts the warm entries that it leaves afresh.
    pub(super) fn reset_warmth(&self) {
        self.warm.store(0, Relaxed);
    }

    pub(super) fn warm_share(&self) -> f64 {
        (self.warm.load(Relaxed) as f64 / self.filled().max(1) as f64).clamp(0.0, 1.0)
    }

    /// Returns whether that changed the grade.
    #[inline]
    pub(super) fn add_dead(&self, bytes: usize) -> bool {
        let before = self.dead.fetch_add(bytes, Relaxed);
        self.grade_at(before) != self.grade_at(before.saturating_add(bytes))
    }

    /// After a wash that left `live` bytes in the block.
    pub(super) fn reset_dead(&self, live: usize) {
        self.dead.store(self.filled().saturating_sub(live), Relaxed);
    }

    pub(super) fn grade(&self) -> u8 {
        self.grade_at(self.dead.load(Relaxed))
    }

    #[inline]
    fn grade_at(&self, dead: usize) -> u8 {
        let (dead, filled) = (dead as u64 * u64::from(ALL_DEAD), self.filled() as u64);
        (1..=ALL_DEAD).map(|grade| u8::from(dead >= u64::from(grade) * filled)).sum()
    }

    #[inline]
    pub(super) fn filled(&self) -> usize {
        self.filled.load(Relaxed)
    }

    pub(super) fn seal(&self, filled: usize) {
        self.filled.store(filled, Relaxed);
    }

    /// Called only by whoever has the block's tail.
    #[inline(always)]
    pub(super) fn count_appended(&self) {
        self.appended.store(self.appended.load(Relaxed) + 1, Relaxed);
    }

    /// Enters `scope` in the roster, if it is not there yet. Returns the entry shares that takes.
    pub(super) fn enrol(&self, block: BlockId, scope: &Arc<Scope>) -> usize {
        let mut roster = self.roster();
        let hash_map::Entry::Vacant(place) = roster.entry(scope.id()) else { return 0 };
        place.insert(Tally { scope: Arc::clone(scope), bytes: 0 });
        scope.enter(block);
        scope.parent().map_or(policy::SHARES_PER_CACHE, |_| policy::SHARES_PER_GROUP)
    }

    pub(super) fn add_to_tallies(&self, tallies: &[(ScopeId, u32)]) {
        for &(scope, bytes) in tallies.iter().filter(|&&(_, bytes)| bytes > 0) {
            self.roster().entry(scope).and_modify(|tally| tally.bytes += bytes as usize);
        }
    }

    /// Makes up for drops that happened while the block was being filled or washed.
    pub(super) fn recount_dropped(&self) {
        let is_outermost = |scope: &Scope| scope.parent().is_none_or(|parent| !parent.is_dropped());
        let roster = self.roster();
        let dropped =
            roster.values().filter(|tally| tally.scope.is_dropped() && is_outermost(&tally.scope));
        self.dead.fetch_max(dropped.map(|tally| tally.bytes).sum(), Relaxed);
    }

    pub(super) fn roster(&self) -> MutexGuard<'_, Roster> {
        lock(&self.roster)
    }

    pub(super) fn mix(&self) -> Mix {
        let roster = self.roster();
        let caches = roster.values().filter(|tally| tally.scope.parent().is_none());
        let mix = |tally: &Tally| Mix::of(tally.bytes, tally.scope.source().priority.load(Relaxed));
        caches.map(mix).fold(Mix::default(), Mix::plus)
    }

    pub fn tenant_pins_too_much(&self) -> bool {
        self.pins.bytes.load(Relaxed) > self.pins.limit()
    }
}
