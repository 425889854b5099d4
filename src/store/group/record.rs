//! One group's record, which writers find and count in without a lock.
//!
//! ```text
//! name    the user's number
//! link    has no name 1 | generation 31 | next id in its chain 32
//! state   serial 32 | references 32
//! tally   entries 25 | words 37 | paid 1 | dropped 1
//! ```
//!
//! A record is used again once it has no reference. A writer reads the name first and takes its
//! reference afterwards, by an exchange that fails if the serial has changed in between.

use crate::arena::GenerationId;
use crate::store::generation::Live;
use crate::store::ids::UniqueId;
use crate::sync::{AtomicU64, Ordering};

/// A generation, and the user's number for the group. Without one it is the generation's default group.
pub type Key = (GenerationId, Option<u64>);

pub type Words = [AtomicU64; 4];

const NAME: usize = 0;
const LINK: usize = 1;
const STATE: usize = 2;
const TALLY: usize = 3;

const NAMELESS: u64 = 1 << 63;
const DROPPED: u64 = 1;
const PAID: u64 = 2;
const ENTRIES_SHIFT: u32 = 39;

#[derive(Clone, Copy)]
pub struct Record<'a>(pub &'a Words);

impl Record<'_> {
    /// Makes a record that has no reference that of a new group, with one.
    pub fn begin(self, uid: UniqueId, (generation, name): Key) {
        let nameless = if name.is_none() { NAMELESS } else { 0 };
        self.0[NAME].store(name.unwrap_or(0), Ordering::Relaxed);
        self.0[LINK].store(nameless | u64::from(generation.to_bits()) << 32, Ordering::Relaxed);
        self.0[TALLY].store(0, Ordering::Relaxed);
        // Release pairs with `hold`: whoever sees this serial sees this name.
        self.0[STATE].store(u64::from(uid.serial()) << 32 | 1, Ordering::Release);
    }

    #[inline(always)]
    pub fn key(self) -> Key {
        let (link, name) =
            (self.0[LINK].load(Ordering::Relaxed), self.0[NAME].load(Ordering::Relaxed));
        (GenerationId::from_bits(link >> 32), (link & NAMELESS == 0).then_some(name))
    }

    #[inline(always)]
    pub fn next(self) -> usize {
        self.0[LINK].load(Ordering::Relaxed) as u32 as usize
    }

    /// The caller holds the table's lock.
    pub fn set_next(self, next: usize) {
        let generation = self.0[LINK].load(Ordering::Relaxed) >> 32;
        self.0[LINK].store(generation << 32 | next as u64, Ordering::Relaxed);
    }

    /// Takes a reference and returns the serial, if it is this group's and still has one.
    #[inline(always)]
    pub fn hold(self, key: Key) -> Option<u32> {
        loop {
            // Acquire pairs with `begin`.
            let state = self.0[STATE].load(Ordering::Acquire);
            // Links are relaxed, so a stale one can lead here after a drop has returned.
            if state as u32 == 0 || self.key() != key || self.is_dropped() {
                return None;
            }
            // The name was read before our `let_go`, and so before the record's next `begin`.
            let taken = self.0[STATE].compare_exchange(
                state,
                state + 1,
                Ordering::Relaxed,
                Ordering::Relaxed,
            );
            if taken.is_ok() {
                return Some((state >> 32) as u32);
            }
        }
    }

    /// The caller has a reference already.
    pub fn hold_again(self) {
        self.0[STATE].fetch_add(1, Ordering::Relaxed);
    }

    /// Returns whether those were the last references.
    #[inline(always)]
    pub fn let_go(self, references: u64) -> bool {
        // Pairs with itself: all use of the record comes before the last owner gives it back.
        self.0[STATE].fetch_sub(references, Ordering::AcqRel) as u32 == references as u32
    }

    /// Returns false if the group has been dropped, and so is no longer in its generation's count.
    #[inline(always)]
    pub fn count(self, change: Live) -> bool {
        // Bytes are a multiple of eight, so halving them leaves the flags alone.
        let words = (change.bytes.cast_signed() >> 1).cast_unsigned();
        let change = (change.entries << ENTRIES_SHIFT).wrapping_add(words);
        self.0[TALLY].fetch_add(change, Ordering::Relaxed) & DROPPED == 0
    }

    /// Returns what it has counted so far.
    pub fn mark_dropped(self) -> Live {
        let tally = self.0[TALLY].fetch_or(DROPPED, Ordering::Relaxed);
        // The tally has only the low bits of its entries. The references are near enough for the rest.
        let near = u64::from(self.0[STATE].load(Ordering::Relaxed) as u32);
        let off = tally.wrapping_sub(near << ENTRIES_SHIFT).cast_signed() >> ENTRIES_SHIFT;
        let words = (tally % (1 << ENTRIES_SHIFT)) & !(PAID | DROPPED);
        Live { entries: near.wrapping_add_signed(off), bytes: words << 1 }
    }

    #[inline(always)]
    pub fn takes_fee(self) -> bool {
        !self.is_paid() && self.0[TALLY].fetch_or(PAID, Ordering::Relaxed) & PAID == 0
    }

    #[inline(always)]
    pub fn is_paid(self) -> bool {
        self.0[TALLY].load(Ordering::Relaxed) & PAID != 0
    }

    pub fn is_dropped(self) -> bool {
        self.0[TALLY].load(Ordering::Relaxed) & DROPPED != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_of_a_billion_entries_knows_their_number_and_bytes() {
        let words = Words::default();
        let (record, all) = (Record(&words), Live { entries: 1 << 30, bytes: 1000 << 30 });
        record.begin(UniqueId::new(1, 1), (GenerationId::from_bits(1), Some(7)));
        words[STATE].fetch_add(all.entries + 5, Ordering::Relaxed);
        assert!(record.takes_fee() && record.count(all) && record.count(Live::entry(16).negated()));
        assert_eq!(record.mark_dropped(), all.plus(Live::entry(16).negated()));
        assert!(!record.count(Live::entry(16)) && !record.takes_fee() && record.is_dropped());
    }
}
