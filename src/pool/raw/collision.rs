//! Keeping apart the keys of objects that have the same hash.
//!
//! An entry's key is its object's hash, and `Eq` is user code, which cannot run under a lock. So a
//! writer compares first, and then checks under the lock that what it saw is still there. If another
//! key has that entry, the hash is **crowded**, and its keys get numbered slots. No one lock covers
//! those, so their writers take turns by an exchange on one word, under the lock of the slot that they
//! change. They search the slots under their locks, and so see every turn before theirs.

use ahash::RandomState;

use crate::sync::{AtomicU64, Ordering};

/// Hashes share these words, so a collision slows this part of a cache down, for good.
const STRIPES: usize = 32;

pub struct CollisionChains {
    pub hasher: RandomState,
    words: [AtomicU64; STRIPES],
}

/// One reading of a word: `turns 40 | last slot 24`. Zero while no hash of the stripe is crowded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChainState(u64);

impl ChainState {
    const TURN: u64 = 1 << 24;

    #[inline(always)]
    pub fn last_slot(self) -> u32 {
        (self.0 % Self::TURN) as u32
    }
}

impl CollisionChains {
    pub fn new(is_repeatable: bool) -> Self {
        let hasher =
            if is_repeatable { RandomState::with_seeds(5, 6, 7, 8) } else { RandomState::new() };
        Self { hasher, words: std::array::from_fn(|_| AtomicU64::new(0)) }
    }

    #[inline(always)]
    fn word(&self, hash: u64) -> &AtomicU64 {
        &self.words[hash as usize % STRIPES]
    }

    #[inline(always)]
    pub fn read(&self, hash: u64) -> ChainState {
        // Acquire pairs with `exchange`: the lock of the last turn is seen to have been taken.
        ChainState(self.word(hash).load(Ordering::Acquire))
    }

    /// Adds a slot, unless there has been a turn since `seen`.
    pub fn widen(&self, hash: u64, seen: ChainState) {
        self.exchange(hash, seen, 1);
    }

    /// False if the writer has to search again.
    #[inline(always)]
    pub fn take_turn(&self, hash: u64, seen: ChainState) -> bool {
        if seen.last_slot() == 0 {
            self.read(hash) == seen
        } else {
            self.exchange(hash, seen, ChainState::TURN)
        }
    }

    fn exchange(&self, hash: u64, seen: ChainState, step: u64) -> bool {
        let next = seen.0.wrapping_add(step);
        // Release pairs with `read`.
        self.word(hash).compare_exchange(seen.0, next, Ordering::Release, Ordering::Relaxed).is_ok()
    }
}

/// The key of an entry: the hash, and after the first slot also the slot's number.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Slot([u8; 12], usize);

impl Slot {
    #[inline(always)]
    pub fn new(hash: u64, number: u32) -> Self {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&hash.to_le_bytes());
        bytes[8..].copy_from_slice(&number.to_le_bytes());
        Self(bytes, if number == 0 { 8 } else { 12 })
    }

    #[inline(always)]
    pub fn key(&self) -> &[u8] {
        &self.0[..self.1]
    }
}
