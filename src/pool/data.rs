//! Keys and values that are stored as their bytes and read in place.

use bytemuck::Pod;

/// A type that a cache can store as bytes, and view again where they lie.
///
/// It is implemented for `str`, for every [`Pod`] type (so for integers and arrays of them), and
/// for slices of those (so for `[u8]`). Keys are equal when their bytes are.
///
/// An implementation that breaks the rules below causes misses and errors, never undefined
/// behaviour.
///
/// ```
/// use blockwash::{Data, Pool, Quota};
/// use bytemuck::TransparentWrapper;
///
/// /// A page is never empty: its first byte is its kind.
/// #[derive(TransparentWrapper)]
/// #[repr(transparent)]
/// struct Page([u8]);
///
/// impl Data for Page {
///     const ALIGN: usize = 1;
///
///     fn as_bytes(&self) -> &[u8] {
///         &self.0
///     }
///
///     fn from_bytes(bytes: &[u8]) -> Option<&Self> {
///         (!bytes.is_empty()).then(|| Page::wrap_ref(bytes))
///     }
/// }
///
/// let tenant = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 64 << 20))?;
/// let pages = tenant.typed_cache::<u64, Page>("pages")?;
/// pages.insert(&7, Page::wrap_ref(b"Leaf"))?;
/// assert_eq!(pages.get(&7).unwrap().0[0], b'L');
/// # Ok::<(), blockwash::Error>(())
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be read in place from a cache",
    note = "use `str` for `String`, `[u8]` for `Vec<u8>`, and an array or a `Pod` struct for a tuple"
)]
pub trait Data: Sync + 'static {
    /// The alignment that [`from_bytes`](Self::from_bytes) needs: a power of two, at most 4,096.
    const ALIGN: usize;

    /// The bytes to store.
    fn as_bytes(&self) -> &[u8];

    /// Views `bytes`, or returns `None` if they are no value of this type. It has to accept what
    /// [`as_bytes`](Self::as_bytes) returned. It runs on every hit, so it should be cheap.
    fn from_bytes(bytes: &[u8]) -> Option<&Self>;
}

#[diagnostic::do_not_recommend]
impl<T: Pod + Sync> Data for T {
    const ALIGN: usize = align_of::<T>();

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        bytemuck::bytes_of(self)
    }

    #[inline]
    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        bytemuck::try_from_bytes(bytes).ok()
    }
}

impl<T: Pod + Sync> Data for [T] {
    const ALIGN: usize = align_of::<T>();

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        bytemuck::cast_slice(self)
    }

    #[inline]
    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        bytemuck::try_cast_slice(bytes).ok()
    }
}

/// Each hit checks the text again, at a cost that grows with its length.
impl Data for str {
    const ALIGN: usize = 1;

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        self.as_bytes()
    }

    #[inline]
    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        str::from_utf8(bytes).ok()
    }
}
