//! The two ways to hold a value: borrowed from its cache, or owned.

use std::fmt;
use std::ops::Deref;

use super::data::Data;
use super::raw::Value;
use crate::arena::{Buffer, Held, Pinned};
use crate::shelf::BlockNotes;

/// A value, read in place and borrowed from its cache.
///
/// It stays valid and unchanged whatever happens to its key, and until it is dropped it pins one
/// block. A thread can hold eleven of these without writing to any shared memory; more are
/// counted on their blocks, which is slower.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.cache("pages")?;
/// pages.insert(b"page 7", b"rows")?;
/// let page = pages.get(b"page 7").unwrap();
/// pages.remove(b"page 7");
/// assert_eq!(&page[..], b"rows");
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct Ref<'a, V: ?Sized = [u8]>(pub(super) Held<'a, BlockNotes, V>);

impl<'a, V: Data + ?Sized> Ref<'a, V> {
    #[inline(always)]
    pub(super) fn new(pinned: Pinned<'a, BlockNotes>) -> Option<Self> {
        Self::view(pinned.into_value())
    }

    #[inline(always)]
    pub(super) fn view(bytes: Value<'a>) -> Option<Self> {
        bytes.map(V::from_bytes).map(Self)
    }

    /// A copy of a value's bytes outside the pool.
    pub(super) fn copy_of(bytes: &[u8]) -> Option<Self> {
        Held::from_buffer(Buffer::copy_of(bytes, V::ALIGN), V::from_bytes).map(Self)
    }

    /// An owned handle on the same value.
    ///
    /// It pins the value's block, unless its tenant would then have more than
    /// [its share](crate::Tenant::pin_limit) pinned. In that case it is a copy on the heap.
    pub fn to_handle(&self) -> Handle<V> {
        let held = self.0.share();
        let over_limit = held.block().is_some_and(|block| block.notes().tenant_pins_too_much());
        Handle(
            over_limit.then(|| Ref::copy_of(held.as_bytes())).flatten().map_or(held, |copy| copy.0),
        )
    }
}

impl<V: ?Sized> Deref for Ref<'_, V> {
    type Target = V;

    #[inline(always)]
    fn deref(&self) -> &V {
        &self.0
    }
}

impl<V: ?Sized> AsRef<V> for Ref<'_, V> {
    fn as_ref(&self) -> &V {
        self
    }
}

impl<V: fmt::Debug + ?Sized> fmt::Debug for Ref<'_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        V::fmt(self, formatter)
    }
}

/// An owned value: `Send + Sync + 'static`, and valid even after its pool is gone.
///
/// Making, cloning and dropping one updates counts on the value's block, so prefer [`Ref`] where a
/// borrow will do.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.cache("pages")?;
/// pages.insert(b"page 7", b"rows")?;
/// let page = pages.get(b"page 7").unwrap().to_handle();
/// drop((pages, tenant));
/// std::thread::spawn(move || assert_eq!(&page[..], b"rows")).join().unwrap();
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct Handle<V: ?Sized = [u8]>(Held<'static, BlockNotes, V>);

impl<V: ?Sized> Handle<V> {
    /// Whether this is a copy on the heap, which pins nothing and is outside the pool's budget.
    pub fn is_copy(&self) -> bool {
        self.0.block().is_none()
    }
}

impl<V: ?Sized> Clone for Handle<V> {
    fn clone(&self) -> Self {
        Self(self.0.share())
    }
}

impl<V: ?Sized> Deref for Handle<V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        &self.0
    }
}

impl<V: ?Sized> AsRef<V> for Handle<V> {
    fn as_ref(&self) -> &V {
        self
    }
}

impl<V: fmt::Debug + ?Sized> fmt::Debug for Handle<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        V::fmt(self, formatter)
    }
}

impl<V: Data + ?Sized> From<Ref<'_, V>> for Handle<V> {
    fn from(value: Ref<'_, V>) -> Self {
        value.to_handle()
    }
}

/// Copies nothing: the `Bytes` and its slices keep the handle alive.
#[cfg(feature = "bytes")]
impl From<Handle> for bytes::Bytes {
    fn from(handle: Handle) -> Self {
        Self::from_owner(handle)
    }
}

/// By way of [`Ref::to_handle`].
#[cfg(feature = "bytes")]
impl From<Ref<'_>> for bytes::Bytes {
    fn from(value: Ref<'_>) -> Self {
        value.to_handle().into()
    }
}
