//! The tier on disk, with real files. The library's own tests put it on a disk that fails.
#![cfg(feature = "disk")]

mod disk {
    mod crash;
    #[cfg(feature = "tracing")]
    mod events;
    mod format;
    mod model;
    mod moving;
    mod opening;
    mod quotas;
    mod reloads;
    mod restarts;
    mod rig;
    mod tiers;
}
#[cfg(feature = "tracing")]
mod subscriber;
mod workload;
