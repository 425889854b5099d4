//! How far the tier has come towards its end.

use std::sync::atomic::{AtomicBool, AtomicU8, Ordering::Relaxed};

use crate::os::Process;

#[derive(Clone, Copy)]
pub enum Stage {
    /// A close has begun.
    Closing = 1,
    /// It takes no more records.
    Sealed,
    /// The folder has been unlocked, so another pool may have changed it. This is reached under the keeper's
    /// lock and the manifest's.
    Released,
}

pub struct Lifecycle {
    pub process: Process,
    stage: AtomicU8,
    /// Whether its pool has been dropped, at whatever stage.
    is_dropped: AtomicBool,
}

impl Lifecycle {
    pub fn new() -> Self {
        Self { process: Process::current(), stage: 0.into(), is_dropped: false.into() }
    }

    /// False once the pool has been dropped, and in a forked child.
    #[inline]
    pub fn is_ours(&self) -> bool {
        self.process.is_current() && !self.is_dropped.load(Relaxed)
    }

    pub fn is_running(&self) -> bool {
        self.is_ours() && !self.has_reached(Stage::Closing)
    }

    #[inline]
    pub fn has_reached(&self, stage: Stage) -> bool {
        self.stage.load(Relaxed) >= stage as u8
    }

    /// False if it had reached that stage already.
    pub fn advance(&self, stage: Stage) -> bool {
        self.stage.fetch_max(stage as u8, Relaxed) < stage as u8
    }

    pub fn note_drop(&self) {
        self.is_dropped.store(true, Relaxed);
    }
}
