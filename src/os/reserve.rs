//! Memory for blocks, carved from a few large mappings.
//!
//! Each byte of a region is in exactly one place: an [`Extent`], the free ranges, or the hands of a
//! thread that is returning its pages. The free bytes whose pages are still resident are **spare**. The
//! lock is never held over a system call.
//!
//! Extents on small pages may share those, so the ends of a free range may have to stay resident.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use super::ranges::{Place, Ranges};
use super::{Mapping, Pages, huge_page_size, page_size};
use crate::profile::{Timed, timed};

/// The first region of each kind. Later ones are as large as all before them.
const FIRST_REGION: usize = 4 << 20;

/// The most extents that wait to join their neighbours.
const MOST_UNJOINED: usize = 128;
/// Every extent starts and ends at a multiple of this.
pub const EXTENT_ALIGN: usize = 64;

#[derive(Default)]
pub struct Reserve {
    state: Mutex<State>,
    /// Held by the thread that maps a region.
    growing: Mutex<()>,
    /// Free but resident, with what is being returned.
    spare_bytes: AtomicUsize,
    /// The part of that which shares its pages with extents.
    stranded_bytes: AtomicUsize,
    /// For the spares that are not stranded.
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
    free: Ranges,
    /// A part of those.
    spare: Ranges,
    /// Spares that are in neither of those yet. The next block often has the size of one, and taking
    /// it from here holds the lock for a fraction of the time.
    unjoined: Vec<(Place, usize)>,
    mapped: usize,
}

impl Kind {
    fn join(&mut self) {
        for (place, len) in self.unjoined.drain(..) {
            self.free.add(place, len);
            self.spare.add(place, len);
        }
    }
}

impl Reserve {
    fn state(&self) -> Timed<MutexGuard<'_, State>> {
        timed(super::lock(&self.state))
    }

    fn note_stranded(&self, state: &State) {
        let spare = &state.kinds[Pages::Small as usize].spare;
        self.stranded_bytes.store(spare.partial_bytes(), Relaxed);
    }

    /// Makes no system call. `None` if it takes [`Self::grow`]. `len` is whole cache lines, or else whole
    /// huge pages.
    pub fn carve(self: &Arc<Self>, len: usize, pages: Pages) -> Option<Extent> {
        assert!(len.is_multiple_of(EXTENT_ALIGN));
        let mut state = self.state();
        state.wanted = pages as usize;
        let kind = &mut state.kinds[pages as usize];
        let spare = match kind.unjoined.iter().rposition(|it| it.1 == len) {
            Some(at) => Some(kind.unjoined.swap_remove(at).0),
            None => {
                kind.join();
                kind.spare.take(len).inspect(|&place| _ = kind.free.subtract(place, len))
            }
        };
        let is_resident = spare.is_some();
        let place = match spare {
            Some(place) => place,
            None => {
                let place @ (region, start) = kind.free.take(len)?;
                let (end, mut touched) = (start + len, len);
                // It makes the rest of its last page resident too.
                if !kind.spare.contains((region, end - 1)) {
                    touched = end.next_multiple_of(page_size()) - start;
                }
                let known = kind.spare.subtract(place, len);
                kind.spare.add((region, end), touched - len);
                self.spare_bytes.fetch_add(touched - known, Relaxed);
                place
            }
        };
        self.spare_bytes.fetch_sub(len, Relaxed);
        self.note_stranded(&state);
        let (region, reserve) = (Arc::clone(&state.regions[&place.0]), Arc::clone(self));
        Some(Extent { region, place, len, pages, is_resident, is_split: false.into(), reserve })
    }

    /// Like [`Self::carve`], and maps a region of up to `most` bytes if it has to.
    pub fn carve_or_grow(
        self: &Arc<Self>,
        len: usize,
        pages: Pages,
        most: usize,
    ) -> io::Result<Extent> {
        loop {
            if let Some(extent) = self.carve(len, pages) {
                return Ok(extent);
            }
            self.grow(len, pages, most)?;
        }
    }

    /// Maps a region for an extent of `len`. It has up to `most` bytes, if the system allows.
    pub fn grow(&self, len: usize, pages: Pages, most: usize) -> io::Result<()> {
        let (_growing, len) = (self.growing.lock(), len.next_multiple_of(page_size()));
        if self.state().kinds[pages as usize].free.longest() >= len {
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
        state.kinds[pages as usize].free.add((number, 0), size);
        Ok(())
    }

    /// What is free and resident, and can be returned.
    pub fn spare_bytes(&self) -> usize {
        self.spare_bytes.load(Relaxed).saturating_sub(self.stranded_bytes())
    }

    /// What cannot be, until its neighbours are free too.
    pub fn stranded_bytes(&self) -> usize {
        self.stranded_bytes.load(Relaxed)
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
        if self.spare_bytes() > most {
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
            let (start, free) = state.kinds[kind].free.add(place, len);
            if !is_returned {
                state.kinds[kind].spare.add(place, len);
                self.note_stranded(&state);
                break;
            }
            any = true;
            self.spare_bytes.fetch_sub(len, Relaxed);
            if free == region.len() && !state.kinds[kind].spare.has_any_in(place.0) {
                state.kinds[kind].free.remove(start);
                state.kinds[kind].mapped -= free;
                // Ours is then the last share, and unmaps it after the guard has been dropped.
                state.regions.remove(&place.0);
            }
        }
        any
    }

    /// The shortest spares go first, since they are the least likely to fit anything.
    fn take_excess(&self, most: usize) -> Option<(usize, Place, usize, Arc<Mapping>)> {
        let (units, mut state) = ([page_size(), huge_page_size()], self.state());
        state.kinds.iter_mut().for_each(Kind::join);
        self.note_stranded(&state);
        let excess = (self.spare_bytes() - state.returning).checked_sub(most + 1)? + 1;
        let (kind, (place, len)) =
            [1 - state.wanted, state.wanted].into_iter().find_map(|kind| {
                Some((
                    kind,
                    state.kinds[kind].spare.take_pages(excess.next_multiple_of(units[kind]))?,
                ))
            })?;
        state.kinds[kind].free.subtract(place, len);
        state.returning += len;
        Some((kind, place, len, Arc::clone(&state.regions[&place.0])))
    }
}

