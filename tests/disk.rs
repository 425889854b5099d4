//! The tier on disk, with real files. The library's own tests put it on a disk that fails.
#![cfg(feature = "disk")]

mod disk {
    mod crash;
    mod format;
    mod model;
    mod moving;
    mod opening;
    mod quotas;
    mod restarts;
    mod rig;
    mod tiers;
}
mod workload;
