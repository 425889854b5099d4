//! Anonymous memory straight from the operating system, which gets it back on drop.

use std::io;
use std::ops::Range;

use memmap2::{MmapMut, MmapRaw};

/// The size and alignment of a transparent huge page.
pub const HUGE_PAGE: usize = 2 << 20;

/// The size of an ordinary page.
pub fn page_size() -> usize {
    #[cfg(unix)]
    // SAFETY: `sysconf` only reads a constant of the system.
    return usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096);
    #[cfg(not(unix))]
    return 4096;
}

/// Which pages should back a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// Ordinary pages, so that touching one byte makes little resident.
    Small,
    /// Huge pages for every whole 2 MiB, if the system has them.
    Huge,
}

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
        let huge = cfg!(target_os = "linux") && pages == Pages::Huge && len >= HUGE_PAGE;
        let mapping = if huge {
            Self::aligned(len)?
        } else {
            Self { map: MmapMut::map_anon(len)?.into(), skipped: 0, len }
        };
        #[cfg(target_os = "linux")]
        mapping.advise(if huge { len - len % HUGE_PAGE } else { 0 });
        Ok(mapping)
    }

    /// Recent kernels align a whole number of huge pages by themselves; older ones need slack.
    fn aligned(len: usize) -> io::Result<Self> {
        let whole = len.checked_next_multiple_of(HUGE_PAGE).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut map = MmapRaw::from(MmapMut::map_anon(whole)?);
        if !map.as_ptr().addr().is_multiple_of(HUGE_PAGE) {
            drop(map);
            map = MmapMut::map_anon(whole + HUGE_PAGE)?.into();
        }
        let skipped = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE;
        Ok(Self { map, skipped, len })
    }

    /// Asks for huge pages under the first `huge` bytes and for none under the rest, where one
    /// would make up to 2 MiB resident that nobody pays for. A kernel without huge pages refuses,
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
    /// took. Afterwards each reads as it did or as zero.
    ///
    /// # Safety
    ///
    /// Those bytes may be in use only as atomics, for which a change to zero at any time is
    /// harmless.
    pub unsafe fn discard(&self, bytes: Range<usize>) -> usize {
        let start = bytes.start.next_multiple_of(page_size());
        let len = bytes.end.min(self.len).saturating_sub(start) / page_size() * page_size();
        #[cfg(unix)]
        if len > 0 {
            let advice = memmap2::UncheckedAdvice::DontNeed;
            // SAFETY: the range lies inside the mapping, and the caller accepts the zeroes.
            let done =
                unsafe { self.map.unchecked_advise_range(advice, self.skipped + start, len) };
            // Elsewhere the call is only a hint.
            return if done.is_ok() && cfg!(target_os = "linux") { len } else { 0 };
        }
        let _ = len;
        0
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
