//! Keeping a pool usable in a forked child, which has none of the parent's other threads.
//!
//! A fork waits until the library's own threads are between two pieces of work, and so hold no lock.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock, RwLockReadGuard};
use std::thread;
use std::time::Duration;

/// Shared by the library's threads while they work, and taken by a fork.
static GATE: RwLock<()> = RwLock::new(());
/// Forks that are waiting for the gate.
static FORKS: AtomicUsize = AtomicUsize::new(0);
static GENERATION: AtomicU64 = AtomicU64::new(0);
const NAP: Duration = Duration::from_millis(1);

/// Tells a process from those that are forked from it.
#[derive(Clone, Copy)]
pub struct Process(u64);

impl Process {
    pub fn current() -> Self {
        #[cfg(unix)]
        handlers::install();
        Self(GENERATION.load(Relaxed))
    }

    #[inline]
    pub fn is_current(self) -> bool {
        self.0 == GENERATION.load(Relaxed)
    }
}

/// Holds off forks, for a second at most, until it is dropped.
pub fn hold_off_forks() -> RwLockReadGuard<'static, ()> {
    while FORKS.load(Relaxed) > 0 {
        thread::sleep(NAP);
    }
    GATE.read().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(unix)]
mod handlers {
    use std::cell::Cell;
    use std::sync::{Once, RwLockWriteGuard};

    use super::*;

    thread_local!(static HELD: Cell<Option<RwLockWriteGuard<'static, ()>>> = const { Cell::new(None) });

    pub fn install() {
        static ONCE: Once = Once::new();
        // SAFETY: the handlers take no argument and do not unwind. The call fails only for want of
        // memory, and a child then merely takes itself for its parent.
        ONCE.call_once(|| unsafe {
            libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child));
        });
    }

    /// It gives up in the end, since a thread may be in a user's clock that waits for this one.
    extern "C" fn before() {
        FORKS.fetch_add(1, Relaxed);
        let gate =
            (0..1000).find_map(|_| GATE.try_write().inspect_err(|_| thread::sleep(NAP)).ok());
        let _ = HELD.try_with(|held| held.set(gate));
    }

    extern "C" fn in_parent() {
        let _ = HELD.try_with(Cell::take);
        FORKS.fetch_sub(1, Relaxed);
    }

    extern "C" fn in_child() {
        let _ = HELD.try_with(Cell::take);
        FORKS.store(0, Relaxed);
        GENERATION.fetch_add(1, Relaxed);
    }
}
