//! The sizes of this system's pages.

use std::sync::LazyLock;

/// The size of an ordinary page: 4 KiB as a rule, and 16 or 64 KiB on some Arm machines.
pub fn page_size() -> usize {
    #[cfg(unix)]
    // SAFETY: `sysconf` only reads a constant of the system.
    return usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096);
    #[cfg(not(unix))]
    return 4096;
}

/// The size and alignment of a transparent huge page. Beside pages of 64 KiB it is 512 MiB.
pub fn huge_page_size() -> usize {
    static SIZE: LazyLock<usize> = LazyLock::new(|| {
        let text = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/hpage_pmd_size");
        let told = text.ok().and_then(|text| text.trim().parse().ok());
        // Otherwise it is what one page of eight-byte table entries maps.
        told.filter(|size: &usize| size.is_power_of_two()).unwrap_or(page_size().pow(2) / 8)
    });
    *SIZE
}

/// Which pages should back a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pages {
    /// Ordinary pages, so that touching one byte makes little resident.
    Small,
    /// Huge pages wherever a whole one fits, if the system has them.
    Huge,
}

impl Pages {
    /// For a block or a slab of this `capacity`. Only one that is `full` gets huge pages.
    pub fn for_block(capacity: usize, full: usize) -> Self {
        if capacity == full && full.is_multiple_of(huge_page_size()) {
            Self::Huge
        } else {
            Self::Small
        }
    }
}
