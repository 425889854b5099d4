//! A bounded number of guards that are never dropped.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::host::MIB;

const MOST_LEAKS: usize = 12;

static LEAKS: AtomicUsize = AtomicUsize::new(0);

pub fn leak<T>(guard: T) {
    let one_more = |leaks| (leaks < MOST_LEAKS).then_some(leaks + 1);
    if LEAKS.try_update(Relaxed, Relaxed, one_more).is_ok() {
        std::mem::forget(guard);
    }
}

/// The most that they pin: a block each.
pub fn leaked_bytes() -> usize {
    LEAKS.load(Relaxed) * 2 * MIB
}
