//! A pair of fences that together act as two `fence(SeqCst)`, with the whole cost on one side.
//!
//! Readers pass the light fence on every lookup; the washer passes the heavy one before it frees
//! a block. Where Linux's `membarrier` is available, the heavy fence makes every running thread of
//! the process execute a full barrier, so the light one only has to restrain the compiler.
//! Elsewhere both are ordinary fences.

use std::io;
use std::sync::LazyLock;
use std::sync::atomic::{Ordering, compiler_fence, fence};

static IS_ASYMMETRIC: LazyLock<bool> = LazyLock::new(|| membarrier::register().is_ok());

/// Chooses the kind of fence. The first call can take milliseconds.
pub fn prepare_fences() -> LightFence {
    LightFence { is_asymmetric: *IS_ASYMMETRIC }
}

/// The reader's half. It is a value so that a reader can keep it beside what it reads anyway.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LightFence {
    is_asymmetric: bool,
}

impl LightFence {
    /// The kind that this system has as a rule. A reader that knows it to be so passes it without a test.
    pub const USUAL: Self = Self { is_asymmetric: cfg!(target_os = "linux") };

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
/// Fails if the kernel refuses, even after a new registration. A seccomp filter that is installed
/// after start-up can cause that. Nothing may be freed then.
pub fn heavy_fence() -> io::Result<()> {
    fence(Ordering::SeqCst);
    if *IS_ASYMMETRIC {
        membarrier::issue().or_else(|_| membarrier::register())?;
    }
    fence(Ordering::SeqCst);
    Ok(())
}

#[cfg(target_os = "linux")]
mod membarrier {
    use std::io;

    const PRIVATE_EXPEDITED: libc::c_int = 1 << 3;
    const REGISTER_PRIVATE_EXPEDITED: libc::c_int = 1 << 4;

    fn call(command: libc::c_int) -> io::Result<()> {
        // SAFETY: `membarrier` takes three integers and touches no memory of ours.
        let status = unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) };
        if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// Also issues one.
    pub fn register() -> io::Result<()> {
        call(REGISTER_PRIVATE_EXPEDITED).and_then(|()| issue())
    }

    pub fn issue() -> io::Result<()> {
        call(PRIVATE_EXPEDITED)
    }
}

#[cfg(not(target_os = "linux"))]
mod membarrier {
    use std::io;

    pub fn register() -> io::Result<()> {
        issue()
    }

    pub fn issue() -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
