//! Little-endian fields, read without trusting any length.

use twox_hash::XxHash3_64;

pub fn checksum(seed: u64, bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// A seed that depends on both.
pub fn derive(seed: u64, number: u64) -> u64 {
    checksum(seed, &number.to_le_bytes())
}

/// Each method returns `None` if the bytes end too soon.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn bytes(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    pub fn array<const LEN: usize>(&mut self) -> Option<[u8; LEN]> {
        self.bytes(LEN)?.try_into().ok()
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_le_bytes)
    }

    /// A count of two bytes, and so many items.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }

    pub fn text(&mut self) -> Option<Box<str>> {
        String::from_utf8(self.list(Self::u8)?).ok().map(Into::into)
    }
}

/// Appends the numbers to a `Vec<u8>`, each in its own width.
macro_rules! put {
    ($out:expr, $($number:expr),+) => {{ $($out.extend_from_slice(&$number.to_le_bytes());)+ }};
}
pub(super) use put;

/// What [`Fields::list`] reads.
pub fn put_list<T>(out: &mut Vec<u8>, items: &[T], put: impl Fn(&mut Vec<u8>, &T)) {
    put!(out, u16::try_from(items.len()).expect("a list of bounded length"));
    items.iter().for_each(|item| put(out, item));
}

pub fn put_text(out: &mut Vec<u8>, text: &str) {
    put_list(out, text.as_bytes(), |out, &byte| out.push(byte));
}
