//! The time as of the kernel's last tick.
//!
//! Reading the exact time waits for every earlier load, so lookups that did it could not overlap.

/// How far, in nanoseconds, [`coarse_time`] is taken to be behind at most: a hundred of the longest
/// ticks.
pub const COARSE_TIME_LAG: u64 = 1_000_000_000;

/// Monotonic nanoseconds, if the system has such a clock.
#[inline]
pub fn coarse_time() -> Option<u64> {
    #[cfg(target_os = "linux")]
    {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call writes only to `time`.
        let status = unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
        (status == 0).then(|| time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
    }
    #[cfg(not(target_os = "linux"))]
    None
}
