//! The layout of a block index, and searching it in place.
//!
//! The first and last keys of all micro blocks form one sorted list of *bounds*. Each bound is
//! stored as the length that it shares with the one before, and the rest. Every [`RUN`]th is a
//! *restart*, which shares nothing.
//!
//! | part | bytes |
//! |---|---|
//! | number of micro blocks | 4 |
//! | each micro block's offset, size and decompressed length | 8 + 4 + 4 |
//! | each restart's position among the bounds | 4 |
//! | each bound's shared length, other length and other bytes | two LEB128 numbers, and the bytes |

use std::cmp::Ordering;
use std::ops::{Bound, RangeBounds};
use std::{fmt, slice};

use bytemuck::TransparentWrapper;

use crate::Data;
use crate::lsm::BlockId;

/// Bounds from one restart to the next.
pub const RUN: usize = 16;

pub type Place = [u8; 16];

/// Where a micro block is in its file, and how long it is once decompressed.
///
/// ```
/// use blockwash::lsm::{BlockId, MicroBlock};
///
/// assert_eq!(MicroBlock::new(4096, 700, 16_000).id(12), BlockId::new(12, 4096, 700));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct MicroBlock {
    offset: u64,
    size: u32,
    decompressed_len: u32,
}

impl MicroBlock {
    /// The `size` bytes at `offset`, which decompress to `decompressed_len`.
    pub const fn new(offset: u64, size: u32, decompressed_len: u32) -> Self {
        Self { offset, size, decompressed_len }
    }

    /// Where in the file it starts.
    pub const fn offset(&self) -> u64 {
        self.offset
    }

    /// Its size in the file.
    pub const fn size(&self) -> u32 {
        self.size
    }

    /// Its length in the block cache.
    pub const fn decompressed_len(&self) -> u32 {
        self.decompressed_len
    }

    /// Its key in the block cache, given the file that it is in.
    pub const fn id(&self, file: u64) -> BlockId {
        BlockId::new(file, self.offset, self.size as u64)
    }

    pub(super) fn to_place(self) -> Place {
        let lengths = u64::from(self.size) | u64::from(self.decompressed_len) << 32;
        (u128::from(self.offset) | u128::from(lengths) << 64).to_le_bytes()
    }

    #[inline]
    fn from_place(place: &Place) -> Self {
        let bits = u128::from_le_bytes(*place);
        Self::new(bits as u64, (bits >> 64) as u32, (bits >> 96) as u32)
    }
}

/// One macro block's micro blocks with their key ranges, prefix-compressed.
///
/// Keys are ordered as bytes. A search allocates nothing, and takes time logarithmic in the number
/// of micro blocks. No bytes given to [`Data::from_bytes`] make a search panic, but the layout is
/// not a file format: it may change with any release.
///
/// ```
/// use blockwash::lsm::{BlockIndexBuilder, BlockIndexCache, MacroBlockId, MicroBlock};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let (indexes, id) = (BlockIndexCache::new(&tenant, "indexes")?, MacroBlockId::new(12, 0));
/// let mut index = BlockIndexBuilder::new();
/// index.push(b"a", b"c", MicroBlock::new(0, 10, 40))?;
/// index.push(b"m", b"p", MicroBlock::new(10, 10, 40))?;
/// indexes.prewarm(id, &index)?;
///
/// let index = indexes.get(id).unwrap();
/// assert_eq!(index.find(b"f").len(), 0);
/// assert_eq!(index.range(&b"b"[..]..&b"m"[..]).len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(TransparentWrapper)]
#[repr(transparent)]
pub struct BlockIndex(Layout);

/// Being private, it keeps `TransparentWrapper` out of [`BlockIndex`]'s API.
#[derive(TransparentWrapper)]
#[repr(transparent)]
struct Layout([u8]);

impl BlockIndex {
    /// The micro blocks whose ranges include `key`. There are several only if the key's versions
    /// run on from one into the next.
    pub fn find(&self, key: &[u8]) -> MicroBlocks<'_> {
        let parts = self.parts().unwrap_or_default();
        let Rank { below, through } = parts.rank(key);
        parts.between(below, through)
    }

    /// The micro blocks whose ranges overlap `keys`. There are none if `keys` is empty.
    pub fn range<'k>(&self, keys: impl RangeBounds<&'k [u8]>) -> MicroBlocks<'_> {
        let parts = self.parts().unwrap_or_default();
        if is_empty(keys.start_bound().cloned(), keys.end_bound().cloned()) {
            return parts.between(0, 0);
        }
        let before = match keys.start_bound() {
            Bound::Included(key) => parts.rank(key).below,
            Bound::Excluded(key) => parts.rank(key).through,
            Bound::Unbounded => 0,
        };
        let through = match keys.end_bound() {
            Bound::Included(key) => parts.rank(key).through,
            Bound::Excluded(key) => parts.rank(key).below,
            Bound::Unbounded => 2 * parts.places.len(),
        };
        parts.between(before, through)
    }

    #[inline]
    pub(super) fn unchecked(bytes: &[u8]) -> &Self {
        Self::wrap_ref(Layout::wrap_ref(bytes))
    }

    #[inline]
    fn parts(&self) -> Option<Parts<'_>> {
        let (count, rest) = self.as_bytes().split_first_chunk()?;
        let count = u32::from_le_bytes(*count) as usize;
        let (places, rest) = rest.split_at_checked(count.checked_mul(size_of::<Place>())?)?;
        let (restarts, bounds) = rest.split_at_checked((2 * count).div_ceil(RUN) * 4)?;
        Some(Parts { places: places.as_chunks().0, restarts: restarts.as_chunks().0, bounds })
    }
}

