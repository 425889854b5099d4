//! Writing a block index, in the layout that [`super::search`] describes.

use std::borrow::Borrow;
use std::fmt;

use super::search::{BlockIndex, MicroBlock, Place, RUN, common_prefix};
use crate::Pool;

/// Why a micro block could not be added to an index. The index is then as it was.
///
/// ```
/// use blockwash::lsm::{BlockIndexBuilder, IndexError, MicroBlock};
///
/// let refused = BlockIndexBuilder::new().push(b"z", b"a", MicroBlock::new(0, 10, 40));
/// assert!(matches!(refused, Err(IndexError::OutOfOrder { position: 0, .. })));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IndexError {
    /// Its first key is after its last, or before the last key of the block before it.
    #[error("the keys of micro block {position} are out of order")]
    #[non_exhaustive]
    OutOfOrder {
        /// How many blocks came before it.
        position: usize,
    },

    /// The index would be larger than [`Pool::MAX_ENTRY_SIZE`].
    #[error("the block index is too large for one entry")]
    TooLarge,
}

/// Collects a macro block's micro blocks, in key order, for a
/// [`BlockIndexCache`](super::BlockIndexCache).
///
/// ```
/// use blockwash::lsm::{BlockIndexBuilder, MicroBlock};
///
/// let mut index = BlockIndexBuilder::new();
/// index.push(b"ada", b"bob", MicroBlock::new(0, 700, 16_000))?;
/// assert!(index.push(b"amy", b"zoe", MicroBlock::new(700, 650, 15_000)).is_err());
/// # Ok::<(), blockwash::lsm::IndexError>(())
/// ```
#[derive(Clone, Default)]
pub struct BlockIndexBuilder {
    places: Vec<Place>,
    restarts: Vec<[u8; 4]>,
    bounds: Vec<u8>,
    last_bound: Vec<u8>,
}

impl BlockIndexBuilder {
    /// An index of no micro blocks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the micro block that has the keys from `first` to `last`, both included. `first` may
    /// equal the last key of the block before, so a format that keeps only last keys passes that.
    ///
    /// # Errors
    ///
    /// See [`IndexError`].
    pub fn push(&mut self, first: &[u8], last: &[u8], block: MicroBlock) -> Result<(), IndexError> {
        let position = self.places.len();
        if *self.last_bound > *first || first > last {
            return Err(IndexError::OutOfOrder { position });
        }
        let so_far = self.bounds.len() + size_of_val(&*self.places) + size_of_val(&*self.restarts);
        if first.len() + last.len() > Pool::MAX_ENTRY_SIZE.saturating_sub(so_far) {
            return Err(IndexError::TooLarge);
        }
        if (2 * position).is_multiple_of(RUN) {
            self.restarts.push((self.bounds.len() as u32).to_le_bytes());
            self.last_bound.clear();
        }
        self.push_bound(first);
        self.push_bound(last);
        self.places.push(block.to_place());
        Ok(())
    }

    fn push_bound(&mut self, key: &[u8]) {
        let shared = common_prefix(&self.last_bound, key);
        for mut number in [shared, key.len() - shared] {
            while number >= 0x80 {
                self.bounds.push(number as u8 | 0x80);
                number >>= 7;
            }
            self.bounds.push(number as u8);
        }
        self.bounds.extend_from_slice(&key[shared..]);
        key.clone_into(&mut self.last_bound);
    }

    pub(super) fn encode(&self) -> Encoded {
        let count = (self.places.len() as u32).to_le_bytes();
        let (places, restarts) = (self.places.as_flattened(), self.restarts.as_flattened());
        Encoded([&count, places, restarts, &self.bounds].concat())
    }
}

impl fmt::Debug for BlockIndexBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("BlockIndexBuilder"))
            .field("micro_blocks", &self.places.len())
            .finish_non_exhaustive()
    }
}

pub(super) struct Encoded(Vec<u8>);

impl Borrow<BlockIndex> for Encoded {
    fn borrow(&self) -> &BlockIndex {
        BlockIndex::unchecked(&self.0)
    }
}
