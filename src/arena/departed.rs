//! Entries of one block that are to be unlinked, kept readable for any thread.

use super::{Block, Entry, Pin, PinHooks, Pinned};

/// It takes one pin, and four bytes for each entry.
pub struct Departed<N: PinHooks> {
    pin: Pin<'static, N>,
    /// Offsets in the block.
    entries: Vec<u32>,
}

impl<N: PinHooks> Departed<N> {
    /// For entries of the block that `entry` is in.
    pub fn beside(entry: &Pinned<'_, N>) -> Self {
        Self { pin: entry.share_pin(), entries: Vec::new() }
    }

    pub fn block(&self) -> &Block<N> {
        self.pin.block().expect("an entry is in a block")
    }

    pub fn push(&mut self, entry: &Pinned<'_, N>) {
        assert!(std::ptr::eq(entry.block(), self.block()));
        let offset = entry.entry().position() - self.block().start().addr();
        self.entries.push(offset as u32);
    }

    pub fn heap_bytes(&self) -> usize {
        self.entries.capacity() * size_of::<u32>()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.entries.iter().map(|&offset| {
            let offset = offset as usize;
            self.block().witness.read(offset);
            // SAFETY: `push` saw a complete entry there, and our pin has kept it in place since.
            unsafe { Entry::at(self.block().start().wrapping_add(offset)) }
        })
    }
}
