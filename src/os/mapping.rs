//! Anonymous memory straight from the operating system, which gets it back on drop.

use std::io;
use std::ops::Range;

use memmap2::{MmapMut, MmapRaw};

use super::{Pages, huge_page_size, page_size};

/// Zero-filled, page-aligned memory that is resident only where it has been written.
#[derive(Debug)]
pub struct Mapping {
    map: MmapRaw,
    /// Bytes passed over, and never touched, to reach a huge page boundary.
    skipped: usize,
    len: usize,
}

impl Mapping {
    pub fn new(len: usize, pages: Pages) -> io::Result<Self> {
        let huge = cfg!(target_os = "linux") && pages == Pages::Huge && len >= huge_page_size();
        let mapping = if huge {
            Self::aligned(len)?
        } else {
            Self { map: MmapMut::map_anon(len)?.into(), skipped: 0, len }
        };
        #[cfg(target_os = "linux")]
        mapping.advise(if huge { len - len % huge_page_size() } else { 0 });
        Ok(mapping)
    }

    /// Recent kernels align a whole number of huge pages by themselves; older ones need slack.
    fn aligned(len: usize) -> io::Result<Self> {
        let whole =
            len.checked_next_multiple_of(huge_page_size()).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut map = MmapRaw::from(MmapMut::map_anon(whole)?);
        if !map.as_ptr().addr().is_multiple_of(huge_page_size()) {
            drop(map);
            map = MmapMut::map_anon(whole + huge_page_size())?.into();
        }
        let skipped = map.as_ptr().addr().wrapping_neg() % huge_page_size();
        Ok(Self { map, skipped, len })
    }

    /// Asks for huge pages under the first `huge` bytes and for none under the rest, where one
    /// would make memory resident that nobody pays for. A kernel without huge pages refuses,
    /// and ordinary pages serve.
    #[cfg(target_os = "linux")]
    fn advise(&self, huge: usize) {
        use memmap2::Advice;
        // The slack gets the same advice as its neighbour, so the kernel can merge the areas.
        let split = match huge {
            0 => 0,
            _ if huge == self.len => self.map.len(),
            _ => self.skipped + huge,
        };
        if split > 0 {
            let _ = self.map.advise_range(Advice::HugePage, 0, split);
        }
        if split < self.map.len() {
            let _ = self.map.advise_range(Advice::NoHugePage, split, self.map.len() - split);
        }
    }

    /// Changes which pages should back these bytes, which are whole huge pages.
    pub fn advise_again(&self, bytes: Range<usize>, pages: Pages) {
        #[cfg(target_os = "linux")]
        {
            use memmap2::Advice::{HugePage, NoHugePage};
            let advice = if pages == Pages::Huge { HugePage } else { NoHugePage };
            let _ = self.map.advise_range(advice, self.skipped + bytes.start, bytes.len());
        }
        #[cfg(not(target_os = "linux"))]
        let _ = (bytes, pages);
    }

    /// Makes these bytes resident in one call, which is far cheaper than one fault a page. A page
    /// that is read before it is written even faults twice, and interrupts every other thread.
    pub fn populate(&self, bytes: Range<usize>) {
        let len = bytes.end.min(self.len).saturating_sub(bytes.start);
        #[cfg(target_os = "linux")]
        if len > 0 {
            let start = self.skipped + bytes.start;
            let _ = self.map.advise_range(memmap2::Advice::PopulateWrite, start, len);
        }
        #[cfg(not(target_os = "linux"))]
        let _ = len;
    }

    /// Lets the system take back the whole pages among these bytes, and returns how many bytes it
    /// is known to have taken. Afterwards each reads as it did or as zero.
    ///
    /// # Safety
    ///
    /// Those bytes may be in use only as atomics, for which a change to zero at any time is
    /// harmless.
    pub unsafe fn discard(&self, bytes: Range<usize>) -> io::Result<usize> {
        let start = bytes.start.next_multiple_of(page_size());
        let len = bytes.end.min(self.len).saturating_sub(start) / page_size() * page_size();
        #[cfg(unix)]
        if len > 0 {
            /// Linux 5.18 and later also give up pages that `mlockall` has locked.
            const DONTNEED_LOCKED: libc::c_int = 24;
            let start = self.start().wrapping_add(start).cast();
            // SAFETY: the range lies inside the mapping, and the caller accepts the zeroes.
            let advise = |advice| unsafe { libc::madvise(start, len, advice) == 0 };
            let is_linux = cfg!(target_os = "linux");
            if !(advise(libc::MADV_DONTNEED) || is_linux && advise(DONTNEED_LOCKED)) {
                return Err(io::Error::last_os_error());
            }
        }
        // Elsewhere the call is only a hint.
        Ok(if cfg!(target_os = "linux") { len } else { 0 })
    }

    pub fn start(&self) -> *mut u8 {
        self.map.as_mut_ptr().wrapping_add(self.skipped)
    }

    pub fn len(&self) -> usize {
        self.len
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_length_that_cannot_be_rounded_up_is_refused() {
        assert!(Mapping::new(usize::MAX - 1, Pages::Huge).is_err());
    }
}
