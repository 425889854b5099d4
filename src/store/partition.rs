//! What lookups and inserts touch of a partition, with no lock but that of a lane.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::clock::PartitionClock;
use super::ghosts::History;
use super::removed::Removed;
use super::{BlockMeta, LogicalClock, Open, UniqueId};
use crate::arena::{Block, Layout};
use crate::budget::{PartitionId, Pins};
use crate::os::{cores, prefetch, prefetch_to_write};
use crate::policy::{ClockRate, Forecast, Ghost, Profile, Scorer, Stream};
use crate::sync::{Mutex, MutexGuard, lock};

#[derive(Default)]
#[repr(C, align(128))]
struct LaneSlot {
    /// The addresses of the open block's record and of its next entry, only ever to prefetch.
    hints: [AtomicUsize; 2],
    open: Mutex<Option<Open>>,
}

/// A locked lane of one stream.
pub struct LaneGuard<'a> {
    pub lane: usize,
    pub stream: Stream,
    pub open: MutexGuard<'a, Option<Open>>,
    hints: &'a [AtomicUsize; 2],
}

impl Drop for LaneGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(open) = &*self.open {
            self.hints[0].store(Arc::as_ptr(open.appender.block()).addr(), Relaxed);
            self.hints[1].store(open.appender.next_address(), Relaxed);
        }
    }
}

/// An open block for each stream. Writers that get in each other's way spread over several lanes.
type Lane = [LaneSlot; Stream::COUNT];

const OBJECT_LANES: usize = 64;
/// One in so many keys that come back is counted.
const RETURN_SAMPLE: u64 = 16;
/// Keys come back seldom if it is under one for so many evictions, judged after that many.
const SELDOM: usize = 32;
const JUDGED_EVICTIONS: usize = 4096;

thread_local!(static PREFERRED_LANE: Cell<usize> = const { Cell::new(0) });

#[repr(C)]
pub struct Partition {
    pub clock: PartitionClock,
    pub history: History,
    pub id: PartitionId,
    /// Groups that have ended since their fees were last refunded.
    pub ended_groups: Arc<AtomicUsize>,
    clock_rate: Mutex<ClockRate>,
    /// Its tenant's.
    pins: Arc<Pins>,
    lanes_in_use: AtomicUsize,
    separates_streams: AtomicBool,
    has_few_returns: AtomicBool,
    first_lane: Lane,
    other_lanes: OnceLock<Box<[Lane]>>,
    /// Blocks of objects fill up by weight, so they take no other entries. These lanes are numbered
    /// from [`OBJECT_LANES`] on.
    object_lanes: [OnceLock<Box<[Lane]>>; 2],
    pub removed: Removed,
    /// Of the keys that have come back, and those that have been evicted, since that was last judged.
    turnover: [AtomicUsize; 2],
}

impl AsRef<PartitionClock> for Partition {
    fn as_ref(&self) -> &PartitionClock {
        &self.clock
    }
}

