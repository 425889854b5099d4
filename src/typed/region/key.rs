//! Keys, ranges of keys, and the ways to name a region.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

/// Holds a row key of TiDB, which is 27 bytes when encoded.
const INLINE: usize = 30;

/// Bytes that are cheap to clone and, if short, are read without following a pointer.
#[derive(Clone)]
pub(super) enum Key {
    Inline(u8, [u8; INLINE]),
    Shared(Arc<[u8]>),
}

impl Key {
    pub const EMPTY: Self = Self::Inline(0, [0; INLINE]);

    pub fn new(bytes: &[u8]) -> Self {
        if bytes.len() > INLINE {
            return Self::Shared(bytes.into());
        }
        let mut inline = [0; INLINE];
        inline[..bytes.len()].copy_from_slice(bytes);
        Self::Inline(bytes.len() as u8, inline)
    }

    /// What it has allocated.
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Inline(..) => 0,
            Self::Shared(bytes) => super::ledger::shared_allocation(bytes.len()),
        }
    }
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline(len, bytes) => &bytes[..usize::from(*len)],
            Self::Shared(bytes) => bytes,
        }
    }
}

/// Whether `key` lies before `end`, which is infinity if it is empty.
#[inline]
pub(super) fn is_before(key: &[u8], end: &[u8]) -> bool {
    end.is_empty() || key < end
}

/// The keys from a start, inclusive, to an end, exclusive. An empty end is infinity.
///
/// ```
/// use blockwash::region::KeyRange;
///
/// assert!(KeyRange::new("a", "m").contains(b"a"));
/// assert!(!KeyRange::new("a", "m").contains(b"m"));
/// assert!(KeyRange::new("m", "").contains(b"zebra"));
/// ```
#[derive(Clone)]
#[repr(C)]
pub struct KeyRange {
    /// First, since a lookup reads only this.
    end: Key,
    start: Key,
}

impl KeyRange {
    /// The range from `start` to `end`. Calls that take a range refuse one that runs backwards.
    pub fn new(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        Self { start: Key::new(start.as_ref()), end: Key::new(end.as_ref()) }
    }

    /// Its first key.
    #[inline]
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// The first key after it, or nothing for infinity.
    #[inline]
    pub fn end(&self) -> &[u8] {
        &self.end
    }

    /// Whether `key` is in it.
    #[inline]
    pub fn contains(&self, key: &[u8]) -> bool {
        self.start() <= key && is_before(key, self.end())
    }

    /// The keys that are in both, if there are any.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        let end = if self.ends_before(other) { self.end() } else { other.end() };
        Some(Self::new(self.start().max(other.start()), end)).filter(|both| !both.is_empty())
    }

    pub(super) fn share_start(&self) -> Key {
        self.start.clone()
    }

    /// The range of one key.
    pub(super) fn point(key: &[u8]) -> Self {
        Self::new(key, [key, &[0]].concat())
    }

    /// Whether the keys just before `end` are in it.
    pub(super) fn contains_end(&self, end: &[u8]) -> bool {
        is_before(self.start(), end) && (self.end.is_empty() || !is_before(self.end(), end))
    }

    pub(super) fn is_empty(&self) -> bool {
        !is_before(self.start(), self.end())
    }

    pub(super) fn is_backwards(&self) -> bool {
        self.is_empty() && self.start() != self.end()
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        is_before(self.start(), other.end()) && is_before(other.start(), self.end())
    }

    pub(super) fn ends_before(&self, other: &Self) -> bool {
        !self.end.is_empty() && is_before(self.end(), other.end())
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.start.heap_bytes() + self.end.heap_bytes()
    }
}

impl PartialEq for KeyRange {
    fn eq(&self, other: &Self) -> bool {
        (self.start(), self.end()) == (other.start(), other.end())
    }
}

impl Eq for KeyRange {}

impl Hash for KeyRange {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.start(), self.end()).hash(hasher);
    }
}

impl fmt::Debug for KeyRange {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "[\"{}\", \"{}\")", self.start.escape_ascii(), self.end.escape_ascii())
    }
}

/// Names one region. A reference to any bytes converts to [`Key`](Self::Key).
///
/// ```
/// use blockwash::region::Locator;
///
/// assert_eq!(Locator::from(b"m"), Locator::Key(b"m"));
/// ```
// A driver has to answer each of these, so one more would break it whatever the attribute said.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Locator<'a> {
    /// The region that contains this key.
    Key(&'a [u8]),
    /// The region that contains the keys just before this one, where a reverse scan begins. An
    /// empty key is infinity, and names the last region.
    EndKey(&'a [u8]),
    /// The region with this id.
    Id(u64),
}

impl Locator<'_> {
    /// Whether it names a region with this id and range.
    #[inline]
    pub fn matches(&self, id: u64, range: &KeyRange) -> bool {
        match *self {
            Self::Key(key) => range.contains(key),
            Self::EndKey(end) => range.contains_end(end),
            Self::Id(wanted) => id == wanted,
        }
    }
}

impl<'a, K: AsRef<[u8]> + ?Sized> From<&'a K> for Locator<'a> {
    #[inline]
    fn from(key: &'a K) -> Self {
        Self::Key(key.as_ref())
    }
}
