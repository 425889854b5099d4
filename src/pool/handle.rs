//! The two ways to hold a value: borrowed from its cache, or owned.

use std::sync::Arc;

use super::data::Data;
use super::raw::Value;
use super::traits::like_its_value;
use crate::arena::{Buffer, ChargeGuard, Held, Pinned};
use crate::budget::Pins;
use crate::store::BlockMeta;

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
pub struct Ref<'a, V: ?Sized = [u8]>(pub(super) Held<'a, BlockMeta, V>);

impl<'a, V: Data + ?Sized> Ref<'a, V> {
    #[inline(always)]
    pub(super) fn new(pinned: Pinned<'a, BlockMeta>) -> Option<Self> {
        Self::view(pinned.into_value())
    }

    #[inline(always)]
    pub(super) fn view(bytes: Value<'a>) -> Option<Self> {
        bytes.map(V::from_bytes).map(Self)
    }

    /// A copy of a value's bytes outside the pool.
    pub(super) fn copy_of(bytes: &[u8], charge: ChargeGuard) -> Option<Self> {
        Held::from_buffer(Buffer::copy_of(bytes, V::ALIGN).charged(charge), V::from_bytes).map(Self)
    }

    /// An owned handle on the same value.
    ///
    /// It pins the value's block, unless its tenant would then have more than
    /// [its limit](crate::Tenant::pin_limit) pinned. In that case it is a copy on the heap, which counts
    /// among the tenant's [`outside_bytes`](crate::TenantStats::outside_bytes).
    pub fn to_handle(&self) -> Handle<V> {
        let held = self.0.share();
        let copy = exceeded_pins(&held).and_then(|pins| {
            let bytes = held.as_bytes();
            Ref::copy_of(bytes, Box::new(pins.count_outside(bytes.len())))
        });
        Handle(copy.map_or(held, |copy| copy.0))
    }

    /// Like [`to_handle`](Self::to_handle), but `None` in place of a copy.
    pub fn try_to_handle(&self) -> Option<Handle<V>> {
        Some(self.0.share()).filter(|held| exceeded_pins(held).is_none()).map(Handle)
    }
}

/// The pins of the tenant whose block `held` pins, if they are over their limit.
fn exceeded_pins<'h, V: ?Sized>(held: &'h Held<'_, BlockMeta, V>) -> Option<&'h Arc<Pins>> {
    Some(held.block()?.meta().pins()).filter(|pins| pins.bytes() > pins.limit())
}

like_its_value!(Ref<'_, V>, ?Sized);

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
pub struct Handle<V: ?Sized = [u8]>(Held<'static, BlockMeta, V>);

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

like_its_value!(Handle<V>, ?Sized);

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
