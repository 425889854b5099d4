//! Memory for blocks, carved from a few large mappings.
//!
//! Each byte of a region is in exactly one place: an [`Extent`], the spare ranges, whose pages are
//! still resident, the clean ranges, or the hands of a thread that is returning its pages. The lock
//! is never held over a system call.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::ranges::{Place, Ranges};
use super::{Mapping, Pages, huge_page_size, page_size};
use crate::profile::{Timed, timed};

/// The first region of each kind. Later ones are as large as all before them.
const FIRST_REGION: usize = 4 << 20;

#[derive(Default)]
pub struct Reserve {
    state: Mutex<State>,
    /// Held by the thread that maps a region.
    growing: Mutex<()>,
    /// Free but resident, with what is being returned.
    spare_bytes: AtomicUsize,
    most_spare_bytes: AtomicUsize,
    /// Whether the system refused the last pages that were offered to it.
    is_refused: AtomicBool,
    is_closed: AtomicBool,
}

#[derive(Default)]
struct State {
    regions: BTreeMap<u64, Arc<Mapping>>,
    serial: u64,
    /// By [`Pages`].
    kinds: [Kind; 2],
    /// The kind that was last asked for, whose spares are kept longest.
    wanted: usize,
    returning: usize,
}

#[derive(Default)]
struct Kind {
    spare: Ranges,
    clean: Ranges,
    mapped: usize,
}

impl Reserve {
    fn state(&self) -> Timed<MutexGuard<'_, State>> {
        timed(self.state.lock().unwrap_or_else(PoisonError::into_inner))
    }

    /// Makes no system call. `None` if it takes [`Self::grow`]. `len` is whole pages of that kind.
    pub fn carve(self: &Arc<Self>, len: usize, pages: Pages) -> Option<Extent> {
        let mut state = self.state();
        state.wanted = pages as usize;
        let kind = &mut state.kinds[pages as usize];
        let spare = kind.spare.take(len, len);
        let (place, _) = spare.or_else(|| kind.clean.take(len, len))?;
        self.spare_bytes.fetch_sub(spare.map_or(0, |_| len), Relaxed);
        let (region, reserve) = (Arc::clone(&state.regions[&place.0]), Arc::clone(self));
        Some(Extent { region, place, len, pages, is_resident: spare.is_some(), reserve })
    }

    /// Maps a region for an extent of `len`. It has up to `most` bytes, if the system allows.
    pub fn grow(&self, len: usize, pages: Pages, most: usize) -> io::Result<()> {
        let _growing = self.growing.lock();
        if self.state().kinds[pages as usize].clean.longest() >= len {
            return Ok(());
        }
        let usual = self.state().kinds[pages as usize].mapped.min(most).max(FIRST_REGION);
        let mut size = (usual / len).max(1) * len;
        let region = loop {
            match Mapping::new(size, pages) {
                Ok(region) => break region,
                Err(_) if size > len => size = (size / len / 2) * len,
                // Address space may be what is short, and spares may be all that keeps a region.
                Err(_) if self.trim_to(0) => {}
                Err(refusal) => return Err(refusal),
            }
        };
        let mut state = self.state();
        state.serial += 1;
        let number = state.serial;
        state.regions.insert(number, Arc::new(region));
        state.kinds[pages as usize].mapped += size;
        state.kinds[pages as usize].clean.add((number, 0), size);
        Ok(())
    }

    pub fn spare_bytes(&self) -> usize {
        self.spare_bytes.load(Relaxed)
    }

    pub fn is_refused(&self) -> bool {
        self.is_refused.load(Relaxed)
    }

    pub fn allow_spares(&self, bytes: usize) {
        self.most_spare_bytes.store(bytes, Relaxed);
    }

    /// Returns the spares beyond those that are allowed to the system.
    #[inline]
    pub fn trim(&self) {
        let most = self.most_spare_bytes.load(Relaxed);
        if self.spare_bytes.load(Relaxed) > most {
            self.trim_to(most);
        }
    }

    /// From here on an extent's pages go back as it is dropped.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.allow_spares(0);
        self.trim();
    }

    /// Returns whether the system took any.
    fn trim_to(&self, most: usize) -> bool {
        let mut any = false;
        while let Some((kind, place, len, region)) = self.take_excess(most) {
            // SAFETY: the range is free, and in no list from which it could be carved.
            let is_returned = unsafe { region.discard(place.1..place.1 + len) }.is_ok();
            self.is_refused.store(!is_returned, Relaxed);
            let mut state = self.state();
            state.returning -= len;
            if !is_returned {
                state.kinds[kind].spare.add(place, len);
                break;
            }
            any = true;
            self.spare_bytes.fetch_sub(len, Relaxed);
            let (start, clean) = state.kinds[kind].clean.add(place, len);
            if clean == region.len() {
                state.kinds[kind].clean.remove(start);
                state.kinds[kind].mapped -= clean;
                // Ours is then the last share, and unmaps it after the guard has been dropped.
                state.regions.remove(&place.0);
            }
        }
        any
    }

    /// The shortest spares go first, since they are the least likely to fit anything.
    fn take_excess(&self, most: usize) -> Option<(usize, Place, usize, Arc<Mapping>)> {
        let (units, mut state) = ([page_size(), huge_page_size()], self.state());
        let excess = (self.spare_bytes.load(Relaxed) - state.returning).checked_sub(most + 1)? + 1;
        let (kind, (place, len)) =
            [1 - state.wanted, state.wanted].into_iter().find_map(|kind| {
                Some((kind, state.kinds[kind].spare.take(1, excess.next_multiple_of(units[kind]))?))
            })?;
        state.returning += len;
        Some((kind, place, len, Arc::clone(&state.regions[&place.0])))
    }
}

