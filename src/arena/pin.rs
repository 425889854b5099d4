//! Pins, which keep a block from being freed, and the references that rest on them.
//!
//! A pin is a hazard slot when it can be, because that writes nothing shared. It is a count on the
//! block when the thread has no slot left, or when it must not borrow the arena.

use std::marker::PhantomData;
use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use super::hazard::Hazard;
use super::{Block, Buffer, Entry, Notes, Visit};
use crate::sync::Ordering;

/// A counted pin. It owns a share of its block, and so may outlive the arena.
struct Count<N: Notes>(Arc<Block<N>>);

impl<N: Notes> Count<N> {
    /// The caller keeps the block from being freed by some other means until this returns.
    fn new(block: Arc<Block<N>>) -> Self {
        // Relaxed, because the end of that other protection is a release.
        if block.pins.fetch_add(1, Ordering::Relaxed) == 0 {
            block.notes().pinned();
        }
        Self(block)
    }
}

impl<N: Notes> Drop for Count<N> {
    fn drop(&mut self) {
        // Release pairs with `Block::has_counted_pins`.
        if self.0.pins.fetch_sub(1, Ordering::Release) == 1 {
            self.0.notes().unpinned();
        }
    }
}

/// Keeps one block of an arena from being freed.
pub struct Pin<'a, N: Notes> {
    /// From `Arc::into_raw`. Without a hazard, this is a dismantled [`Count`].
    block: NonNull<Block<N>>,
    hazard: Option<Hazard>,
    arena: PhantomData<&'a Block<N>>,
}

// SAFETY: a pin gives shared access to a block, and either kind may be released by any thread.
unsafe impl<N: Notes> Send for Pin<'_, N> {}
// SAFETY: as above.
unsafe impl<N: Notes> Sync for Pin<'_, N> {}

impl<N: Notes> Pin<'_, N> {
    /// # Safety
    ///
    /// `block` is the arena's pointer, and `hazard` came from `visit` and is known to protect it.
    #[inline(always)]
    pub(super) unsafe fn announced(
        visit: &Visit,
        block: NonNull<Block<N>>,
        hazard: Hazard,
    ) -> Self {
        if visit.is_last(&hazard) {
            // SAFETY: the hazard is dropped only afterwards.
            return unsafe { Self::counted(block) };
        }
        Self { block, hazard: Some(hazard), arena: PhantomData }
    }

    /// # Safety
    ///
    /// `block` is the arena's pointer, and something keeps it from being freed during the call.
    #[inline(never)]
    pub(super) unsafe fn counted(block: NonNull<Block<N>>) -> Self {
        // SAFETY: passed on to the caller.
        std::mem::forget(unsafe { count(block) });
        Self { block, hazard: None, arena: PhantomData }
    }

    #[inline(always)]
    pub fn block(&self) -> &Block<N> {
        // SAFETY: the arena outlives the pin, and keeps a pinned block.
        unsafe { self.block.as_ref() }
    }
}

/// # Safety
///
/// As for [`Pin::counted`].
unsafe fn count<N: Notes>(block: NonNull<Block<N>>) -> Count<N> {
    // SAFETY: the pointer is from `Arc::into_raw`, and the arena still has its own share.
    Count::new(unsafe {
        Arc::increment_strong_count(block.as_ptr());
        Arc::from_raw(block.as_ptr())
    })
}

/// # Safety
///
/// A `Count` of this block was forgotten, and is accounted for by this call alone.
#[inline(never)]
unsafe fn uncount<N: Notes>(block: NonNull<Block<N>>) {
    // SAFETY: the forgotten count owned a share.
    drop(Count(unsafe { Arc::from_raw(block.as_ptr()) }));
}

impl<N: Notes> Drop for Pin<'_, N> {
    #[inline(always)]
    fn drop(&mut self) {
        if self.hazard.is_none() {
            // SAFETY: only `counted` makes a pin without a hazard.
            unsafe { uncount(self.block) };
        }
    }
}

/// An entry in a pinned block.
pub struct Pinned<'a, N: Notes> {
    pin: Pin<'a, N>,
    start: *mut u8,
}

