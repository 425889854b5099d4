//! The node's own measure of elapsed time.

use std::time::Duration;

use blockwash::Clock;

/// Unlike [`Instant`](std::time::Instant) on Linux, it goes on while the machine is suspended, as
/// a lease does.
pub struct Uptime;

impl Clock for Uptime {
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    fn now(&self) -> Duration {
        let mut time = libc::timespec::default();
        // SAFETY: the call writes one `timespec`, and `time` is one.
        let status = unsafe { libc::clock_gettime(libc::CLOCK_BOOTTIME, &mut time) };
        assert_eq!(status, 0, "Linux has had this clock since 2.6.39");
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }

    #[cfg(not(target_os = "linux"))]
    fn now(&self) -> Duration {
        static START: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
        START.get_or_init(std::time::Instant::now).elapsed()
    }
}
