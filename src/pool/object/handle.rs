//! The two ways to hold an object: borrowed from its cache, or counted.

use std::fmt;
use std::marker::PhantomData;

use crate::Error;
use crate::arena::{Borrowed, Object, Part};
use crate::pool::traits::like_its_value;

/// A value, borrowed from its [`ObjectCache`](crate::ObjectCache).
///
/// It stays valid whatever happens to its key, and keeps only its own object alive. It shares the
/// thread's eleven uncounted places with [`Ref`](crate::Ref)s; beyond those it counts as a handle.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let names = tenant.object_cache::<u64, String>("names", |_, name| name.capacity())?;
/// names.insert(7, "seven".to_owned())?;
/// let name = names.get(&7).unwrap();
/// names.remove(&7);
/// assert_eq!(*name, "seven");
/// # Ok::<(), blockwash::Error>(())
/// ```
///
/// It has to go before its cache does:
///
/// ```compile_fail,E0505
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let names = tenant.object_cache::<u64, String>("names", |_, name| name.capacity())?;
/// let name = names.get(&7);
/// drop(names);
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct ObjectRef<'a, V>(pub(super) Part<V>, Loan<'a>);

/// Its destructor makes the borrow last as long as it does. A pool that ended first would have to leak
/// the object.
struct Loan<'a>(PhantomData<&'a ()>);

impl Drop for Loan<'_> {
    #[inline(always)]
    fn drop(&mut self) {}
}

impl<V> ObjectRef<'_, V> {
    #[inline(always)]
    pub(super) fn new(part: Part<V>) -> Self {
        Self(part, Loan(PhantomData))
    }

    /// An owned handle on the same value.
    #[inline]
    pub fn to_handle(&self) -> ObjectHandle<V> {
        ObjectHandle(self.0.share())
    }
}

like_its_value!(ObjectRef<'_, V>);

/// An owned value, like an `Arc`: `Send + Sync + 'static`, and valid even after its pool is gone.
///
/// While it lives, its object is not evicted, unless a wash was already taking it when the handle was
/// made. An object that leaves the cache in any way stays charged to its tenant until its last handle
/// goes. So handles can fill a tenant, whose inserts are then refused. Those that are in the way of
/// another tenant's minimum move to its [`outside_bytes`](crate::TenantStats::outside_bytes), so give a
/// tenant that holds many a maximum.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let footers = tenant.object_cache::<u64, Vec<u8>>("footers", |_, footer| footer.capacity())?;
/// let footer = footers.insert_and_get(12, vec![1; 100])?;
/// drop((footers, tenant));
/// std::thread::spawn(move || assert_eq!(footer.len(), 100)).join().unwrap();
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct ObjectHandle<V>(pub(super) Part<V>);

impl<V> ObjectHandle<V> {
    pub(super) fn on<K: 'static>(object: Object) -> Self
    where
        V: 'static,
    {
        Self(
            Borrowed::from(object)
                .into_value(|_: &K| true)
                .expect("a cache has one type of object"),
        )
    }

    /// How many handles its object has, at a moment that other threads may have overtaken.
    pub fn count(this: &Self) -> usize {
        this.0.owner().handles()
    }
}

like_its_value!(ObjectHandle<V>);

impl<V> Clone for ObjectHandle<V> {
    fn clone(&self) -> Self {
        Self(self.0.share())
    }
}

impl<V> From<ObjectRef<'_, V>> for ObjectHandle<V> {
    fn from(value: ObjectRef<'_, V>) -> Self {
        value.to_handle()
    }
}

/// An object that could not be cached, and why. It converts to that [`Error`].
///
/// ```
/// use blockwash::Refused;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let sizes = tenant.object_cache::<u64, usize>("sizes", |_, &size| size)?;
/// let huge = sizes.insert_and_get(1, 1 << 30).unwrap_or_else(Refused::into_handle);
/// assert!(huge == 1 << 30 && !sizes.contains(&1));
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct Refused<V> {
    pub(super) error: Error,
    pub(super) handle: ObjectHandle<V>,
}

impl<V> Refused<V> {
    /// Why it was not cached.
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// The object, which is in no cache. It counts among its tenant's
    /// [`outside_bytes`](crate::TenantStats::outside_bytes).
    pub fn into_handle(self) -> ObjectHandle<V> {
        self.handle
    }
}

impl<V> From<Refused<V>> for Error {
    fn from(refused: Refused<V>) -> Self {
        refused.error
    }
}

impl<V> fmt::Debug for Refused<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Refused").field("error", &self.error).finish_non_exhaustive()
    }
}

impl<V> fmt::Display for Refused<V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(formatter)
    }
}

impl<V> std::error::Error for Refused<V> {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.error.source()
    }
}
