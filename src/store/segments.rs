//! An array of atomics that grows and shrinks without moving, so that it is read without a lock.

use std::io;
use std::sync::OnceLock;

use crate::os::Pages;
use crate::sync::{Atomics, FIRST_SEGMENT, ZeroedArray};

pub struct Segments<T> {
    first: ZeroedArray<T>,
    /// Each is as long as all before it.
    later: [OnceLock<ZeroedArray<T>>; 11],
}

impl<T: Atomics> Segments<T> {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            first: ZeroedArray::new(FIRST_SEGMENT, Pages::Small)?,
            later: Default::default(),
        })
    }

    #[inline(always)]
    pub fn first_segment(&self) -> &[T] {
        &self.first
    }

    /// `None` beyond the greatest length that it has had.
    #[inline(always)]
    pub fn get(&self, index: usize) -> Option<&T> {
        self.first.get(index).or_else(|| self.get_later(index))
    }

    #[cold]
    fn get_later(&self, index: usize) -> Option<&T> {
        let segment = self.later.get((index / FIRST_SEGMENT).ilog2() as usize)?.get()?;
        segment.get(index - segment.len())
    }

    /// Makes `len` items exist. New ones are zero. The caller keeps other threads from resizing.
    pub fn grow(&self, len: usize) -> io::Result<()> {
        for (start, segment) in (0..).map(|number| FIRST_SEGMENT << number).zip(&self.later) {
            if start < len && segment.get().is_none() {
                let items = ZeroedArray::new(start, Pages::Small)?;
                segment.get_or_init(|| items);
            }
        }
        Ok(())
    }

    /// Returns the memory of the items from `len` on, which may become zero.
    pub fn shrink(&self, mut len: usize) {
        for items in [&self.first].into_iter().chain(self.later.iter().map_while(OnceLock::get)) {
            items.discard(len.min(items.len())..items.len());
            len = len.saturating_sub(items.len());
        }
    }
}

impl<T: Atomics> std::ops::Index<usize> for Segments<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the array has been grown")
    }
}
