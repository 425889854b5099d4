//! Ranges of keys, and their intersection.

use super::error::Error;
use crate::region;

/// The keys from a start up to but not including an end, in the order of their bytes.
///
/// An empty end is infinity, as in a [`region::KeyRange`]. The two types convert to each other, and
/// a reference to a [`region::Region`] converts to its bounds.
///
/// ```
/// use blockwash::query::KeyRange;
///
/// let january = KeyRange::new(b"2025-01", b"2025-02")?;
/// assert!(january.contains(b"2025-01-31") && !january.contains(b"2025-02"));
/// assert_eq!(KeyRange::new(b"2025", b"")?, KeyRange::starting_at(b"2025"));
///
/// let owned = blockwash::region::KeyRange::from(january);
/// assert_eq!(KeyRange::try_from(&owned)?, january);
/// # Ok::<(), blockwash::query::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyRange<'a> {
    pub(super) start: &'a [u8],
    /// Never empty.
    pub(super) end: Option<&'a [u8]>,
}

impl<'a> KeyRange<'a> {
    /// Every key.
    pub const ALL: Self = Self::starting_at(&[]);

    /// The keys in `start..end`, or in `start..` if `end` is empty.
    ///
    /// # Errors
    ///
    /// [`Error::BackwardsRange`].
    pub fn new(start: &'a [u8], end: &'a [u8]) -> Result<Self, Error> {
        let range = Self::unchecked(start, end);
        if range.end.is_none_or(|end| start <= end) {
            Ok(range)
        } else {
            Err(Error::BackwardsRange)
        }
    }

    fn unchecked(start: &'a [u8], end: &'a [u8]) -> Self {
        Self { start, end: Some(end).filter(|end| !end.is_empty()) }
    }

    /// The keys in `start..`.
    pub const fn starting_at(start: &'a [u8]) -> Self {
        Self { start, end: None }
    }

    /// Its first key.
    pub fn start(&self) -> &'a [u8] {
        self.start
    }

    /// The first key past it, if there is one.
    pub fn end(&self) -> Option<&'a [u8]> {
        self.end
    }

    /// Whether `key` is in it.
    pub fn contains(&self, key: &[u8]) -> bool {
        self.start <= key && self.end.is_none_or(|end| key < end)
    }

    /// The keys that are in both, unless there are none.
    pub(super) fn clip(self, bounds: Self) -> Option<Self> {
        let end = self.end.into_iter().chain(bounds.end).min();
        let both = Self { start: self.start.max(bounds.start), end };
        both.contains(both.start).then_some(both)
    }
}

/// Refuses one that runs backwards, with [`Error::BackwardsRange`].
impl<'a> TryFrom<&'a region::KeyRange> for KeyRange<'a> {
    type Error = Error;

    fn try_from(range: &'a region::KeyRange) -> Result<Self, Error> {
        Self::new(range.start(), range.end())
    }
}

impl<'a> From<&'a region::Region> for KeyRange<'a> {
    fn from(region: &'a region::Region) -> Self {
        Self::unchecked(region.range().start(), region.range().end())
    }
}

impl From<KeyRange<'_>> for region::KeyRange {
    fn from(range: KeyRange<'_>) -> Self {
        Self::new(range.start, range.end.unwrap_or_default())
    }
}
