//! The atomic words of a block. Loom's atomics do not fit a word, so each points to one, which is leaked.

use super::{AtomicPtr, AtomicU64};

/// # Safety
///
/// As in the library.
pub unsafe fn write_pointer_word(word: *mut u64) {
    // SAFETY: passed on to the caller.
    unsafe { word.cast::<*mut AtomicPtr<()>>().write(Box::into_raw(Box::default())) }
}

/// # Safety
///
/// As in the library.
pub unsafe fn pointer_word<'a, T>(word: *mut u64) -> &'a AtomicPtr<T> {
    // SAFETY: passed on to the caller. These atomics have one layout for every `T`.
    unsafe { &*word.cast::<*const AtomicPtr<T>>().read() }
}

/// # Safety
///
/// As in the library.
pub unsafe fn write_integer_word(word: *mut u64, value: u64) {
    // SAFETY: passed on to the caller.
    unsafe { word.cast::<*mut AtomicU64>().write(Box::into_raw(Box::new(AtomicU64::new(value)))) }
}

/// # Safety
///
/// As in the library.
pub unsafe fn integer_word<'a>(word: *mut u64) -> &'a AtomicU64 {
    // SAFETY: passed on to the caller.
    unsafe { &*word.cast::<*const AtomicU64>().read() }
}