impl<'a, N: Notes> Pinned<'a, N> {
    /// # Safety
    ///
    /// `start` is an entry in the pinned block, whose last write happens before this call.
    #[inline(always)]
    pub(super) unsafe fn new(pin: Pin<'a, N>, start: *mut u8) -> Self {
        Self { pin, start }
    }

    #[inline(always)]
    pub fn block(&self) -> &Block<N> {
        self.pin.block()
    }

    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        self.block().witness.read(self.start.addr() - self.block().start().addr());
        // SAFETY: `new` was promised an entry, and the pin keeps it in place.
        unsafe { Entry::at(self.start) }
    }

    /// Narrows the pin to something inside the entry.
    #[inline(always)]
    pub fn map<T: ?Sized>(
        self,
        part: impl for<'e> FnOnce(Entry<'e>) -> Option<&'e T>,
    ) -> Option<Lent<'a, N, T>> {
        let target = NonNull::from(part(self.entry())?);
        Some(Lent { pin: self.pin, target })
    }
}

impl<N: Notes> Clone for Pinned<'_, N> {
    fn clone(&self) -> Self {
        // SAFETY: our own pin protects the block meanwhile.
        Self { pin: unsafe { Pin::counted(self.pin.block) }, start: self.start }
    }
}

// SAFETY: this is a pin and a reference to bytes that do not change.
unsafe impl<N: Notes> Send for Pinned<'_, N> {}
// SAFETY: as above.
unsafe impl<N: Notes> Sync for Pinned<'_, N> {}

/// A reference into a pinned block that borrows the arena.
pub struct Lent<'a, N: Notes, T: ?Sized> {
    pin: Pin<'a, N>,
    target: NonNull<T>,
}

// SAFETY: this is a pin and a `&T`.
unsafe impl<N: Notes, T: ?Sized + Sync> Send for Lent<'_, N, T> {}
// SAFETY: as above.
unsafe impl<N: Notes, T: ?Sized + Sync> Sync for Lent<'_, N, T> {}

impl<N: Notes, T: ?Sized> Lent<'_, N, T> {
    pub fn hold(&self) -> Held<N, T> {
        // SAFETY: our own pin protects the block meanwhile.
        Held { owner: Owner::Block(unsafe { count(self.pin.block) }), target: self.target }
    }
}

impl<N: Notes, T: ?Sized> Deref for Lent<'_, N, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: `Pinned::map` got a reference that is valid for as long as the entry is.
        unsafe { self.target.as_ref() }
    }
}

/// A reference that owns what it points into: a counted pin, or a copy on the heap.
pub struct Held<N: Notes, T: ?Sized> {
    owner: Owner<N>,
    target: NonNull<T>,
}

enum Owner<N: Notes> {
    Block(Count<N>),
    Heap(Arc<Buffer>),
}

// SAFETY: this is a `&T` together with a thread-safe owner of the bytes under it.
unsafe impl<N: Notes, T: ?Sized + Sync> Send for Held<N, T> {}
// SAFETY: as above.
unsafe impl<N: Notes, T: ?Sized + Sync> Sync for Held<N, T> {}

impl<N: Notes, T: ?Sized> Held<N, T> {
    pub fn from_buffer(buffer: Buffer, view: impl FnOnce(&[u8]) -> Option<&T>) -> Option<Self> {
        let buffer = Arc::new(buffer);
        let target = NonNull::from(view(buffer.bytes())?);
        Some(Self { owner: Owner::Heap(buffer), target })
    }

    pub fn block(&self) -> Option<&Block<N>> {
        match &self.owner {
            Owner::Block(count) => Some(&count.0),
            Owner::Heap(_) => None,
        }
    }
}

impl<N: Notes, T: ?Sized> Clone for Held<N, T> {
    fn clone(&self) -> Self {
        let owner = match &self.owner {
            Owner::Block(count) => Owner::Block(Count::new(Arc::clone(&count.0))),
            Owner::Heap(buffer) => Owner::Heap(Arc::clone(buffer)),
        };
        Self { owner, target: self.target }
    }
}

impl<N: Notes, T: ?Sized> Deref for Held<N, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the reference is valid for as long as the owner's bytes are, which never move
        // or change.
        unsafe { self.target.as_ref() }
    }
}
