//! Entries of one block that have been unlinked, kept readable for any thread.

use super::layout::WORD;
use super::{Block, Entry, Pin, PinHooks, Pinned};

/// It takes one pin, and four bytes for each entry.
pub struct Departed<N: PinHooks> {
    pin: Pin<'static, N>,
    /// Offsets in the block, each with a tag in its low bits.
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

    /// `tag` is below eight.
    pub fn push(&mut self, entry: &Pinned<'_, N>, tag: u8) {
        assert!(std::ptr::eq(entry.block(), self.block()) && usize::from(tag) < WORD);
        let offset = entry.entry().position() - self.block().start().addr();
        self.entries.push(offset as u32 | u32::from(tag));
    }

    pub fn heap_bytes(&self) -> usize {
        self.entries.capacity() * size_of::<u32>()
    }

    pub fn entries(&self) -> impl Iterator<Item = (Entry<'_>, u8)> {
        self.entries.iter().map(|&bits| {
            let (offset, tag) = (bits as usize / WORD * WORD, bits as usize % WORD);
            self.block().witness.read(offset);
            // SAFETY: `push` saw a complete entry there, and our pin has kept it in place since.
            (unsafe { Entry::at(self.block().start().wrapping_add(offset)) }, tag as u8)
        })
    }
}
