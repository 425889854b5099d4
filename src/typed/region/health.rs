//! Whether a store's liveness is to be checked, and what the last check found.

use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::Relaxed};

/// The least time between two checks of a store, in nanoseconds.
const INTERVAL: u64 = 1_000_000_000;

#[repr(u8)]
enum State {
    Well,
    /// It has failed to answer since the last check.
    Suspect,
    /// It goes on being checked while requests come for it.
    Dead,
}

/// Advice only: a wrong verdict changes the order in which peers are tried, and no more.
#[derive(Default)]
pub struct Health {
    state: AtomicU8,
    next_check: AtomicU64,
}

impl Health {
    pub fn suspect(&self) {
        self.state.fetch_max(State::Suspect as u8, Relaxed);
    }

    pub fn clear(&self) {
        self.state.store(State::Well as u8, Relaxed);
    }

    pub fn is_dead(&self) -> bool {
        self.state.load(Relaxed) == State::Dead as u8
    }

    /// True for one caller in each interval, unless the store is well.
    pub fn claim_check(&self, now: u64) -> bool {
        let postpone = |due| (due <= now).then(|| now.saturating_add(INTERVAL));
        self.state.load(Relaxed) != State::Well as u8
            && self.next_check.try_update(Relaxed, Relaxed, postpone).is_ok()
    }

    pub fn set_checked(&self, is_dead: bool, now: u64) {
        self.state.store(if is_dead { State::Dead } else { State::Well } as u8, Relaxed);
        self.next_check.store(now.saturating_add(INTERVAL), Relaxed);
    }
}
