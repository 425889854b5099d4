//! Random numbers as a function of a seed, so that threads share no generator.

use std::hash::{BuildHasher, DefaultHasher, Hash, Hasher, RandomState};

/// A number from zero to `most`, which is always the same for one seed and occasion.
pub fn jitter(seed: u64, occasion: impl Hash, most: u64) -> u64 {
    let mut hasher = DefaultHasher::new();
    (seed, occasion).hash(&mut hasher);
    ((u128::from(hasher.finish()) * (u128::from(most) + 1)) >> 64) as u64
}

pub fn random_seed() -> u64 {
    RandomState::new().hash_one(())
}
