//! Pins, which keep bytes from being freed.
//!
//! A pin is a hazard slot when it can be, because that writes nothing shared. It is a count on the
//! block when the thread has no slot left, or when it must not borrow the arena. A value that is
//! in no block has a count on its buffer.

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::sync::Arc;

use super::hazard::Hazard;
use super::{Block, Buffer, PinHooks, Place};
use crate::sync::Ordering;

/// One word, with its kind in the low bits, so that a lookup's result stays in registers.
pub struct Pin<'a, N: PinHooks> {
    word: NonNull<()>,
    /// A hazard borrows the arena, and a count owns a share of its block.
    holds: PhantomData<(&'a (), Arc<Block<N>>)>,
}

/// The word is from [`Hazard::into_raw`].
const HAZARD: usize = 0;
/// The word is from `Arc::<Block<N>>::into_raw`, and the block has counted the pin.
const COUNT: usize = 1;
/// The word is from `Arc::<Buffer>::into_raw`.
const BUFFER: usize = 2;
const KIND: usize = 0b11;

// SAFETY: a pin gives shared access to a block or buffer, and any thread may release any kind.
unsafe impl<N: PinHooks> Send for Pin<'_, N> {}
// SAFETY: as above.
unsafe impl<N: PinHooks> Sync for Pin<'_, N> {}

impl<N: PinHooks> Pin<'_, N> {
    #[inline(always)]
    fn new<T>(pointer: NonNull<T>, kind: usize) -> Self {
        Self { word: pointer.cast().map_addr(|address| address | kind), holds: PhantomData }
    }

    /// # Safety
    ///
    /// `hazard` holds a place of the borrowed arena, and is known to protect the block there.
    #[inline(always)]
    pub(super) unsafe fn announced(hazard: Hazard) -> Self {
        Self::new(hazard.into_raw(), HAZARD)
    }

    /// # Safety
    ///
    /// `block` is the arena's pointer, and something keeps it from being freed during the call.
    pub(super) unsafe fn counted(block: NonNull<Block<N>>) -> Self {
        // SAFETY: the pointer is from `Arc::into_raw`, and that other protection implies a share.
        let shared = unsafe {
            Arc::increment_strong_count(block.as_ptr());
            block.as_ref()
        };
        // Relaxed, because the end of the other protection is a release.
        if shared.pins.fetch_add(1, Ordering::Relaxed) == 0 {
            shared.meta().pinned();
        }
        Self::new(block, COUNT)
    }

    pub(super) fn of_buffer(buffer: Arc<Buffer>) -> Self {
        // SAFETY: an `Arc` is never null.
        Self::new(unsafe { NonNull::new_unchecked(Arc::into_raw(buffer).cast_mut()) }, BUFFER)
    }

    /// Another pin on the same bytes, which borrows nothing.
    pub fn share(&self) -> Pin<'static, N> {
        // SAFETY: our own pin protects the block or buffer meanwhile.
        unsafe {
            self.block_pointer().map(|block| Pin::counted(block)).unwrap_or_else(|| {
                Arc::increment_strong_count(untagged::<Buffer>(self.word));
                Pin { word: self.word, holds: PhantomData }
            })
        }
    }

    /// `None` for a buffer.
    #[inline]
    pub fn block(&self) -> Option<&Block<N>> {
        // SAFETY: a pinned block is alive.
        self.block_pointer().map(|block| unsafe { block.as_ref() })
    }

    #[inline]
    fn block_pointer(&self) -> Option<NonNull<Block<N>>> {
        NonNull::new(match self.word.addr().get() & KIND {
            // SAFETY: the slot is ours, and holds a place of the arena that we borrow.
            HAZARD => unsafe {
                (*Hazard::peek(self.word).cast::<Place<N>>()).block.load(Ordering::Relaxed)
            },
            COUNT => untagged::<Block<N>>(self.word).cast_mut(),
            _ => return None,
        })
    }
}

#[inline(always)]
fn untagged<T>(word: NonNull<()>) -> *const T {
    word.as_ptr().map_addr(|address| address & !KIND).cast()
}

impl<N: PinHooks> Drop for Pin<'_, N> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: the word is what its kind says, and this is its last use.
        unsafe {
            if self.word.addr().get() & KIND == HAZARD {
                drop(Hazard::from_raw(self.word));
            } else {
                release_count::<N>(self.word);
            }
        }
    }
}

/// # Safety
///
/// `word` is that of a pin which is not a hazard, and is not used again.
#[cold]
unsafe fn release_count<N: PinHooks>(word: NonNull<()>) {
    if word.addr().get() & KIND == BUFFER {
        // SAFETY: the pin owned a share.
        return drop(unsafe { Arc::from_raw(untagged::<Buffer>(word)) });
    }
    // SAFETY: as above.
    let block = unsafe { Arc::from_raw(untagged::<Block<N>>(word)) };
    // Release pairs with `Block::has_counted_pins`.
    if block.pins.fetch_sub(1, Ordering::Release) == 1 {
        block.meta().unpinned();
    }
}
