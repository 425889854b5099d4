//! When sparse slabs are drained, which turns the room of objects that have gone into room for anything.

use std::sync::TryLockError;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crate::arena::{Drain, Heap};
use crate::index::{Cursor, Index};
use crate::store::BlockMeta;
use crate::sync::{Mutex, lock};

/// A drain has to gain this part of the budget, since it takes a pass over the index.
const LEAST_GAIN: usize = 256;
/// The buckets of that pass in one step.
const STEP: usize = 1 << 17;
/// Nothing reports the end of a handle, so stranded slabs are tried again after so many washes.
const RETRY_WASHES: u64 = 256;

/// How much it matters that slabs are dense.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// One wash can free a 16th of the objects, and as a rule new ones take their chunks.
    Usual,
    /// A minimum or a cut needs the room.
    High,
}

impl Urgency {
    /// One part in so many may stay unused.
    fn waste(self) -> usize {
        if self == Self::Usual { 8 } else { 32 }
    }
}

#[derive(Default)]
pub struct Drains {
    current: Mutex<Option<(Drain, Cursor)>>,
    is_under_way: AtomicBool,
    /// The pool's washes from which stranded slabs are tried again.
    retry_from: AtomicU64,
}

impl Drains {
    pub fn is_under_way(&self) -> bool {
        self.is_under_way.load(Relaxed)
    }

    /// For a pool that has made so many `washes`.
    pub fn is_due(&self, heap: &Heap, urgency: Urgency, (budget, washes): (usize, u64)) -> bool {
        let least = budget / LEAST_GAIN;
        self.is_under_way()
            || heap.unused_bytes() > least && heap.excess(urgency.waste()) > least
            || heap.stranded_bytes() > least && washes >= self.retry_from.load(Relaxed)
    }

    /// Has the next request that is short of room try the stranded slabs again.
    pub fn retry_now(&self) {
        self.retry_from.store(0, Relaxed);
    }

    /// Begins a drain or goes on with one. Returns whether it did any work. If another thread is in a step,
    /// an urgent caller waits for that, since it would otherwise evict for room that is on its way.
    pub fn step(&self, index: &Index<BlockMeta>, urgency: Urgency, washes: u64) -> bool {
        let mut current = match self.current.try_lock() {
            Ok(current) => current,
            Err(TryLockError::Poisoned(current)) => current.into_inner(),
            Err(TryLockError::WouldBlock) if urgency == Urgency::Usual => return false,
            Err(TryLockError::WouldBlock) => match lock(&self.current) {
                current if current.is_some() => current,
                _ => return true,
            },
        };
        let heap = index.arena().heap();
        // A fence that is refused shows in the next request that needs it.
        let begin = || Some((Drain::begin(heap, urgency.waste()).ok()??, Cursor::default()));
        let Some((mut drain, mut cursor)) = current.take().or_else(begin) else { return false };
        self.is_under_way.store(true, Relaxed);
        if index.drain(&mut drain, &mut cursor, STEP) {
            *current = Some((drain, cursor));
        } else {
            let _ = drain.end(heap);
            self.retry_from.store(washes + RETRY_WASHES, Relaxed);
            self.is_under_way.store(false, Relaxed);
        }
        true
    }

    /// For the end of the pool.
    pub fn abandon(&self, heap: &Heap) {
        let _ = lock(&self.current).take().map(|(drain, _)| drain.end(heap));
    }
}
