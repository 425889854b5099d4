//! A shelf's memory of evicted keys.
//!
//! Everything here is advice. Threads race on it without locks, and at worst lose a record.

use std::ptr;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;

use crate::os::{HUGE_PAGE, Pages, ZeroedArray, page_size, prefetch, prefetch_to_write};
use crate::policy::{Ghost, Heat, Queue, Returns, Tick};

const WAYS: usize = 8;
/// Slots in the far history.
pub const SAMPLES: usize = 512;

/// Ghosts of about the last shelf-full of evicted keys, in sets that keep their newest.
pub struct Ghosts {
    sets: ZeroedArray<[AtomicU32; WAYS]>,
    /// Dropped after the sets, so that they are counted for as long as they are resident.
    _counted: Counted,
}

/// Bytes that are part of a total until this is dropped.
struct Counted(Arc<AtomicUsize>, usize);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Ghosts {
    /// `None` if there is no memory for them, in which case a shelf does without.
    pub fn new(len: usize, pages: Pages, total_bytes: &Arc<AtomicUsize>) -> Option<Self> {
        let sets = ZeroedArray::new(len.div_ceil(WAYS).max(1), pages).ok()?;
        let bytes = size_of_val(&*sets).next_multiple_of(page_size());
        total_bytes.fetch_add(bytes, Relaxed);
        Some(Self { sets, _counted: Counted(Arc::clone(total_bytes), bytes) })
    }

    pub fn len(&self) -> usize {
        self.sets.len() * WAYS
    }

    #[inline]
    fn set(&self, hash: u64) -> &[AtomicU32; WAYS] {
        &self.sets[set_number(hash, self.sets.len())]
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch_to_write(self.set(hash));
    }

    #[inline]
    fn put(&self, hash: u64, ghost: Ghost) {
        let mut moving = ghost.0;
        for way in self.set(hash) {
            let older = way.load(Relaxed);
            way.store(moving, Relaxed);
            if older == 0 {
                break;
            }
            moving = older;
        }
    }
}

#[inline(always)]
fn set_number(hash: u64, sets: usize) -> usize {
    (((hash >> 32) * sets as u64) >> 32) as usize
}

/// Empties the slot if it has the key's ghost.
#[inline]
fn take(slot: &AtomicU32, hash: u64) -> Option<Ghost> {
    Some(Ghost(slot.load(Relaxed)))
        .filter(|ghost| ghost.is_of(hash))
        .inspect(|_| slot.store(0, Relaxed))
}

#[derive(Default)]
struct Counts([AtomicU32; Returns::BINS]);

impl Counts {
    fn add(&self, age: u32) {
        self.0[Returns::bin(age)].fetch_add(1, Relaxed);
    }

    fn take(&self) -> Returns {
        let take =
            |count: &AtomicU32| if count.load(Relaxed) == 0 { 0 } else { count.swap(0, Relaxed) };
        Returns(self.0.each_ref().map(take))
    }
}

/// What the books last worked out, for writers to go by.
#[derive(Clone, Copy, Debug, Default)]
pub struct Readings {
    /// The clocks of probation and of the protected queue, and the far history's.
    pub clocks: [Tick; 3],
    /// See [`Ghost::placement`].
    pub lap: u32,
    /// The far history takes one key in two to this power.
    pub sampling: u32,
}

const FAR: usize = 2;

#[derive(Default)]
#[repr(C, align(64))]
pub struct History {
    ghosts: ArcSwapOption<Ghosts>,
    /// The addresses of the ghosts' record and of their sets, and how many sets, only to prefetch.
    hints: [AtomicUsize; 3],
    sampling: AtomicU32,
    /// A sample of evicted keys that reaches back as far as the shelf could grow. It shows what a
    /// working set much larger than the shelf would gain from more memory.
    far: OnceLock<Box<[AtomicU32; SAMPLES]>>,
    clocks: [AtomicU32; 3],
    lap: AtomicU32,
    /// Indexed like `clocks`. Written often, so kept apart from what is read on every insert.
    returns: Box<[Counts; 3]>,
}

