//! Aligned bytes on the heap, for a value that is not in any block.

pub struct Buffer {
    /// Starts with padding up to the alignment.
    storage: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn zeroed(len: usize, align: usize) -> Self {
        Self::new(len, align, |storage| storage.resize(storage.len() + len, 0))
    }

    pub fn copy_of(bytes: &[u8], align: usize) -> Self {
        Self::new(bytes.len(), align, |storage| storage.extend_from_slice(bytes))
    }

    fn new(len: usize, align: usize, append: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut storage = Vec::<u8>::with_capacity(len.saturating_add(align));
        let start = storage.as_ptr().addr().wrapping_neg() % align;
        storage.resize(start, 0);
        append(&mut storage);
        Self { storage, start }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.storage[self.start..]
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.storage[self.start..]
    }
}
