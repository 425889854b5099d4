//! A value that was found in the pool, or that its reader has just made.

use std::ops::Deref;

use crate::Ref;

/// Whoever made a value gets it back as it is, so a full pool cannot fail the read.
pub enum Value<'a, T = u8> {
    Cached(Ref<'a, [T]>),
    Made(Vec<T>),
}

impl<T> Deref for Value<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::Cached(value) => value,
            Self::Made(value) => value,
        }
    }
}