/// Page-aligned bytes that nobody else has. They hold zeroes, or what an earlier owner left.
pub struct Extent {
    region: Arc<Mapping>,
    place: Place,
    len: usize,
    pages: Pages,
    is_resident: bool,
    reserve: Arc<Reserve>,
}

impl Extent {
    pub fn start(&self) -> *mut u8 {
        self.region.start().wrapping_add(self.place.1)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Makes the first `len` bytes resident in one call, if they are new and on small pages. A huge
    /// page takes one fault anyway.
    pub fn populate(&self, len: usize) {
        if !self.is_resident && self.pages == Pages::Small {
            self.region.populate(self.place.1..self.place.1 + len.min(self.len));
        }
    }

    /// Lets the system take back the whole pages among these bytes, and returns how many bytes it took.
    ///
    /// # Safety
    ///
    /// Those bytes are not in use.
    pub unsafe fn discard(&self, bytes: Range<usize>) -> usize {
        let bytes = self.place.1 + bytes.start..self.place.1 + bytes.end.min(self.len);
        // SAFETY: they are this extent's, and the rest is passed on to the caller.
        unsafe { self.region.discard(bytes) }.unwrap_or(0)
    }
}

impl Drop for Extent {
    fn drop(&mut self) {
        let mut state = self.reserve.state();
        state.kinds[self.pages as usize].spare.add(self.place, self.len);
        self.reserve.spare_bytes.fetch_add(self.len, Relaxed);
        drop(state);
        if self.reserve.is_closed.load(Relaxed) {
            self.reserve.trim();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extents_never_overlap_and_regions_go_with_their_last_spare() {
        let (reserve, mut extents) = (Arc::<Reserve>::default(), Vec::new());
        reserve.allow_spares(1 << 20);
        for step in 1..3000usize {
            let len = (1 + step * step % 97) * page_size();
            let carve = || reserve.carve(len, Pages::Small);
            let grow = || reserve.grow(len, Pages::Small, 64 << 20).unwrap();
            extents.extend(carve().or_else(|| (grow(), carve()).1));
            if step % 3 == 0 {
                extents.swap_remove(step * 7 % extents.len());
                reserve.trim();
            }
        }
        extents.sort_by_key(Extent::start);
        assert!(
            extents.windows(2).all(|it| it[0].start().wrapping_add(it[0].len) <= it[1].start())
        );
        assert!(extents.len() == 2000 && reserve.spare_bytes.load(Relaxed) <= 1 << 20);
        assert!(reserve.state().regions.len() < 2000 * 100 * page_size() / (64 << 20) + 8);
        reserve.close();
        drop(extents);
        assert!(reserve.state().regions.is_empty() && reserve.spare_bytes.load(Relaxed) == 0);
    }
}
