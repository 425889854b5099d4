//! A value that is read briefly and replaced rarely, on crossbeam's epochs.
//!
//! A reader that stalls keeps every value that is replaced meanwhile. So this is not for anything
//! that a user holds, or whose drop runs user code.

use std::ops::Deref;
use std::ptr::NonNull;
use std::sync::LazyLock;
use std::sync::atomic::Ordering;

use crossbeam_epoch::{Atomic, Collector, Guard, LocalHandle, Owned};

/// Not the process's default one, whose garbage is anybody's and would be dropped inside a lookup.
static COLLECTOR: LazyLock<Collector> = LazyLock::new(Collector::new);

thread_local!(static HANDLE: LocalHandle = COLLECTOR.register());

#[inline]
fn pin() -> Guard {
    HANDLE.try_with(LocalHandle::pin).unwrap_or_else(|_| COLLECTOR.register().pin())
}

/// Never null.
pub struct Published<T: Send + Sync + 'static>(Atomic<T>);

impl<T: Send + Sync + Default> Default for Published<T> {
    fn default() -> Self {
        Self(Atomic::new(T::default()))
    }
}

impl<T: Send + Sync> Published<T> {
    /// Takes no lock, and writes no shared cache line.
    #[inline]
    pub fn read(&self) -> Reading<'_, T> {
        let guard = pin();
        // Acquire pairs with `replace`.
        let value = self.0.load(Ordering::Acquire, &guard).as_raw().cast_mut();
        Reading { value: NonNull::new(value).expect("it is never null"), _guard: guard, _of: self }
    }

    /// The old value is dropped once its readers have gone, by any thread that uses this module.
    pub fn replace(&self, value: T) {
        let guard = pin();
        // Release pairs with `read`, and acquire with the `replace` that published the old value.
        let old = self.0.swap(Owned::new(value), Ordering::AcqRel, &guard);
        // SAFETY: no reader that pins later can reach it, and it may be dropped on any thread.
        unsafe { guard.defer_destroy(old) };
    }
}

/// Drops the replaced values that have no reader. Call it after replacing, with no lock held.
pub fn collect() {
    // Garbage is dropped two epochs after its own, and a pin lets only one pass.
    (0..3).for_each(|_| pin().flush());
}

impl<T: Send + Sync> Drop for Published<T> {
    fn drop(&mut self) {
        // SAFETY: every reading borrows `self`, so there is none.
        drop(unsafe { std::mem::replace(&mut self.0, Atomic::null()).into_owned() });
    }
}

pub struct Reading<'a, T: Send + Sync + 'static> {
    value: NonNull<T>,
    _guard: Guard,
    _of: &'a Published<T>,
}

impl<T: Send + Sync> Deref for Reading<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: it was loaded under our guard, from an owner that we borrow.
        unsafe { self.value.as_ref() }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_replaced_value_lasts_as_long_as_its_reader_and_then_goes() {
        let (published, first) = (Published::default(), Arc::new(1));
        published.replace(Arc::clone(&first));
        let reading = published.read();
        published.replace(Arc::new(2));
        collect();
        assert_eq!((**reading, **published.read(), Arc::strong_count(&first)), (1, 2, 2));
        drop(reading);
        // Other tests' threads may be pinned for a while.
        let is_gone = |_| (collect(), std::thread::yield_now(), Arc::strong_count(&first)).2 == 1;
        assert!((0..10_000_000).any(is_gone));
    }
}
