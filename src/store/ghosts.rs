//! A partition's memory of evicted keys.
//!
//! Everything here is advice. Threads race on it without locks, and at worst lose a record.

use std::ops::Deref;
use std::ptr;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use arc_swap::ArcSwapOption;

use crate::budget::Counted;
use crate::os::{Pages, ZeroedArray, page_size, prefetch, prefetch_to_write};
use crate::policy::Ghost;
use crate::sync::{Mutex, lock};

const WAYS: usize = 8;

/// Tables of fewer pages are on the heap, so that a small tenant needs no mapping of its own.
const LEAST_PAGES: usize = 16;
/// A larger table would take too long to make resident at once, and is on huge pages as a rule.
const MOST_POPULATED: usize = 2 << 20;

type Set = [AtomicU32; WAYS];

enum Sets {
    Heap(Box<[Set]>),
    Mapped(ZeroedArray<Set>),
}

impl Deref for Sets {
    type Target = [Set];

    #[inline(always)]
    fn deref(&self) -> &[Set] {
        match self {
            Self::Heap(sets) => sets,
            Self::Mapped(sets) => sets,
        }
    }
}

/// Ghosts of about the last partition-full of evicted keys, in sets that keep their newest.
pub struct Ghosts {
    sets: Sets,
    /// Dropped after the sets, so that they are counted for as long as they are resident.
    _counted: Arc<Counted>,
}

impl Ghosts {
    /// What a table of `len` ghosts takes.
    fn bytes_for(len: usize) -> usize {
        let page = page_size();
        let bytes = len.div_ceil(WAYS).max(1) * size_of::<Set>();
        if bytes < LEAST_PAGES * page { bytes } else { bytes.next_multiple_of(page) }
    }

    /// A table of the `counted` bytes. `None` if there is no memory, and a partition then does without.
    fn new(counted: Arc<Counted>, pages: Pages) -> Option<Self> {
        let len = counted.bytes() / size_of::<Set>();
        let sets = if counted.bytes() < LEAST_PAGES * page_size() {
            Sets::Heap((0..len).map(|_| Set::default()).collect())
        } else {
            let sets = ZeroedArray::new(len, pages).ok()?;
            sets.populate(0..if counted.bytes() < MOST_POPULATED { len } else { 0 });
            Sets::Mapped(sets)
        };
        Some(Self { sets, _counted: counted })
    }

    #[inline]
    fn set(&self, hash: u64) -> &[AtomicU32; WAYS] {
        &self.sets[set_number(hash, self.sets.len())]
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        prefetch_to_write(self.set(hash));
    }

    pub fn put(&self, ghosts: impl Iterator<Item = (u64, Ghost)>) {
        for (hash, Ghost(mut moving)) in ghosts {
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
}

#[inline(always)]
fn set_number(hash: u64, sets: usize) -> usize {
    (((hash >> 32) * sets as u64) >> 32) as usize
}

#[derive(Default)]
pub struct History {
    ghosts: ArcSwapOption<Ghosts>,
    /// The addresses of the ghosts' record and of their sets, and how many sets, only to prefetch.
    hints: [AtomicUsize; 3],
    sizing: Mutex<Sizing>,
}

#[derive(Default)]
struct Sizing {
    /// The number of ghosts, and what counts them for as long as their table exists.
    len: usize,
    counted: Weak<Counted>,
    /// A table that is counted, but is not made until washing has made room for it.
    unpaid: Option<Arc<Counted>>,
}

impl History {
    /// Starts loading what [`Self::take`] will read.
    #[inline(always)]
    pub fn prefetch(&self, hash: u64) {
        let [record, sets, len] = self.hints.each_ref().map(|hint| hint.load(Relaxed));
        prefetch(ptr::without_provenance::<Ghosts>(record));
        prefetch(ptr::without_provenance::<[u32; WAYS]>(sets).wrapping_add(set_number(hash, len)));
    }

    /// Takes the key's ghost, if it has one.
    #[inline(always)]
    pub fn take(&self, hash: u64) -> Option<Ghost> {
        let ghosts = self.ghosts.load();
        let mut ways = ghosts.as_ref()?.set(hash).iter().map(|way| (way, Ghost(way.load(Relaxed))));
        let (way, ghost) = ways.find(|(_, ghost)| ghost.is_of(hash))?;
        way.store(0, Relaxed);
        Some(ghost)
    }

    /// Remembers one key.
    #[cfg(feature = "disk")]
    pub fn put(&self, hash: u64, mark: crate::policy::Mark) {
        self.ghosts
            .load()
            .iter()
            .for_each(|it| it.put(Ghost::new(hash, mark).map(|it| (hash, it)).into_iter()));
    }

    pub fn ghosts(&self) -> Option<Arc<Ghosts>> {
        self.ghosts.load_full()
    }

    /// Replaces the ghosts when the partition's `entries` have changed in number by about half. That
    /// forgets them, but never needs room for two tables at once. A new table is counted in `total`, and
    /// made once `room` gives the pages for it.
    pub fn fit(
        &self,
        entries: usize,
        may_grow: bool,
        total: &Arc<AtomicUsize>,
        room: impl FnOnce() -> Option<Pages>,
    ) {
        let mut sizing = lock(&self.sizing);
        let is_unfit = |sizing: &Sizing| {
            let len = if sizing.counted.strong_count() > 0 { sizing.len } else { 0 };
            (may_grow && 2 * entries > 3 * len) || 2 * len > 3 * entries + 64 * entries.min(1)
        };
        if is_unfit(&sizing) {
            sizing.unpaid = None;
            self.set_ghosts(None);
            // A wash may still be using the old table. The new one has to wait until that has gone.
            if sizing.counted.strong_count() == 0 && is_unfit(&sizing) {
                let counted = Arc::new(Counted::new(total, Ghosts::bytes_for(entries)));
                let counter = Arc::downgrade(&counted);
                *sizing = Sizing { len: entries, counted: counter, unpaid: Some(counted) };
            }
        }
        if let Some(pages) = sizing.unpaid.is_some().then(room).flatten() {
            self.set_ghosts(
                sizing.unpaid.take().and_then(|it| Ghosts::new(it, pages)).map(Arc::new),
            );
        }
    }

    fn set_ghosts(&self, ghosts: Option<Arc<Ghosts>>) {
        if let Some(ghosts) = &ghosts {
            let hints =
                [Arc::as_ptr(ghosts).addr(), ghosts.sets.as_ptr().addr(), ghosts.sets.len()];
            self.hints.iter().zip(hints).for_each(|(hint, value)| hint.store(value, Relaxed));
        }
        self.ghosts.store(ghosts);
    }
}