fn is_empty(start: Bound<&[u8]>, end: Bound<&[u8]>) -> bool {
    use Bound::{Excluded, Included, Unbounded};
    match (start, end) {
        (Unbounded, _) | (_, Unbounded) => false,
        (Included(start), Included(end)) => start > end,
        (Included(start), Excluded(end)) | (Excluded(start), Included(end)) => start >= end,
        // No key lies between one and the same with a zero after it.
        (Excluded(start), Excluded(end)) => start >= end.strip_suffix(&[0]).unwrap_or(end),
    }
}

impl Data for BlockIndex {
    const ALIGN: usize = 1;

    #[inline]
    fn as_bytes(&self) -> &[u8] {
        &self.0.0
    }

    #[inline]
    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        Some(Self::unchecked(bytes)).filter(|index| index.parts().is_some())
    }
}

impl fmt::Debug for BlockIndex {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.range(..)).finish()
    }
}

#[derive(Default)]
struct Parts<'a> {
    places: &'a [Place],
    restarts: &'a [[u8; 4]],
    bounds: &'a [u8],
}

/// How many bounds are less than a key, and how many are no greater.
struct Rank {
    below: usize,
    through: usize,
}

impl<'a> Parts<'a> {
    /// The blocks that neither end among the first `before` bounds nor start after `through`.
    fn between(&self, before: usize, through: usize) -> MicroBlocks<'a> {
        MicroBlocks(self.places.get(before / 2..through.div_ceil(2)).unwrap_or_default().iter())
    }

    fn rank(&self, key: &[u8]) -> Rank {
        let bounds_from = |restart: &[u8; 4]| {
            Bounds(self.bounds.get(u32::from_le_bytes(*restart) as usize..).unwrap_or_default())
        };
        let is_below = |restart: &_| bounds_from(restart).next().is_some_and(|(_, all)| all < key);
        let run = self.restarts.partition_point(is_below).saturating_sub(1);
        let mut rank = Rank { below: run * RUN, through: run * RUN };
        let bounds = self.restarts.get(run).into_iter().flat_map(bounds_from);

        // Bounds are never put together. It is enough to know how many bytes of the key the last
        // one matched: a bound that shares more than that with it differs from the key as it did.
        let mut matched = 0;
        for (shared, rest) in bounds.take(2 * self.places.len() - run * RUN) {
            let order = if shared > matched {
                Ordering::Less
            } else {
                let common = common_prefix(rest, &key[shared..]);
                matched = shared + common;
                rest.get(common).cmp(&key.get(matched))
            };
            if order.is_gt() {
                break;
            }
            rank.below += usize::from(order.is_lt());
            rank.through += 1;
        }
        rank
    }
}

#[inline]
pub fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    left.iter().zip(right).take_while(|(left, right)| left == right).count()
}

/// Yields each bound's shared length and other bytes, and ends at anything malformed.
struct Bounds<'a>(&'a [u8]);

impl Bounds<'_> {
    #[inline]
    fn number(&mut self) -> Option<usize> {
        let mut number = 0;
        for shift in [0, 7, 14, 21, 28] {
            let byte = *self.0.split_off_first()?;
            number |= usize::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }
}

impl<'a> Iterator for Bounds<'a> {
    type Item = (usize, &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let (shared, len) = (self.number()?, self.number()?);
        Some((shared, self.0.split_off(..len)?))
    }
}

/// Adjacent micro blocks in key order, from a search of a [`BlockIndex`].
///
/// ```
/// use blockwash::lsm::{BlockIndexBuilder, BlockIndexCache, MacroBlockId, MicroBlock};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let (indexes, id) = (BlockIndexCache::new(&tenant, "indexes")?, MacroBlockId::new(12, 0));
/// # let mut built = BlockIndexBuilder::new();
/// # built.push(b"a", b"c", MicroBlock::new(0, 700, 16_000))?;
/// # indexes.prewarm(id, &built)?;
/// let index = indexes.get(id).unwrap();
/// let bytes_to_read: u32 = index.range(..).map(|block| block.size()).sum();
/// assert_eq!(bytes_to_read, 700);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct MicroBlocks<'a>(slice::Iter<'a, Place>);

impl Iterator for MicroBlocks<'_> {
    type Item = MicroBlock;

    #[inline]
    fn next(&mut self) -> Option<MicroBlock> {
        self.0.next().map(MicroBlock::from_place)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for MicroBlocks<'_> {
    fn next_back(&mut self) -> Option<MicroBlock> {
        self.0.next_back().map(MicroBlock::from_place)
    }
}

impl ExactSizeIterator for MicroBlocks<'_> {}

impl std::iter::FusedIterator for MicroBlocks<'_> {}

impl fmt::Debug for MicroBlocks<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_list().entries(self.clone()).finish()
    }
}
