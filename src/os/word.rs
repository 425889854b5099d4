//! Words inside a mapping that hold an atomic pointer or integer.

use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU64};

/// Makes the word at `word` a null pointer.
///
/// # Safety
///
/// It is aligned, and the caller's to write.
#[inline(always)]
pub unsafe fn write_pointer_word(word: *mut u64) {
    // SAFETY: passed on to the caller. A pointer is no larger than a word.
    unsafe { word.cast::<*mut ()>().write(ptr::null_mut()) }
}

/// # Safety
///
/// [`write_pointer_word`] has written `word`, and during `'a` it is only accessed through this.
#[inline(always)]
pub unsafe fn pointer_word<'a, T>(word: *mut u64) -> &'a AtomicPtr<T> {
    // SAFETY: passed on to the caller.
    unsafe { AtomicPtr::from_ptr(word.cast()) }
}

/// # Safety
///
/// `word` is aligned, and the caller's to write.
#[inline(always)]
pub unsafe fn write_integer_word(word: *mut u64, value: u64) {
    // SAFETY: passed on to the caller.
    unsafe { word.write(value) }
}

/// # Safety
///
/// [`write_integer_word`] has written `word`, and during `'a` it is only accessed through this.
#[inline(always)]
pub unsafe fn integer_word<'a>(word: *mut u64) -> &'a AtomicU64 {
    // SAFETY: passed on to the caller.
    unsafe { AtomicU64::from_ptr(word) }
}
