//! Aligned bytes on the heap, for a value that is not in any block.

use super::ChargeGuard;

pub struct Buffer {
    /// Starts with padding up to the alignment.
    storage: Vec<u8>,
    start: usize,
    _charge: Option<ChargeGuard>,
}

impl Buffer {
    /// `None` if the allocator refuses, since `len` may come from a corrupt file.
    pub fn zeroed(len: usize, align: usize) -> Option<Self> {
        let mut storage = Vec::new();
        storage.try_reserve_exact(len.checked_add(align)?).ok()?;
        let mut buffer = Self::padded(storage, align);
        buffer.storage.resize(buffer.start + len, 0);
        Some(buffer)
    }

    pub fn copy_of(bytes: &[u8], align: usize) -> Self {
        let mut buffer = Self::padded(Vec::with_capacity(bytes.len() + align), align);
        buffer.storage.extend_from_slice(bytes);
        buffer
    }

    /// `storage` is empty, and has all the capacity that it will need.
    fn padded(mut storage: Vec<u8>, align: usize) -> Self {
        let start = storage.as_ptr().addr().wrapping_neg() % align;
        storage.resize(start, 0);
        Self { storage, start, _charge: None }
    }

    /// Has `charge` dropped with it.
    pub fn charged(self, charge: ChargeGuard) -> Self {
        Self { _charge: Some(charge), ..self }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.storage[self.start..]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..]
    }
}
