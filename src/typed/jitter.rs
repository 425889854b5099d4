//! Random numbers for spreading out delays. A seed gives the same ones on every platform.

use std::hash::{BuildHasher, RandomState};

/// A SplitMix64 generator, with its seed.
#[derive(Clone, Debug)]
pub struct Jitter(pub u64);

impl Jitter {
    /// Uniform in `0.0..1.0`.
    pub fn fraction(&mut self) -> f64 {
        (self.bits() >> 11) as f64 / (1_u64 << 53) as f64
    }

    /// Uniform in `0..=most`.
    pub fn up_to(&mut self, most: u64) -> u64 {
        ((u128::from(self.bits()) * (u128::from(most) + 1)) >> 64) as u64
    }

    fn bits(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let bits = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    }
}

pub fn random_seed() -> u64 {
    RandomState::new().hash_one(())
}
