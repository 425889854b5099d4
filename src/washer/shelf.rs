//! A shelf, as writers see it.
//!
//! A shelf is a set of blocks that are washed as one cache. Each tenant has a common one, which
//! its caches share, and one more for each cache that has a floor or a cap.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};

use super::history::History;
use super::notes::BlockNotes;
use crate::arena::Tail;
use crate::policy::{self, Queue, Quota};
use crate::sync::{Mutex, MutexGuard, lock};

/// Never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TenantId(pub(super) u64);

/// Never used twice. A tenant's common shelf is its number zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShelfId {
    pub(super) tenant: TenantId,
    pub(super) number: u64,
}

/// The bytes of a tenant's blocks that have counted pins, and what its limit depends on.
pub struct Pins {
    pub(super) bytes: AtomicUsize,
    min: AtomicUsize,
    max: AtomicUsize,
    /// Each tenant's equal part of what no minimum covers.
    unreserved: Arc<AtomicUsize>,
}

impl Pins {
    pub(super) fn new(unreserved: &Arc<AtomicUsize>) -> Self {
        let zero = AtomicUsize::default;
        Self { bytes: zero(), min: zero(), max: zero(), unreserved: Arc::clone(unreserved) }
    }

    pub(super) fn set_quota(&self, quota: Quota) {
        self.min.store(quota.min(), Relaxed);
        self.max.store(quota.max(), Relaxed);
    }

    pub fn limit(&self) -> usize {
        let quota = Quota::new(self.min.load(Relaxed), self.max.load(Relaxed));
        policy::pin_limit(quota, self.unreserved.load(Relaxed))
    }
}

/// A block that is being filled.
pub(super) struct Open {
    pub tail: Tail<BlockNotes>,
    /// Entry shares that are paid for but not yet used.
    pub allowance: usize,
    pub shares_used: usize,
}

#[derive(Default)]
#[repr(align(64))]
struct Desk(Mutex<Option<Open>>);

/// An open block for each queue. Writers that get in each other's way spread over several lanes.
type Lane = [Desk; Queue::ALL.len()];

static MOST_LANES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).min(64));

thread_local!(static PREFERRED_LANE: Cell<usize> = const { Cell::new(0) });

pub struct Shelf {
    pub(super) id: ShelfId,
    pub(super) history: History,
    pins: Arc<Pins>,
    lanes_in_use: AtomicUsize,
    first_lane: Lane,
    other_lanes: OnceLock<Box<[Lane]>>,
}

impl Shelf {
    pub(super) fn new(id: ShelfId, pins: Arc<Pins>) -> Self {
        Self {
            id,
            history: History::default(),
            pins,
            lanes_in_use: AtomicUsize::new(1),
            first_lane: Lane::default(),
            other_lanes: OnceLock::new(),
        }
    }

    pub fn tenant(&self) -> TenantId {
        self.id.tenant
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    /// Locks this thread's lane for `queue`, and says which that is.
    #[inline]
    pub(super) fn lock_own_lane(&self, queue: Queue) -> (usize, MutexGuard<'_, Option<Open>>) {
        let (preferred, lanes) = (PREFERRED_LANE.get(), self.lanes_in_use.load(Relaxed));
        let lane = if preferred < lanes { preferred } else { preferred % lanes };
        if let Ok(open) = self.desk(lane, queue).try_lock() {
            return (lane, open);
        }
        // The washer writes to the protected queue, and is no reason to leave a lane.
        if queue != Queue::Protected && lanes > 1 {
            PREFERRED_LANE.set(lane + 1);
        }
        (lane, self.lock_lane(lane, queue))
    }

    pub(super) fn lock_lane(&self, lane: usize, queue: Queue) -> MutexGuard<'_, Option<Open>> {
        lock(self.desk(lane, queue))
    }

    #[inline]
    fn desk(&self, lane: usize, queue: Queue) -> &Mutex<Option<Open>> {
        let others =
            || self.other_lanes.get_or_init(|| (1..*MOST_LANES).map(|_| Lane::default()).collect());
        let lane = if lane == 0 { &self.first_lane } else { &others()[lane - 1] };
        &lane[queue as usize].0
    }

    /// Returns how many there now are.
    pub(super) fn use_lanes(&self, wanted: usize) -> usize {
        let lanes = wanted.min(*MOST_LANES);
        if self.lanes_in_use.load(Relaxed) != lanes {
            self.lanes_in_use.store(lanes, Relaxed);
        }
        lanes
    }
}
