//! The search for a byte in a word, without a branch.

/// The positions at which `byte` is among the low seven bytes of `word`, lowest first.
#[inline(always)]
pub fn positions_of(byte: u8, word: u64) -> impl Iterator<Item = usize> {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
    return set_bits::<1>(compare_in_vector(byte, word));
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2")))]
    return set_bits::<8>(compare_in_word(byte, word));
}

#[inline(always)]
fn set_bits<const STRIDE: u32>(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let position = (bits != 0).then(|| bits.trailing_zeros() / STRIDE)?;
        bits &= bits - 1;
        Some(position as usize)
    })
}

/// A bit for each byte. It takes half the instructions of `compare_in_word`, and no wide constants.
#[cfg(all(target_arch = "x86_64", target_feature = "sse2"))]
#[inline(always)]
fn compare_in_vector(byte: u8, word: u64) -> u64 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_cvtsi64_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: the target has SSE2, and none of these touches memory.
    let equal = unsafe {
        let (bytes, word) = (_mm_set1_epi8(byte.cast_signed()), word.cast_signed());
        _mm_movemask_epi8(_mm_cmpeq_epi8(_mm_cvtsi64_si128(word), bytes))
    };
    u64::from(equal.cast_unsigned() & 0x7f)
}

/// The high bit of each byte.
#[cfg(any(test, not(all(target_arch = "x86_64", target_feature = "sse2"))))]
#[inline(always)]
fn compare_in_word(byte: u8, word: u64) -> u64 {
    const LOW_BITS: u64 = 0x007f_7f7f_7f7f_7f7f;
    const HIGH_BITS: u64 = 0x0080_8080_8080_8080;
    let difference = word ^ (u64::from(byte) * 0x0001_0101_0101_0101);
    !(((difference & LOW_BITS) + LOW_BITS) | difference) & HIGH_BITS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ways_find_what_a_loop_finds() {
        let alphabet = [0x00, 0x01, 0x80, 0xff];
        for choice in 0..1 << 16 {
            let bytes: [u8; 8] = std::array::from_fn(|at| alphabet[(choice >> (2 * at)) & 3]);
            let word = u64::from_le_bytes(bytes);
            for byte in alphabet {
                let expected = (0..7).filter(|&at| bytes[at] == byte);
                assert!(positions_of(byte, word).eq(expected.clone()));
                assert!(set_bits::<8>(compare_in_word(byte, word)).eq(expected));
            }
        }
    }
}
