//! An array of atomics that costs only the pages written to, and returns them on drop.

use std::io;
use std::ops::{Deref, Range};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, AtomicU64};

use bytemuck::Zeroable;

use super::{Mapping, Pages};

pub struct ZeroedArray<T> {
    items: NonNull<[T]>,
    mapping: Mapping,
}

// SAFETY: the array owns its items and hands out only shared references, like a `Box<[T]>`.
unsafe impl<T: Send> Send for ZeroedArray<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for ZeroedArray<T> {}

impl<T: Zeroable> ZeroedArray<T> {
    pub fn new(len: usize, pages: Pages) -> io::Result<Self> {
        const { assert!(align_of::<T>() <= 4096 && !std::mem::needs_drop::<T>()) };
        let bytes = len.checked_mul(size_of::<T>()).ok_or(io::ErrorKind::OutOfMemory)?;
        let mapping = Mapping::new(bytes.max(1), pages)?;
        let first = NonNull::new(mapping.start().cast()).ok_or(io::ErrorKind::OutOfMemory)?;
        Ok(Self { items: NonNull::slice_from_raw_parts(first, len), mapping })
    }

    /// Makes the pages under these items resident.
    pub fn populate(&self, items: Range<usize>) {
        self.mapping.populate(items.start * size_of::<T>()..items.end * size_of::<T>());
    }

    /// Lets the system take back the pages under the first `len` items.
    ///
    /// # Safety
    ///
    /// `T` consists of atomics alone, and their users tolerate a change to zero at any time.
    pub unsafe fn discard_front(&self, len: usize) {
        // SAFETY: passed on to the caller.
        let _ = unsafe { self.mapping.discard(0..len * size_of::<T>()) };
    }
}

/// Types that consist of atomic integers alone. No other module can name its supertrait.
pub trait Atomics: Zeroable + sealed::Sealed {}

impl<T: Zeroable + sealed::Sealed> Atomics for T {}

mod sealed {
    pub trait Sealed {}

    impl Sealed for super::AtomicU32 {}
    impl Sealed for super::AtomicU64 {}
    impl<T: Sealed, const LEN: usize> Sealed for [T; LEN] {}
}

impl<T: Atomics> ZeroedArray<T> {
    /// Lets the system take back the whole pages under these items, which then become zero.
    pub fn discard(&self, items: Range<usize>) {
        // SAFETY: to an atomic this is as if another thread had stored zero, which is a valid value.
        let _ = unsafe {
            self.mapping.discard(items.start * size_of::<T>()..items.end * size_of::<T>())
        };
    }
}

impl<T> Deref for ZeroedArray<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is page-aligned, long enough and alive, and it began as zeroes,
        // which `Zeroable` makes valid items.
        unsafe { self.items.as_ref() }
    }
}
