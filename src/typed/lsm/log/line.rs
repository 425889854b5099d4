//! Lines: the aligned 64 KiB pieces that a log is cached in.
//!
//! A value is the position of its first byte, and then the bytes. It may start late, where the log
//! or the appends began, and end early, where the log ended at the time.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use crate::Ref;

pub const LINE: u64 = 64 << 10;
pub const HEADER: usize = 8;

/// The bytes from `position` to the end of its line.
#[inline]
pub fn rest_of_line(position: u64) -> usize {
    (LINE - position % LINE) as usize
}

/// A value with no bytes yet, and room for the rest of the line.
pub fn starting_at(position: u64) -> Vec<u8> {
    let mut value = Vec::with_capacity(HEADER + rest_of_line(position));
    value.extend(position.to_ne_bytes());
    value
}

/// The position of a value's first byte, and its bytes.
#[inline]
pub fn decode(value: &[u8]) -> (u64, &[u8]) {
    (value.split_first_chunk())
        .map_or((0, &[]), |(start, bytes)| (u64::from_ne_bytes(*start), bytes))
}

/// Log bytes, in place, from some position to at most the end of its line. Never empty.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let log = blockwash::lsm::LogCache::new(&tenant, "logs")?.stream(1)?;
/// log.append(100, b"put a; put b");
/// assert_eq!(&log.get(107).unwrap()[..], b"put b");
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct LogBytes<'a> {
    line: Line<'a>,
    skip: usize,
}

pub enum Line<'a> {
    Cached(Ref<'a>),
    Tail(Arc<Vec<u8>>),
}

impl<'a> Line<'a> {
    #[inline]
    fn value(&self) -> &[u8] {
        match self {
            Self::Cached(value) => value,
            Self::Tail(value) => value,
        }
    }

    /// `None` unless it has the byte at `position`.
    #[inline]
    pub fn bytes_from(self, position: u64) -> Option<LogBytes<'a>> {
        let (start, bytes) = decode(self.value());
        let skip = position.checked_sub(start).filter(|&skip| skip < bytes.len() as u64)?;
        Some(LogBytes { line: self, skip: HEADER + skip as usize })
    }
}

impl Deref for LogBytes<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.line.value()[self.skip..]
    }
}

impl AsRef<[u8]> for LogBytes<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for LogBytes<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LogBytes").field("len", &self.len()).finish_non_exhaustive()
    }
}
