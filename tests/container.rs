//! A budget that follows the container, on folders of files that stand in for the kernel's.

#![cfg(unix)]

#[cfg(feature = "tracing")]
mod subscriber;
mod workload;

#[cfg(target_os = "linux")]
#[allow(dead_code, reason = "only its forks are used here")]
#[path = "resident/process.rs"]
mod process;

mod container {
    #[cfg(feature = "tracing")]
    mod events;
    mod faults;
    mod following;
    mod host;
    mod reading;
    mod sandboxes;
    mod usage;
}
