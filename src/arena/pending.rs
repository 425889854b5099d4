//! An entry that is being written and that no reader can reach yet.

use std::ptr::NonNull;

use super::layout::Header;
use super::{Address, Arena, Block, Entry, Expiry, Layout, Object, Pin, PinHooks, Pinned};
use crate::sync::Ordering;

/// Room for an entry. It still holds whatever was there before, so it cannot be read or linked.
pub struct Space<'a, N>(PendingEntry<'a, N>);

impl<'a, N> Space<'a, N> {
    /// # Safety
    ///
    /// `block` is in `arena`, the `layout.size()` bytes at `offset` are the caller's to give away,
    /// and the block does not settle until this pending entry has ended.
    #[inline(always)]
    pub(super) unsafe fn new(
        arena: &'a Arena<N>,
        block: NonNull<Block<N>>,
        offset: usize,
        layout: &Layout,
        mark: u32,
    ) -> Self {
        // SAFETY: the arena keeps the block while it has not settled.
        let shared = unsafe { block.as_ref() };
        shared.witness.write(offset);
        // SAFETY: the caller gave us these bytes, and every entry's size is a multiple of a word.
        let header = unsafe { layout.write_prefix(shared.start().wrapping_add(offset), mark) };
        Self(PendingEntry { arena, block, offset, header })
    }

    /// The lengths are those of the layout.
    #[inline(always)]
    pub fn fill(mut self, key: &[u8], value: &[u8]) -> PendingEntry<'a, N> {
        let parts = self.0.parts_mut();
        copy_key(parts.0, key);
        parts.1.copy_from_slice(value);
        self.0
    }

    /// Leaves the value all zeroes, so that its writer sees nothing of an earlier entry.
    pub fn zero(mut self, key: &[u8]) -> PendingEntry<'a, N> {
        let parts = self.0.parts_mut();
        copy_key(parts.0, key);
        parts.1.fill(0);
        self.0
    }
}

/// Copies short keys, the usual kind, without a call.
#[inline(always)]
fn copy_key(to: &mut [u8], from: &[u8]) {
    if to.len() == from.len() && (8..=16).contains(&to.len()) {
        let last = to.len() - 8;
        to[..8].copy_from_slice(&from[..8]);
        to[last..].copy_from_slice(&from[last..]);
    } else {
        to.copy_from_slice(from);
    }
}

/// A complete entry. Its block cannot be washed while the pending entry exists.
pub struct PendingEntry<'a, N> {
    arena: &'a Arena<N>,
    /// Not a reference, because the block may be freed as soon as `drop` has counted the pending entry.
    block: NonNull<Block<N>>,
    offset: usize,
    /// As it was written, which spares the writer reading it back.
    header: Header,
}

// SAFETY: a pending entry is a shared reference to its block plus an exclusive one to plain bytes.
unsafe impl<N: Send + Sync> Send for PendingEntry<'_, N> {}
// SAFETY: as above.
unsafe impl<N: Send + Sync> Sync for PendingEntry<'_, N> {}

impl<'a, N> PendingEntry<'a, N> {
    #[inline(always)]
    pub fn block(&self) -> &Block<N> {
        // SAFETY: the arena keeps a block until it is retired, which waits for this pending entry.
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
    fn start(&self) -> *mut u8 {
        self.block().start().wrapping_add(self.offset)
    }

    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        // SAFETY: the header has been written, and changing the rest takes `&mut self`. Inside a
        // `Space` the rest is still old, but a mapping's bytes are all initialised.
        unsafe { Entry::with_header(self.start(), self.header) }
    }

    #[inline(always)]
    pub fn value_mut(&mut self) -> &mut [u8] {
        self.parts_mut().1
    }

    /// Has no effect unless its label said that it expires.
    #[inline]
    pub fn set_expiry(&mut self, expiry: Expiry) {
        // SAFETY: we are borrowed exclusively, and so is every view of our entry.
        unsafe { self.entry().set_expiry(expiry) }
    }

    /// # Safety
    ///
    /// It has not had an object yet. The caller links it, or takes the link again, before it ends.
    #[inline(always)]
    pub unsafe fn attach(&self, object: Object) {
        assert!(object.is_of(self.arena.heap()), "an object of another pool");
        // SAFETY: passed on to the caller.
        unsafe { self.entry().attach(self.address(), object) }
    }

    /// Key and value.
    #[inline(always)]
    fn parts_mut(&mut self) -> (&mut [u8], &mut [u8]) {
        self.block().witness.write(self.offset);
        let (key, value) = self.entry().parts();
        // SAFETY: the two lie apart, inside the room that this pending entry alone may reach. Linking and
        // pinning both consume the pending entry.
        unsafe { (&mut *key, &mut *value) }
    }
}

impl<'a, N: PinHooks> PendingEntry<'a, N> {
    /// A counted pin on the block, which tells the washer not to wait for this pending entry.
    pub fn pin_block(&self) -> Pin<'a, N> {
        // SAFETY: the pointer came from the arena, and the pending entry keeps the block from retiring.
        unsafe { Pin::counted(self.block) }
    }

    /// Ends the pending entry and keeps the entry readable.
    pub fn into_pinned(self) -> Pinned<'a, N> {
        // SAFETY: the entry is complete, lies in the pinned block, and loses its only writer.
        unsafe { Pinned::new(self.pin_block(), self.start()) }
    }
}

impl<N> Drop for PendingEntry<'_, N> {
    #[inline]
    fn drop(&mut self) {
        // Release pairs with `Block::settled`: the entry's bytes, and its link if it got one,
        // come before any sweep.
        self.block().entries_finished.fetch_add(1, Ordering::Release);
    }
}