/// Bytes that nobody else has. They hold zeroes, or what an earlier owner left.
pub struct Extent {
    region: Arc<Mapping>,
    place: Place,
    len: usize,
    pages: Pages,
    is_resident: bool,
    is_split: AtomicBool,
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

    /// Keeps the kernel from making a huge page of it again, once part of it has been discarded.
    pub fn split_pages(&self) {
        if self.pages == Pages::Huge && !self.is_split.swap(true, Relaxed) {
            self.region.advise_again(self.place.1..self.place.1 + self.len, Pages::Small);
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
        if *self.is_split.get_mut() {
            self.region.advise_again(self.place.1..self.place.1 + self.len, Pages::Huge);
        }
        let mut state = self.reserve.state();
        let kind = &mut state.kinds[self.pages as usize];
        kind.unjoined.push((self.place, self.len));
        if kind.unjoined.len() > MOST_UNJOINED {
            kind.join();
        }
        self.reserve.spare_bytes.fetch_add(self.len, Relaxed);
        self.reserve.note_stranded(&state);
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
            let len = (1 + step * step % 97) * (page_size() - step % 3 * EXTENT_ALIGN);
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
        assert!(extents.len() == 2000 && reserve.spare_bytes() <= 1 << 20);
        assert!(reserve.state().regions.len() < 2000 * 100 * page_size() / (64 << 20) + 8);
        reserve.close();
        drop(extents);
        assert!(reserve.state().regions.is_empty() && reserve.spare_bytes.load(Relaxed) == 0);
    }

    #[test]
    fn a_hole_is_used_again_after_its_whole_pages_have_been_returned() {
        let (reserve, len) = (Arc::<Reserve>::default(), 3 * page_size() + 5 * EXTENT_ALIGN);
        reserve.grow(len, Pages::Small, 0).unwrap();
        let carve = || reserve.carve(len, Pages::Small).unwrap();
        let mut extents = Vec::from_iter((0..21).map(|_| carve()));
        let stranded = reserve.stranded_bytes();
        (0..10).for_each(|at| drop(extents.remove(at + 1)));
        reserve.trim();
        assert!(reserve.spare_bytes() == 0 && reserve.stranded_bytes() > 5 * page_size());
        extents.extend((0..10).map(|_| carve()));
        assert_eq!((reserve.spare_bytes(), reserve.stranded_bytes()), (0, stranded));
    }
}
