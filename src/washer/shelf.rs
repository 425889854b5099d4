//! A shelf, as writers see it.
//!
//! A shelf is a set of blocks that are washed as one cache. Each tenant has a common one, which
//! its caches share, and one more for each cache that has a floor or a cap.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};

use super::history::History;
use super::notes::BlockNotes;
use super::open::Open;
use crate::arena::Block;
use crate::os::{prefetch, prefetch_to_write};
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

#[derive(Default)]
#[repr(C, align(128))]
struct Desk {
    /// The addresses of the open block's record and of its next entry, only ever to prefetch.
    hints: [AtomicUsize; 2],
    open: Mutex<Option<Open>>,
}

/// A locked lane of one queue.
pub(super) struct Seat<'a> {
    pub lane: usize,
    pub open: MutexGuard<'a, Option<Open>>,
    hints: &'a [AtomicUsize; 2],
}

impl Drop for Seat<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(open) = &*self.open {
            self.hints[0].store(Arc::as_ptr(open.tail.block()).addr(), Relaxed);
            self.hints[1].store(open.tail.next_address(), Relaxed);
        }
    }
}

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

    /// Starts loading what an insert reads first.
    ///
    /// With many tenants, everything that an insert touches is a cache miss. This and
    /// [`Self::prefetch_lane`] turn a chain of such misses into two batches.
    #[inline(always)]
    pub fn prefetch_first(&self) {
        prefetch(&self.history);
        prefetch(&self.lanes_in_use);
        prefetch(&self.first_lane[Queue::Probation as usize]);
    }

    #[inline(always)]
    pub fn prefetch_ghost(&self, policy_hash: u64) {
        self.history.prefetch(policy_hash);
    }

    /// Starts loading what the insert of a new key goes on to.
    #[inline(always)]
    pub fn prefetch_lane(&self) {
        let desk = self.desk(self.own_lane(), Queue::Probation);
        let lines = |start: usize, len: usize| {
            (0..len)
                .step_by(64)
                .for_each(|at| prefetch_to_write(ptr::without_provenance::<u8>(start + at)));
        };
        lines(ptr::from_ref(desk).addr(), size_of::<Desk>());
        lines(desk.hints[0].load(Relaxed), size_of::<Block<BlockNotes>>());
        lines(desk.hints[1].load(Relaxed), 256);
    }

    #[inline(always)]
    fn own_lane(&self) -> usize {
        let (preferred, lanes) = (PREFERRED_LANE.get(), self.lanes_in_use.load(Relaxed));
        if preferred < lanes { preferred } else { preferred % lanes }
    }

    /// Locks this thread's lane for `queue`.
    #[inline(always)]
    pub(super) fn own_seat(&self, queue: Queue) -> Seat<'_> {
        let lane = self.own_lane();
        let desk = self.desk(lane, queue);
        if let Ok(open) = desk.open.try_lock() {
            return Seat { lane, open, hints: &desk.hints };
        }
        // The washer writes to the protected queue, and is no reason to leave a lane.
        if queue != Queue::Protected && self.lanes_in_use.load(Relaxed) > 1 {
            PREFERRED_LANE.set(lane + 1);
        }
        self.seat(lane, queue)
    }

    pub(super) fn seat(&self, lane: usize, queue: Queue) -> Seat<'_> {
        let desk = self.desk(lane, queue);
        Seat { lane, open: lock(&desk.open), hints: &desk.hints }
    }

    #[inline]
    fn desk(&self, lane: usize, queue: Queue) -> &Desk {
        let others =
            || self.other_lanes.get_or_init(|| (1..*MOST_LANES).map(|_| Lane::default()).collect());
        let lane = if lane == 0 { &self.first_lane } else { &others()[lane - 1] };
        &lane[queue as usize]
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
