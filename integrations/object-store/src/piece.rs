//! Bytes on their way to the caller, who may keep them for long.

use std::ops::{Deref, Range};

use blockwash::Ref;
use bytes::Bytes;

/// Some of an object's bytes, within one part.
#[derive(Clone, Default)]
pub struct Piece {
    bytes: Bytes,
    /// They keep no more heap alive than their length.
    is_tight: bool,
}

impl Piece {
    pub fn owned(bytes: Vec<u8>) -> Self {
        Self { bytes: bytes.into(), is_tight: true }
    }

    /// Bytes that share their buffer with others.
    pub fn sliced(bytes: Bytes) -> Self {
        Self { bytes, is_tight: false }
    }

    pub fn cut(&self, range: Range<usize>) -> Self {
        let is_tight = self.is_tight && range.len() == self.len();
        Self { bytes: self.bytes.slice(range), is_tight }
    }

    /// The only way out, so that a few bytes never keep their part or their response alive.
    pub fn into_bytes(self) -> Bytes {
        if self.is_tight { self.bytes } else { Bytes::copy_from_slice(&self.bytes) }
    }
}

impl Deref for Piece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A whole part, from wherever it was to be had.
pub enum Part<'a> {
    Cached(Ref<'a>),
    Fetched(&'a Piece),
}

impl Part<'_> {
    /// Points into the pool, as long as the tenant may pin more of it.
    pub fn cut(&self, range: Range<usize>) -> Piece {
        match self {
            Self::Fetched(piece) => piece.cut(range),
            Self::Cached(part) => match part.try_to_handle() {
                Some(pinned) => Piece { bytes: Bytes::from(pinned).slice(range), is_tight: true },
                None => Piece::owned(part[range].to_vec()),
            },
        }
    }
}

impl Deref for Part<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Cached(part) => part,
            Self::Fetched(piece) => piece,
        }
    }
}

pub fn covers(outer: &Range<u64>, inner: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}

/// What two ranges have in common. They have to meet.
pub fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Where `wanted` lies in a buffer that holds the offsets `held`.
pub fn within(held: &Range<u64>, wanted: &Range<u64>) -> Range<usize> {
    let common = overlap(held, wanted);
    (common.start - held.start) as usize..(common.end - held.start) as usize
}
