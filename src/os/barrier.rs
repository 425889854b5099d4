//! A pair of fences that together act as two `fence(SeqCst)`, with the whole cost on one side.
//!
//! Readers pass the light fence on every lookup; the washer passes the heavy one before it frees
//! a block. Where Linux's `membarrier` is available, the heavy fence makes every running thread of
//! the process execute a full barrier, so the light one only has to restrain the compiler.
//! Elsewhere both are ordinary fences.

use std::sync::LazyLock;
use std::sync::atomic::{Ordering, compiler_fence, fence};

static IS_ASYMMETRIC: LazyLock<bool> = LazyLock::new(membarrier::register);

/// Chooses the kind of fence. The first call can take milliseconds.
pub fn prepare_fences() -> LightFence {
    LightFence { is_asymmetric: *IS_ASYMMETRIC }
}

/// The reader's half. It is a value so that a reader can keep it beside what it reads anyway.
#[derive(Clone, Copy)]
pub struct LightFence {
    is_asymmetric: bool,
}

impl LightFence {
    /// Pairs with [`heavy_fence`].
    #[inline(always)]
    pub fn pass(self) {
        if self.is_asymmetric {
            compiler_fence(Ordering::SeqCst);
        } else {
            #[cfg(target_os = "linux")]
            std::hint::cold_path();
            fence(Ordering::SeqCst);
        }
    }
}

/// The washer's half. Pairs with [`LightFence::pass`].
///
/// Returns false if the kernel refused (a seccomp filter installed after start-up can do that).
/// Nothing may be freed then.
#[must_use]
pub fn heavy_fence() -> bool {
    fence(Ordering::SeqCst);
    let reached_all = !*IS_ASYMMETRIC || membarrier::issue();
    fence(Ordering::SeqCst);
    reached_all
}

#[cfg(target_os = "linux")]
mod membarrier {
    const PRIVATE_EXPEDITED: libc::c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: libc::c_int = 1 << 4;

    fn call(command: libc::c_int) -> bool {
        // SAFETY: `membarrier` takes three integers and touches no memory of ours.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
    }

    pub fn register() -> bool {
        call(REGISTER_PRIVATE_EXPEDITED) && issue()
    }

    pub fn issue() -> bool {
        call(PRIVATE_EXPEDITED)
    }
}

#[cfg(not(target_os = "linux"))]
mod membarrier {
    pub fn register() -> bool {
        false
    }

    pub fn issue() -> bool {
        false
    }
}
