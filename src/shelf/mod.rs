//! Shelves and scopes: all that a lookup or an insert touches without the washer's lock.
//!
//! A shelf is a set of blocks with a limit and a clock. Each tenant has a common one, which its
//! caches share, and one more for each cache that has a floor or a cap. This layer records what
//! happens to entries. It neither decides what to keep nor frees anything.

#![forbid(unsafe_code)]

mod counters;
mod dial;
mod ghosts;
mod graveyard;
mod group;
mod ids;
mod listener;
mod notes;
mod open;
mod pins;
mod scope;
mod segments;
mod source;
mod study;

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};

pub use counters::Row;
pub use dial::Dial;
pub use ghosts::{Counted, Ghosts};
pub use graveyard::Burial;
pub use group::{Group, Hold, Outflow};
pub use ids::Stamp;
pub use listener::{Cause, Departure, Farewells, Listener, Nesting, listener_depth};
pub use notes::BlockNotes;
pub use open::{Arrival, Closed, Open};
pub use pins::Pins;
pub use scope::{Live, Scope, Scopes};
pub use source::Source;
pub use study::Study;

use self::dial::Dials;
use self::ghosts::History;
use self::graveyard::Graveyard;
use crate::arena::{Block, Layout};
use crate::os::{prefetch, prefetch_to_write};
use crate::policy::{Appraiser, Ghost, Leverage, Profile, Stream, Tempo};
use crate::sync::{Mutex, MutexGuard, lock};

/// Never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TenantId(pub u64);

/// Never used twice. A tenant's common shelf is its number zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShelfId {
    pub tenant: TenantId,
    pub number: u64,
}

#[derive(Default)]
#[repr(C, align(128))]
struct Desk {
    /// The addresses of the open block's record and of its next entry, only ever to prefetch.
    hints: [AtomicUsize; 2],
    open: Mutex<Option<Open>>,
}

/// A locked lane of one stream.
pub struct Seat<'a> {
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

/// An open block for each stream. Writers that get in each other's way spread over several lanes.
type Lane = [Desk; Stream::COUNT];

const OBJECT_LANES: usize = 64;

static MOST_LANES: LazyLock<usize> =
    LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from).min(OBJECT_LANES));

thread_local!(static PREFERRED_LANE: Cell<usize> = const { Cell::new(0) });

#[repr(C)]
pub struct Shelf {
    pub dials: Dials,
    pub history: History,
    pub id: ShelfId,
    /// Groups that have ended since the books last refunded any.
    pub ended_groups: Arc<AtomicUsize>,
    /// Its tenant's.
    pub leverage: Arc<Mutex<Leverage>>,
    tempo: Mutex<Tempo>,
    pins: Arc<Pins>,
    lanes_in_use: AtomicUsize,
    first_lane: Lane,
    other_lanes: OnceLock<Box<[Lane]>>,
    /// Blocks of objects fill up by weight, so they take no other entries. These lanes are numbered
    /// from [`OBJECT_LANES`] on.
    object_lanes: [OnceLock<Box<[Lane]>>; 2],
    pub graveyard: Graveyard,
}

impl Shelf {
    pub fn new(
        id: ShelfId,
        pins: Arc<Pins>,
        leverage: Arc<Mutex<Leverage>>,
        pool: Arc<Dial>,
    ) -> Self {
        Self {
            dials: Dials::new(pool),
            id,
            ended_groups: Arc::default(),
            history: History::default(),
            leverage,
            tempo: Mutex::default(),
            pins,
            lanes_in_use: AtomicUsize::new(1),
            first_lane: Lane::default(),
            other_lanes: OnceLock::new(),
            object_lanes: Default::default(),
            graveyard: Graveyard::default(),
        }
    }

    pub fn tenant(&self) -> TenantId {
        self.id.tenant
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    pub fn tempo(&self) -> f32 {
        lock(&self.tempo).read(self.dials.own.ticks(), self.dials.pool.ticks())
    }

    /// What one of its blocks is worth now.
    pub fn profile(
        &self,
        block: &Block<BlockNotes>,
        usual_size: f32,
        last: &mut Option<(Stamp, Appraiser)>,
    ) -> Profile {
        block.notes().profile(last, |scope| scope.source().appraiser(self.dials.now(), usual_size))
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
        self.history.take(policy_hash)
    }

    /// Starts loading what the insert of a new key goes on to.
    #[inline(always)]
    pub fn prefetch_lane(&self) {
        let desk = self.desk(self.own_lane(), Stream::New);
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

    /// Locks this thread's lane for `stream` and such entries.
    #[inline(always)]
    pub fn own_seat(&self, stream: Stream, layout: &Layout) -> Seat<'_> {
        let lane = self.own_lane() + if layout.weight() > 0 { OBJECT_LANES } else { 0 };
        let desk = self.desk(lane, stream);
        if let Ok(open) = desk.open.try_lock() {
            return Seat { lane, open, hints: &desk.hints };
        }
        // The washer writes its rescues there, and is no reason to leave a lane.
        if stream != Stream::Promising && self.lanes_in_use.load(Relaxed) > 1 {
            PREFERRED_LANE.set(lane % OBJECT_LANES + 1);
        }
        self.seat(lane, stream)
    }

    pub fn seat(&self, lane: usize, stream: Stream) -> Seat<'_> {
        let desk = self.desk(lane, stream);
        Seat { lane, open: lock(&desk.open), hints: &desk.hints }
    }

    #[inline]
    fn desk(&self, lane: usize, stream: Stream) -> &Desk {
        let lane = if lane == 0 { &self.first_lane } else { self.later_lane(lane) };
        &lane[stream as usize]
    }

    #[inline]
    fn later_lane(&self, lane: usize) -> &Lane {
        let (lanes, at, len) = match lane {
            ..OBJECT_LANES => (&self.other_lanes, lane - 1, *MOST_LANES - 1),
            OBJECT_LANES => (&self.object_lanes[0], 0, 1),
            _ => (&self.object_lanes[1], lane - OBJECT_LANES - 1, *MOST_LANES - 1),
        };
        &lanes.get_or_init(|| (0..len).map(|_| Lane::default()).collect())[at]
    }

    /// Returns how many there now are.
    pub fn use_lanes(&self, wanted: usize) -> usize {
        let lanes = wanted.min(*MOST_LANES);
        if self.lanes_in_use.load(Relaxed) != lanes {
            self.lanes_in_use.store(lanes, Relaxed);
        }
        lanes
    }
}
