//! How far a cached region is believed.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// From the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    Believed,
    /// The driver is to be asked. If it knows no better, the entry is believed again.
    Doubted,
    /// None of its peers would serve, so even an older region from the driver is better.
    GivenUp,
    /// It has been replaced or invalidated, and is never used again.
    Void,
}

/// A span for which an entry is believed. A report about one says nothing about the next, so any
/// number of requests that fail together cost one reload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Term(u32);

/// The term, above two bits of trust.
#[derive(Default)]
pub struct Standing(AtomicU32);

const TRUST: u32 = 0b11;

impl Standing {
    #[inline]
    pub fn trust(&self) -> Trust {
        // Acquire pairs with `void`.
        match self.0.load(Acquire) & TRUST {
            0 => Trust::Believed,
            1 => Trust::Doubted,
            2 => Trust::GivenUp,
            _ => Trust::Void,
        }
    }

    pub fn term(&self) -> Term {
        Term(self.0.load(Relaxed) & !TRUST)
    }

    /// Does nothing if `term` has ended, or the entry is trusted even less.
    pub fn lower(&self, Term(term): Term, trust: Trust) {
        let lowered = term | trust as u32;
        let lower = |bits| (bits & !TRUST == term && bits < lowered).then_some(lowered);
        let _ = self.0.try_update(Relaxed, Relaxed, lower);
    }

    pub fn void(&self) {
        // Release pairs with `trust`: whoever sees the mark on a displaced entry also sees the map
        // that replaced it.
        self.0.fetch_or(Trust::Void as u32, Release);
    }

    /// Begins a new term, and returns whether the entry could have one.
    pub fn restore(&self) -> bool {
        let next = |bits: u32| (bits & TRUST != TRUST).then(|| (bits | TRUST).wrapping_add(1));
        self.0.try_update(Relaxed, Relaxed, next).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_doubt_ends_with_its_term_also_where_that_wraps_and_void_is_final() {
        let standing = Standing(AtomicU32::new(!TRUST));
        let last = standing.term();
        standing.lower(last, Trust::GivenUp);
        standing.lower(last, Trust::Doubted);
        assert_eq!(standing.trust(), Trust::GivenUp);

        assert!(standing.restore());
        standing.lower(last, Trust::Doubted);
        assert_eq!((standing.trust(), standing.term()), (Trust::Believed, Term(0)));

        standing.void();
        assert!(!standing.restore() && standing.trust() == Trust::Void);
    }
}
