//! A shelf's memory of evicted keys.
//!
//! Everything here is advice. Threads race on it without locks, and at worst lose a record.

use std::ptr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use arc_swap::ArcSwapOption;

use crate::os::{HUGE_PAGE, Pages, ZeroedArray, page_size, prefetch, prefetch_to_write};
use crate::policy::Ghost;

const WAYS: usize = 8;

/// Ghosts of about the last shelf-full of evicted keys, in sets that keep their newest.
pub struct Ghosts {
    sets: ZeroedArray<[AtomicU32; WAYS]>,
    /// Dropped after the sets, so that they are counted for as long as they are resident.
    _counted: Counted,
}

/// Bytes that are part of a total until this is dropped.
pub struct Counted(Arc<AtomicUsize>, usize);

impl Counted {
    pub fn new(total: &Arc<AtomicUsize>, bytes: usize) -> Self {
        total.fetch_add(bytes, Relaxed);
        Self(Arc::clone(total), bytes)
    }
}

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
        Some(Self { sets, _counted: Counted::new(total_bytes, bytes) })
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
    #[inline]
    pub fn take(&self, hash: u64) -> Option<Ghost> {
        let ghosts = self.ghosts.load();
        let mut ways = ghosts.as_ref()?.set(hash).iter().map(|way| (way, Ghost(way.load(Relaxed))));
        let (way, ghost) = ways.find(|(_, ghost)| ghost.is_of(hash))?;
        way.store(0, Relaxed);
        Some(ghost)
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
        }
        self.ghosts.store(ghosts);
    }
}
