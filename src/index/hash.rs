//! The keyed hash of a generation and a key.

use std::hash::{BuildHasher, Hasher};

use ahash::RandomState;

use crate::arena::GenerationId;

/// aHash, with a shorter way for keys of up to 16 bytes.
///
/// That way is the keyed, folded multiplication at the heart of aHash, without its other rounds.
/// They would be a sixth of a lookup's instructions.
pub struct KeyHasher {
    secrets: [u64; 2],
    long_keys: RandomState,
}

impl KeyHasher {
    pub fn new(state: RandomState) -> Self {
        Self { secrets: [0u8, 1].map(|number| state.hash_one(number)), long_keys: state }
    }

    #[inline(always)]
    pub fn hash(&self, generation: GenerationId, key: &[u8]) -> u64 {
        let folded = match two_words(key) {
            Some([first, last]) => fold(first ^ self.secrets[0], last ^ self.secrets[1]),
            None => self.hash_long(key),
        };
        let label =
            u64::from(generation.to_bits()) | (key.len() as u64) << GenerationId::COUNT.ilog2();
        // Keys that count upwards give evenly spaced products, which one more round scatters.
        fold(folded ^ label, 0x9E37_79B9_7F4A_7C15)
    }

    #[inline]
    fn hash_long(&self, key: &[u8]) -> u64 {
        let mut hasher = self.long_keys.build_hasher();
        hasher.write(key);
        hasher.finish()
    }
}

/// Every byte of a short key. With its length, they tell it from any other.
#[inline(always)]
fn two_words(key: &[u8]) -> Option<[u64; 2]> {
    Some(match key.len() {
        8..=16 => [key.first_chunk()?, key.last_chunk()?].map(|word| u64::from_le_bytes(*word)),
        4..8 => {
            [key.first_chunk()?, key.last_chunk()?].map(|half| u32::from_le_bytes(*half).into())
        }
        len @ 1..4 => [key[0].into(), u16::from_le_bytes([key[len / 2], key[len - 1]]).into()],
        0 => [0, 0],
        _ => return None,
    })
}

#[inline(always)]
fn fold(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: u64 = 1 << 14;
    const BINS: usize = 1 << 10;

    /// Pearson's statistic for ten bits of the hashes, in standard deviations above its mean.
    fn unevenness(hashes: &[u64], shift: u32) -> f64 {
        let mut counts = [0.0; BINS];
        hashes.iter().for_each(|hash| counts[(hash >> shift) as usize % BINS] += 1.0);
        let (mean, bins) = (hashes.len() as f64 / BINS as f64, BINS as f64);
        let statistic: f64 = counts.iter().map(|count| (count - mean).powi(2) / mean).sum();
        (statistic - bins) / (2.0 * bins).sqrt()
    }

    #[test]
    fn a_counter_anywhere_in_the_key_or_in_the_generation_spreads_evenly() {
        for len in 2..=17 {
            // The last place is the generation.
            for place in 0..len {
                let hasher =
                    KeyHasher::new(RandomState::with_seeds(len as u64, place as u64, 3, 4));
                let hash = |count: u64| {
                    let mut key = [0; 18];
                    key[place..][..2].copy_from_slice(&(count as u16).to_le_bytes());
                    let generation = if place + 1 == len { count >> 8 } else { 1 };
                    hasher.hash(GenerationId::from_bits(generation), &key[..len])
                };
                let mut hashes: Vec<_> = (0..KEYS).map(hash).collect();
                for shift in [0, 12, 22, 33, 44, 54] {
                    assert!(unevenness(&hashes, shift) < 6.0, "{len} {place} {shift}");
                }
                hashes.sort_unstable();
                assert!(hashes.is_sorted_by(|a, b| a < b), "{len} {place}");
            }
        }
    }

    #[test]
    fn keys_that_differ_only_in_length_differ_in_hash() {
        let hasher = KeyHasher::new(RandomState::with_seeds(1, 2, 3, 4));
        let hash = |len| hasher.hash(GenerationId::from_bits(1), &[0; 40][..len]);
        assert_eq!((0..40).map(hash).collect::<std::collections::HashSet<_>>().len(), 40);
    }
}
