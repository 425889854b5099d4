//! An entry that is being written and that no reader can reach yet.

use std::ptr::NonNull;
use std::slice;

use super::{Address, Arena, Block, Entry, Layout, Notes, Pin, Pinned};
use crate::sync::Ordering;

/// Room for an entry. It still holds whatever was there before, so it cannot be read or linked.
pub struct Space<'a, N>(Draft<'a, N>);

impl<'a, N> Space<'a, N> {
    /// # Safety
    ///
    /// `block` is in `arena`, the `layout.size()` bytes at `offset` are the caller's to give away,
    /// and the block does not settle until this draft has ended.
    #[inline]
    pub(super) unsafe fn new(
        arena: &'a Arena<N>,
        block: NonNull<Block<N>>,
        offset: usize,
        layout: &Layout,
    ) -> Self {
        let draft = Draft { arena, block, offset, layout: *layout };
        draft.block().witness.write(offset);
        // SAFETY: the caller gave us these bytes, and every entry's size is a multiple of a word.
        unsafe { layout.write_prefix(draft.start()) };
        Self(draft)
    }

    /// The lengths are those of the layout.
    #[inline]
    pub fn fill(self, key: &[u8], value: &[u8]) -> Draft<'a, N> {
        let mut draft = self.with_key(key);
        draft.value_mut().copy_from_slice(value);
        draft
    }

    /// Leaves the value all zeroes, so that its writer sees nothing of an earlier entry.
    pub fn zero(self, key: &[u8]) -> Draft<'a, N> {
        let mut draft = self.with_key(key);
        draft.value_mut().fill(0);
        draft
    }

    #[inline]
    fn with_key(self, key: &[u8]) -> Draft<'a, N> {
        let draft = self.0;
        let (start, _) = draft.layout.parts(draft.start());
        // SAFETY: the key lies inside the room that this draft alone may write.
        unsafe { slice::from_raw_parts_mut(start, draft.layout.key_len()) }.copy_from_slice(key);
        draft
    }
}

/// A complete entry. Its block cannot be washed while the draft exists.
pub struct Draft<'a, N> {
    arena: &'a Arena<N>,
    /// Not a reference, because the block may be freed as soon as `drop` has counted the draft.
    block: NonNull<Block<N>>,
    offset: usize,
    layout: Layout,
}

// SAFETY: a draft is a shared reference to its block plus an exclusive one to plain bytes.
unsafe impl<N: Send + Sync> Send for Draft<'_, N> {}
// SAFETY: as above.
unsafe impl<N: Send + Sync> Sync for Draft<'_, N> {}

impl<'a, N> Draft<'a, N> {
    #[inline(always)]
    pub fn block(&self) -> &Block<N> {
        // SAFETY: the arena keeps a block until it is retired, which waits for this draft.
        unsafe { self.block.as_ref() }
    }

    #[inline(always)]
    pub fn arena(&self) -> &'a Arena<N> {
        self.arena
    }

    #[inline(always)]
    pub fn address(&self) -> Address {
        Address::new(self.block().id(), self.offset)
    }

    #[inline(always)]
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    #[inline(always)]
    fn start(&self) -> *mut u8 {
        self.block().start().wrapping_add(self.offset)
    }

    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        // SAFETY: the entry is complete, and changing it takes `&mut self`.
        unsafe { Entry::at(self.start()) }
    }

    #[inline(always)]
    pub fn value_mut(&mut self) -> &mut [u8] {
        self.block().witness.write(self.offset);
        let (_, start) = self.layout.parts(self.start());
        // SAFETY: the value lies inside the room that this draft alone may reach. Linking and
        // pinning both consume the draft.
        unsafe { slice::from_raw_parts_mut(start, self.layout.value_len()) }
    }
}

impl<'a, N: Notes> Draft<'a, N> {
    /// A counted pin on the block, which tells the washer not to wait for this draft.
    pub fn pin_block(&self) -> Pin<'a, N> {
        // SAFETY: the pointer came from the arena, and the draft keeps the block from retiring.
        unsafe { Pin::counted(self.block) }
    }

    /// Ends the draft and keeps the entry readable.
    pub fn into_pinned(self) -> Pinned<'a, N> {
        // SAFETY: the entry is complete, lies in the pinned block, and loses its only writer.
        unsafe { Pinned::new(self.pin_block(), self.start()) }
    }
}

impl<N> Drop for Draft<'_, N> {
    #[inline]
    fn drop(&mut self) {
        // Release pairs with `Block::settled`: the entry's bytes, and its link if it got one,
        // come before any sweep.
        self.block().drafts_ended.fetch_add(1, Ordering::Release);
    }
}
