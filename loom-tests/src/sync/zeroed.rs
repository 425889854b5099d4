//! An array of loom atomics, whose drop must happen after every access to one of them.

use std::ops::Deref;
use std::{io, slice};

use super::atomic::Word;
use super::{MAX_BLOCKS, Ordering};
use crate::os::Pages;

/// Loom's atomics are dear, so only the first few of the arena's places get any. The others are
/// bare zeroes, and a model must not open that many blocks.
fn usable(len: usize) -> usize {
    if len == MAX_BLOCKS { 8 } else { len }
}

pub trait Atomics: Default {}

impl<T: Default> Atomics for T {}

/// `T` has to consist of this module's atomics alone, without padding.
pub struct ZeroedArray<T>(Box<[T]>);

impl<T> ZeroedArray<T> {
    const WORDS_PER_ITEM: usize = {
        assert!(size_of::<T>().is_multiple_of(size_of::<Word>()));
        size_of::<T>() / size_of::<Word>()
    };

    pub fn new(len: usize, _pages: Pages) -> io::Result<Self>
    where
        T: Default,
    {
        let mut items = Box::new_zeroed_slice(len);
        items.iter_mut().take(usable(len)).for_each(|item| _ = item.write(T::default()));
        // SAFETY: a word is two plain numbers, by which loom knows its atomics.
        Ok(Self(unsafe { items.assume_init() }))
    }

    pub fn populate(&self, _items: std::ops::Range<usize>) {}

    pub unsafe fn discard_front(&self, len: usize) {
        self.discard(0..len);
    }

    /// Zeroes word by word, which allows more outcomes than losing a page at once.
    pub fn discard(&self, items: std::ops::Range<usize>) {
        let (count, first) = (items.len() * Self::WORDS_PER_ITEM, self.0[items].as_ptr().cast());
        // SAFETY: the items are words.
        for word in unsafe { slice::from_raw_parts::<Word>(first, count) } {
            // Release, because a thread sees these zeroes only after a page fault, which the
            // kernel orders after the call that discarded the page.
            word.store(0, Ordering::Release);
        }
    }
}

impl<T> Deref for ZeroedArray<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        assert!(!self.0.is_empty(), "use of an array after its drop");
        &self.0
    }
}

impl<T> Drop for ZeroedArray<T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return;
        }
        // The box is taken so that a late `deref` finds it empty.
        let mut items = std::mem::take(&mut self.0);
        std::hint::black_box(&self.0);
        let words = usable(items.len()) * Self::WORDS_PER_ITEM;
        // SAFETY: the items are words.
        let words = unsafe { slice::from_raw_parts_mut(items.as_mut_ptr().cast(), words) };
        words.iter_mut().for_each(Word::free);
    }
}
