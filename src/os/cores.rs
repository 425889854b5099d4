//! How many threads can run at once.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// As the process's affinity and its container allowed at the first call. It takes no lock, which a forked
/// child could find held.
pub fn cores() -> usize {
    static CORES: AtomicUsize = AtomicUsize::new(0);
    if CORES.load(Relaxed) == 0 {
        CORES.store(std::thread::available_parallelism().map_or(1, usize::from), Relaxed);
    }
    CORES.load(Relaxed)
}