impl Partition {
    pub fn new(id: PartitionId, pins: Arc<Pins>, pool: Arc<LogicalClock>) -> Self {
        Self {
            clock: PartitionClock::new(pool),
            id,
            ended_groups: Arc::default(),
            history: History::default(),
            clock_rate: Mutex::default(),
            pins,
            lanes_in_use: AtomicUsize::new(1),
            separates_streams: false.into(),
            first_lane: Lane::default(),
            other_lanes: OnceLock::new(),
            object_lanes: Default::default(),
            removed: Removed::default(),
            has_few_returns: false.into(),
            turnover: Default::default(),
        }
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    pub fn clock_rate(&self) -> f32 {
        lock(&self.clock_rate).read(self.clock.own.ticks(), self.clock.pool.ticks())
    }

    /// What one of its blocks is worth now.
    pub fn profile<'a>(
        &self,
        block: &Block<BlockMeta>,
        shared: &'a Forecast,
        last: &mut Option<(UniqueId, Scorer<'a>)>,
    ) -> Profile {
        block
            .meta()
            .profile(last, |generation| generation.cache_meta().scorer(self.clock.now(), shared))
    }

    /// Starts loading what an insert reads first.
    ///
    /// With many tenants, everything that an insert touches is a cache miss. This and
    /// [`Self::prefetch_lane`] turn a chain of such misses into two batches.
    #[inline(always)]
    pub fn prefetch_first(&self) {
        prefetch(&self.history);
        prefetch(&self.lanes_in_use);
        prefetch(&self.first_lane[Stream::New as usize]);
    }

    #[inline(always)]
    pub fn prefetch_ghost(&self, policy_hash: u64) {
        self.history.prefetch(policy_hash);
    }

    #[inline(always)]
    pub fn take_ghost(&self, policy_hash: u64) -> Option<Ghost> {
        let ghost = self.history.take(policy_hash)?;
        if policy_hash.is_multiple_of(RETURN_SAMPLE) {
            self.turnover[0].fetch_add(RETURN_SAMPLE as usize, Relaxed);
        }
        Some(ghost)
    }

    /// Whether a key's ghost is worth waiting for before its block is chosen. Otherwise the entry is
    /// copied while the ghost is on its way.
    #[inline(always)]
    pub fn sorts_by_ghost(&self) -> bool {
        self.separates_streams.load(Relaxed) && !self.has_few_returns.load(Relaxed)
    }

    pub fn count_evictions(&self, evictions: usize) {
        if self.turnover[1].fetch_add(evictions, Relaxed) + evictions >= JUDGED_EVICTIONS {
            let [returns, evictions] = self.turnover.each_ref().map(|it| it.swap(0, Relaxed));
            self.has_few_returns.store(returns * SELDOM < evictions, Relaxed);
        }
    }

    /// Starts loading what the insert of a new key goes on to.
    #[inline(always)]
    pub fn prefetch_lane(&self) {
        let slot = self.slot(self.own_lane(), Stream::New);
        let lines = |start: usize, len: usize| {
            (0..len)
                .step_by(64)
                .for_each(|at| prefetch_to_write(ptr::without_provenance::<u8>(start + at)));
        };
        lines(ptr::from_ref(slot).addr(), size_of::<LaneSlot>());
        lines(slot.hints[0].load(Relaxed), size_of::<Block<BlockMeta>>());
        lines(slot.hints[1].load(Relaxed), 256);
    }

    #[inline(always)]
    fn own_lane(&self) -> usize {
        let (preferred, lanes) = (PREFERRED_LANE.get(), self.lanes_in_use.load(Relaxed));
        if preferred < lanes { preferred } else { preferred % lanes }
    }

    /// Locks this thread's lane for `stream` and such entries.
    #[inline(always)]
    pub fn lock_own_lane(&self, stream: Stream, layout: &Layout) -> LaneGuard<'_> {
        let is_joined = stream == Stream::Promising && !self.separates_streams.load(Relaxed);
        let stream = if is_joined { Stream::New } else { stream };
        let lane = self.own_lane() + if layout.weight() > 0 { OBJECT_LANES } else { 0 };
        let slot = self.slot(lane, stream);
        if let Ok(open) = slot.open.try_lock() {
            return LaneGuard { lane, stream, open, hints: &slot.hints };
        }
        // The washer writes its rescues there, and is no reason to leave a lane.
        if stream != Stream::Promising && self.lanes_in_use.load(Relaxed) > 1 {
            PREFERRED_LANE.set(lane % OBJECT_LANES + 1);
        }
        self.lane_guard(lane, stream)
    }

    pub fn lane_guard(&self, lane: usize, stream: Stream) -> LaneGuard<'_> {
        let slot = self.slot(lane, stream);
        LaneGuard { lane, stream, open: lock(&slot.open), hints: &slot.hints }
    }

    #[inline]
    fn slot(&self, lane: usize, stream: Stream) -> &LaneSlot {
        let lane = if lane == 0 { &self.first_lane } else { self.later_lane(lane) };
        &lane[stream as usize]
    }

    #[inline]
    fn later_lane(&self, lane: usize) -> &Lane {
        let (lanes, at, len) = match lane {
            ..OBJECT_LANES => (&self.other_lanes, lane - 1, cores().min(OBJECT_LANES) - 1),
            OBJECT_LANES => (&self.object_lanes[0], 0, 1),
            _ => (&self.object_lanes[1], lane - OBJECT_LANES - 1, cores().min(OBJECT_LANES) - 1),
        };
        &lanes.get_or_init(|| (0..len).map(|_| Lane::default()).collect())[at]
    }

    pub fn use_lanes(&self, wanted: usize, separates_streams: bool) {
        if self.separates_streams.load(Relaxed) != separates_streams {
            self.separates_streams.store(separates_streams, Relaxed);
        }
        let lanes = wanted.min(cores().min(OBJECT_LANES));
        if self.lanes_in_use.load(Relaxed) != lanes {
            self.lanes_in_use.store(lanes, Relaxed);
        }
    }
}
