//! The entries that one row touches: a whole object, or the blocks under a run of bytes.

use std::ops::Range;

/// Mixes another part into a compound key. A key of one part is that part.
pub fn extend(key: u64, part: u64) -> u64 {
    key.wrapping_mul(0x9e37_79b9_7f4a_7c15).wrapping_add(part)
}

#[derive(Clone, Debug)]
pub enum Extent {
    Whole {
        size: u64,
    },
    /// `end` is the object's size, at which its last block stops short.
    Blocks {
        numbers: Range<u64>,
        block_size: u64,
        end: u64,
    },
}

impl Extent {
    /// Every block that has one of `bytes` in it.
    pub fn blocks(bytes: Range<u64>, block_size: u64, object_size: Option<u64>) -> Self {
        let first = bytes.start / block_size;
        let after = if bytes.is_empty() { first } else { bytes.end.div_ceil(block_size) };
        Self::Blocks { numbers: first..after, block_size, end: object_size.unwrap_or(u64::MAX) }
    }

    pub fn len(&self) -> u64 {
        match self {
            Self::Whole { .. } => 1,
            Self::Blocks { numbers, .. } => numbers.end - numbers.start,
        }
    }

    /// The key and size of an entry of the object `key`. `index` is below `len`.
    pub fn entry(&self, key: u64, index: u64) -> (u64, u64) {
        match self {
            Self::Whole { size } => (key, *size),
            Self::Blocks { numbers, block_size, end } => {
                let number = numbers.start + index;
                (extend(key, number), (*block_size).min(end.saturating_sub(number * block_size)))
            }
        }
    }
}

/// An HTTP request for an object or a part of it. What the row does not say is `None`.
pub struct Ranged {
    pub object_size: Option<u64>,
    pub first: Option<u64>,
    /// Included, as in a `Range` header.
    pub last: Option<u64>,
    /// The bytes of the response's body.
    pub sent: Option<u64>,
}

impl Ranged {
    /// The bytes that were read, if anything says where they end.
    pub fn bytes(&self) -> Option<Range<u64>> {
        // A size of zero may also mean an unknown one.
        let object_end = self.object_size.filter(|&size| size > 0);
        let start = self.first.unwrap_or(0);
        let range_end = self.first.and(self.last).map(|last| last.saturating_add(1));
        // A client that hung up has read less than it asked for, and one that got no body nothing.
        let sent_end = self.sent.map(|sent| start.saturating_add(sent));
        let end = [object_end, range_end, sent_end].into_iter().flatten().min();
        // An empty object is still looked up.
        if self.object_size == Some(0) {
            Some(start..end.unwrap_or(0).max(1))
        } else {
            Some(start..end?)
        }
    }
}