impl History {
    /// Starts loading what [`Self::place`] will read.
    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        let [record, sets, len] = self.hints.each_ref().map(|hint| hint.load(Relaxed));
        prefetch(ptr::without_provenance::<Ghosts>(record));
        prefetch(ptr::without_provenance::<[u32; WAYS]>(sets).wrapping_add(set_number(hash, len)));
    }

    /// Where a key goes that is inserted without a hint.
    #[inline]
    pub fn place(&self, hash: u64) -> (Queue, Heat) {
        let ghosts = self.ghosts.load();
        let near = ghosts
            .as_ref()
            .and_then(|ghosts| ghosts.set(hash).iter().find_map(|way| take(way, hash)));
        let far = self.far_slot(hash).and_then(|slot| take(slot, hash));
        match (near, far) {
            (Some(ghost), _) => {
                let age = self.count_return(ghost, ghost.origin() as usize);
                return ghost.placement(age, self.lap.load(Relaxed));
            }
            (None, Some(ghost)) => _ = self.count_return(ghost, FAR),
            (None, None) => {}
        }
        (Queue::Probation, Heat::COLD)
    }

    fn count_return(&self, ghost: Ghost, clock: usize) -> u32 {
        let age = ghost.age(self.now(clock));
        self.returns[clock].add(age);
        age
    }

    #[inline]
    fn now(&self, clock: usize) -> Tick {
        Tick(self.clocks[clock].load(Relaxed))
    }

    #[inline]
    fn far_slot(&self, hash: u64) -> Option<&AtomicU32> {
        // Mixed again, so that the sample and its slots do not depend on the bits in a ghost.
        let mixed = hash.wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let is_sampled = mixed.leading_zeros() >= self.sampling.load(Relaxed);
        is_sampled.then(|| self.far.get().map(|far| &far[hash as usize % SAMPLES]))?
    }

    /// `ghosts` is this history's, and `origin` is not the scan queue.
    #[inline]
    pub fn remember(&self, ghosts: &Ghosts, hash: u64, origin: Queue, heat: Heat) {
        ghosts.put(hash, Ghost::new(hash, origin, heat, self.now(origin as usize)));
        if let Some(slot) = self.far_slot(hash) {
            slot.store(Ghost::new(hash, origin, heat, self.now(FAR)).0, Relaxed);
        }
    }

    pub fn ghosts(&self) -> Option<Arc<Ghosts>> {
        self.ghosts.load_full()
    }

    pub fn set_ghosts(&self, ghosts: Option<Arc<Ghosts>>) {
        if let Some(ghosts) = &ghosts {
            // A larger table would keep the caller too long, and is on huge pages as a rule.
            if size_of_val(&*ghosts.sets) < HUGE_PAGE {
                ghosts.sets.populate(0..ghosts.sets.len());
            }
            let hints =
                [Arc::as_ptr(ghosts).addr(), ghosts.sets.as_ptr().addr(), ghosts.sets.len()];
            self.hints.iter().zip(hints).for_each(|(hint, value)| hint.store(value, Relaxed));
            self.far.get_or_init(|| Box::new([const { AtomicU32::new(0) }; SAMPLES]));
        }
        self.ghosts.store(ghosts);
    }

    pub fn publish(&self, readings: Readings) {
        for (clock, tick) in self.clocks.iter().zip(readings.clocks) {
            clock.store(tick.0, Relaxed);
        }
        self.lap.store(readings.lap, Relaxed);
        self.sampling.store(readings.sampling, Relaxed);
    }

    /// The keys that have come back since the last call, indexed like [`Readings::clocks`].
    pub fn take_returns(&self) -> [Returns; 3] {
        self.returns.each_ref().map(Counts::take)
    }
}
