//! What is remembered of an evicted key, and where it goes if it comes back.

use super::{Heat, Queue};

/// A reading of a clock that counts evicted bytes. It wraps long after ghosts are overwritten.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tick(pub u32);

impl Tick {
    const BITS: u32 = 10;
    const MASK: u32 = (1 << Self::BITS) - 1;
}

/// From the high bits to the low: part of the key's hash, when it was evicted, whether from the
/// protected queue, and whether it was proven. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ghost(pub u32);

impl Ghost {
    const PROVEN: u32 = 0b01;
    const PROTECTED: u32 = 0b10;
    const TICK_SHIFT: u32 = 2;
    const HASH_SHIFT: u32 = Self::TICK_SHIFT + Tick::BITS;

    #[inline]
    pub fn new(hash: u64, origin: Queue, heat: Heat, now: Tick) -> Self {
        let origin = if origin == Queue::Protected { Self::PROTECTED } else { 0 };
        let proven = if heat.is_proven() { Self::PROVEN } else { 0 };
        Self(Self::mark(hash) | (now.0 & Tick::MASK) << Self::TICK_SHIFT | origin | proven)
    }

    /// Takes bits from the low half of the hash, since tables are addressed by the high half.
    #[inline]
    fn mark(hash: u64) -> u32 {
        (hash as u32 >> Self::HASH_SHIFT).max(1) << Self::HASH_SHIFT
    }

    #[inline]
    pub fn is_of(self, hash: u64) -> bool {
        (self.0 ^ Self::mark(hash)) >> Self::HASH_SHIFT == 0
    }

    #[inline]
    pub fn origin(self) -> Queue {
        if self.0 & Self::PROTECTED == 0 { Queue::Probation } else { Queue::Protected }
    }

    /// Ticks since the eviction, by the clock of its origin.
    #[inline]
    pub fn age(self, now: Tick) -> u32 {
        now.0.wrapping_sub(self.0 >> Self::TICK_SHIFT) & Tick::MASK
    }

    /// Where the key goes now. `lap` is how many of probation's ticks an entry lasts unused in the
    /// protected queue: a key that took more than half of that to come back would gain little
    /// there, and has to come back once more.
    #[inline]
    pub fn placement(self, age: u32, lap: u32) -> (Queue, Heat) {
        match self.origin() {
            _ if self.0 & Self::PROVEN != 0 => (Queue::Protected, Heat::COLD),
            Queue::Probation if age <= lap / 2 => (Queue::Protected, Heat::COLD),
            Queue::Probation => (Queue::Probation, Heat::unused_but_proven()),
            _ => (Queue::Probation, Heat::COLD),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn age_is_right_across_the_wrap_of_the_clock() {
        for then in [0, 1020, u32::MAX - 2] {
            let ghost = Ghost::new(0, Queue::Probation, Heat::COLD, Tick(then));
            assert_eq!(ghost.age(Tick(then.wrapping_add(9))), 9);
            assert!(ghost.is_of(0) && !Ghost(0).is_of(0));
        }
    }

    #[test]
    fn a_key_that_comes_back_late_is_protected_only_the_second_time() {
        let first = Ghost::new(7, Queue::Probation, Heat::COLD, Tick(0));
        assert_eq!(first.placement(10, 40).0, Queue::Protected);
        let (queue, heat) = first.placement(30, 40);
        assert_eq!(queue, Queue::Probation);
        assert_eq!(Ghost::new(7, queue, heat, Tick(0)).placement(30, 40).0, Queue::Protected);
    }
}
