//! Tells whether a region changed while somebody was looking at it.
//!
//! It is a sequence lock for any number of writers: one counter for the applies that have begun
//! and one for those that have ended. The gate is open while they are equal, and their value then
//! names the region's data. Neither can wrap in centuries.

use super::atomic::{AtomicU64, Ordering, fence};

/// Set in `begun`, which then never equals `ended`.
const RETIRED: u64 = 1 << 63;

/// Names a region's data between two applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Retired,
    Applying,
}

#[derive(Debug, Default)]
pub struct Gate {
    begun: AtomicU64,
    ended: AtomicU64,
}

/// Keeps a gate closed.
#[derive(Debug)]
pub struct Closed<'a>(&'a Gate);

impl Gate {
    /// `None` while the gate is closed. Otherwise the caller sees the writes of all applies so far.
    pub fn generation(&self) -> Option<Generation> {
        // Acquire pairs with the Release in `Closed::drop`. It also makes the next load count
        // every apply that this one counted, so equal counts mean that they are the same applies.
        let ended = self.ended.load(Ordering::Acquire);
        (self.begun.load(Ordering::Relaxed) == ended).then_some(Generation(ended))
    }

    /// Whether all that the caller has read since it got `generation` belongs to that.
    pub fn is_still(&self, generation: Generation) -> bool {
        // Pairs with the fence in `close`: who has seen any of an apply's writes sees it counted.
        fence(Ordering::Acquire);
        self.begun.load(Ordering::Relaxed) == generation.0
    }

    pub fn close(&self) -> Result<Closed<'_>, Refusal> {
        let begun = self.begun.fetch_add(1, Ordering::Relaxed);
        // Pairs with the fence in `is_still`.
        fence(Ordering::Release);
        // Also when it is refused, so that the counters agree if the gate is reinstated.
        let closed = Closed(self);
        if begun & RETIRED == 0 { Ok(closed) } else { Err(Refusal::Retired) }
    }

    /// Closes the gate for good, unless an apply is under way: its writes would escape the gates
    /// that succeed this one.
    pub fn retire(&self) -> Result<(), Refusal> {
        // Acquire pairs with the Release in `Closed::drop`, as in `generation`.
        let ended = self.ended.load(Ordering::Acquire);
        let relaxed = Ordering::Relaxed;
        match self.begun.compare_exchange(ended, ended | RETIRED, relaxed, relaxed) {
            Ok(_) => Ok(()),
            Err(begun) if begun & RETIRED != 0 => Err(Refusal::Retired),
            Err(_) => Err(Refusal::Applying),
        }
    }

    /// Undoes the caller's own `retire`, if the gate has got no successor.
    pub fn reinstate(&self) {
        self.begun.fetch_and(!RETIRED, Ordering::Relaxed);
    }
}

impl Drop for Closed<'_> {
    fn drop(&mut self) {
        // Release pairs with the Acquire loads in `generation` and `retire`.
        self.0.ended.fetch_add(1, Ordering::Release);
    }
}
