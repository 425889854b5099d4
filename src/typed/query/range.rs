//! Ranges of keys, and their intersection.

use super::error::Error;

/// The keys from a start up to but not including an end, in the order of their bytes.
///
/// An empty end is the least key here, and not infinity as in a
/// [`region::KeyRange`](crate::region::KeyRange). Use [`starting_at`](Self::starting_at) for that.
///
/// ```
/// use blockwash::query::KeyRange;
///
/// let january = KeyRange::new(b"2025-01", b"2025-02")?;
/// assert!(january.contains(b"2025-01-31") && !january.contains(b"2025-02"));
/// assert_eq!(KeyRange::starting_at(b"2025").end(), None);
/// # Ok::<(), blockwash::query::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyRange<'a> {
    pub(super) start: &'a [u8],
    pub(super) end: Option<&'a [u8]>,
}

impl<'a> KeyRange<'a> {
    /// Every key.
    pub const ALL: Self = Self::starting_at(&[]);

    /// The keys in `start..end`.
    ///
    /// # Errors
    ///
    /// [`Error::BackwardsRange`].
    pub fn new(start: &'a [u8], end: &'a [u8]) -> Result<Self, Error> {
        if start <= end { Ok(Self { start, end: Some(end) }) } else { Err(Error::BackwardsRange) }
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
