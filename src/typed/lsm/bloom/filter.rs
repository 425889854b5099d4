//! A Bloom filter that is probed in one cache line: a key picks a line, and a bit in each of its
//! eight words.

use bytemuck::{Pod, Zeroable};

/// 12.2 bits for each key, and about 0.4% false positives. A get probes a filter in every level, so
/// their errors add up: at 1% each, three levels would send 3% of absent keys to a block.
const KEYS_PER_LINE: usize = 42;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C, align(64))]
pub struct Line([u64; 8]);

/// `hashes` are of distinct keys.
pub fn build(hashes: &[u64]) -> Vec<Line> {
    let mut lines = vec![Line::zeroed(); hashes.len().div_ceil(KEYS_PER_LINE).max(1)];
    for &hash in hashes {
        let line = line_of(hash, lines.len());
        lines[line].0.iter_mut().zip(bits_of(hash)).for_each(|(word, bit)| *word |= bit);
    }
    lines
}

#[inline]
pub fn may_contain(lines: &[Line], hash: u64) -> bool {
    lines.get(line_of(hash, lines.len())).is_none_or(|line| {
        line.0.iter().zip(bits_of(hash)).fold(0, |missing, (word, bit)| missing | bit & !word) == 0
    })
}

#[inline]
fn line_of(hash: u64, lines: usize) -> usize {
    ((u128::from(hash) * lines as u128) >> 64) as usize
}

#[inline]
fn bits_of(hash: u64) -> [u64; 8] {
    // The keys of a line agree in their high bits. Multiplying spreads the others over those.
    let mixed = hash.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16;
    std::array::from_fn(|word| 1 << (mixed >> (6 * word) & 63))
}
