//! References that rest on a pin.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::Arc;

use super::{Block, Buffer, Entry, GenerationId, Limit, Pin, PinHooks};
use crate::sync::Witness;

/// An entry in a pinned block.
pub struct Pinned<'a, N: PinHooks> {
    pin: Pin<'a, N>,
    start: *mut u8,
    /// Known once the key has been compared, and then not worked out again.
    value: Option<NonNull<[u8]>>,
}

// SAFETY: this is a pin and a reference to an entry, whose changing words are atomic.
unsafe impl<N: PinHooks> Send for Pinned<'_, N> {}
// SAFETY: as above.
unsafe impl<N: PinHooks> Sync for Pinned<'_, N> {}

impl<'a, N: PinHooks> Pinned<'a, N> {
    /// # Safety
    ///
    /// `start` is an entry in the pinned block, whose last write happens before this call.
    #[inline(always)]
    pub(super) unsafe fn new(pin: Pin<'a, N>, start: *mut u8) -> Self {
        Self { pin, start, value: None }
    }

    #[inline(always)]
    pub fn block(&self) -> &Block<N> {
        self.pin.block().expect("an entry is in a block")
    }

    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        if Witness::IS_WATCHING {
            self.block().witness.read(self.start.addr() - self.block().start().addr());
        }
        // SAFETY: `new` was promised an entry, and the pin keeps it in place.
        unsafe { Entry::at(self.start) }
    }

    #[inline(always)]
    pub fn if_key_is(mut self, generation: GenerationId, key: &[u8]) -> Option<Self> {
        self.prefetch_second_line();
        self.value = Some(self.entry().value_of(generation, key)?.into());
        Some(self)
    }

    /// The entry's mark, if [`Entry::usual_value_of`] finds it to be that of `key`.
    #[inline(always)]
    pub fn recognise(
        &mut self,
        generation: GenerationId,
        key: &[u8],
        allowed: impl Fn(Limit) -> bool,
    ) -> Option<u32> {
        self.prefetch_second_line();
        let entry = self.entry();
        let (value, mark) = (entry.usual_value_of(generation, key, allowed)?.into(), entry.mark());
        self.value = Some(value);
        Some(mark)
    }

    /// Most entries reach into a second cache line, which then arrives with the first.
    #[inline(always)]
    fn prefetch_second_line(&self) {
        crate::os::prefetch(self.start.wrapping_add(64));
    }

    pub(super) fn share_pin(&self) -> Pin<'static, N> {
        self.pin.share()
    }

    #[cold]
    pub(super) fn into_counted(self) -> Self {
        Self { pin: self.pin.share(), ..self }
    }

    #[inline(always)]
    pub fn into_value(self) -> Held<'a, N, [u8]> {
        let target = match self.value {
            Some(value) => value,
            None => self.entry().contents().value.into(),
        };
        Held { pin: self.pin, target }
    }

    /// Something inside the key, with a pin of its own.
    pub fn hold_key<T: ?Sized + 'static>(
        &self,
        view: impl FnOnce(&[u8]) -> Option<&T>,
    ) -> Option<Held<'a, N, T>> {
        Some(Held { target: view(self.entry().contents().key)?.into(), pin: self.pin.share() })
    }
}

/// A reference to bytes that never move or change while its pin lasts.
///
/// It is made only for a `T` that is `'static`. Otherwise a view could return a borrow from
/// elsewhere, whose lifetime a contravariant `T` would then let its holder lengthen.
pub struct Held<'a, N: PinHooks, T: ?Sized> {
    pin: Pin<'a, N>,
    target: NonNull<T>,
}

// SAFETY: this is a pin and a `&T`.
unsafe impl<N: PinHooks, T: ?Sized + Sync> Send for Held<'_, N, T> {}
// SAFETY: as above.
unsafe impl<N: PinHooks, T: ?Sized + Sync> Sync for Held<'_, N, T> {}

impl<'a, N: PinHooks> Held<'a, N, [u8]> {
    /// Narrows the reference to something inside it.
    #[inline(always)]
    pub fn map<T: ?Sized + 'static>(
        self,
        view: impl FnOnce(&[u8]) -> Option<&T>,
    ) -> Option<Held<'a, N, T>> {
        Some(Held { target: view(&self)?.into(), pin: self.pin })
    }
}

impl<N: PinHooks, T: ?Sized> Held<'_, N, T> {
    pub fn from_buffer(buffer: Buffer, view: impl FnOnce(&[u8]) -> Option<&T>) -> Option<Self>
    where
        T: 'static,
    {
        let buffer = Arc::new(buffer);
        Some(Self { target: view(buffer.bytes())?.into(), pin: Pin::of_buffer(buffer) })
    }

    /// `None` if it points into a buffer.
    pub fn block(&self) -> Option<&Block<N>> {
        self.pin.block()
    }

    /// The same reference, with a pin that borrows nothing.
    pub fn share(&self) -> Held<'static, N, T> {
        Held { pin: self.pin.share(), target: self.target }
    }
}

impl<N: PinHooks, T: ?Sized> Deref for Held<'_, N, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: it came from a reference that is valid for as long as the pinned bytes are.
        unsafe { self.target.as_ref() }
    }
}
