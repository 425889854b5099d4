//! Keys made of ids and bytes, put together without allocating.

use std::cell::Cell;
use std::ops::Range;

use bytemuck::TransparentWrapper;

use crate::Data;

/// Nobody outside can name this type, and so nobody can open these caches past their rules.
#[derive(Debug, TransparentWrapper)]
#[repr(transparent)]
pub struct Key([u8]);

impl Key {
    #[inline]
    pub fn of(ids: &[u64]) -> &Self {
        Self::wrap_ref(bytemuck::cast_slice(ids))
    }
}

impl Data for Key {
    const ALIGN: usize = 1;

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    #[inline]
    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        Some(Self::wrap_ref(bytes))
    }
}

const FIRST_CAPACITY: usize = 1 << 10;
/// A thread does not keep a buffer that a freak key has grown beyond this.
const MOST_KEPT: usize = 64 << 10;

thread_local!(static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) });

/// One or more keys, end to end, in a buffer that the thread uses again.
pub struct KeyBuffer(Vec<u8>);

impl KeyBuffer {
    #[inline]
    pub fn empty() -> Self {
        let mut bytes = SPARE.try_with(Cell::take).unwrap_or_default();
        bytes.clear();
        bytes.reserve(FIRST_CAPACITY);
        Self(bytes)
    }

    #[inline]
    pub fn new(ids: &[u64], bytes: &[u8]) -> Self {
        let mut buffer = Self::empty();
        buffer.push(ids, bytes);
        buffer
    }

    /// Adds a key, and returns where it is.
    #[inline]
    pub fn push(&mut self, ids: &[u64], bytes: &[u8]) -> Range<usize> {
        let start = self.0.len();
        self.0.extend_from_slice(bytemuck::cast_slice(ids));
        self.0.extend_from_slice(bytes);
        start..self.0.len()
    }

    #[inline]
    pub fn key(&self) -> &Key {
        Key::wrap_ref(&self.0)
    }

    #[inline]
    pub fn key_at(&self, place: Range<usize>) -> &Key {
        Key::wrap_ref(&self.0[place])
    }
}

impl Drop for KeyBuffer {
    #[inline]
    fn drop(&mut self) {
        if self.0.capacity() <= MOST_KEPT {
            // This fails only while the thread is ending.
            let _ = SPARE.try_with(|spare| spare.set(std::mem::take(&mut self.0)));
        }
    }
}
