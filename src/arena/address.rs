//! Names for blocks and for the entries in them.

use super::{BLOCK_SIZE, layout::WORD};

/// A block's number in its arena. It is used again once the block has been freed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub(super) u32);

impl BlockId {
    const BITS: u32 = 20;

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Zero is never used, so no address is all zeroes.
#[derive(Default)]
pub(super) struct BlockIds {
    pub highest: u32,
    freed: Vec<BlockId>,
}

impl BlockIds {
    pub fn take(&mut self) -> BlockId {
        self.freed.pop().unwrap_or_else(|| {
            assert!((self.highest as usize + 1) < crate::sync::MAX_BLOCKS, "too many blocks");
            self.highest += 1;
            BlockId(self.highest)
        })
    }

    pub fn give_back(&mut self, id: BlockId) {
        self.freed.push(id);
    }
}

/// What an index slot leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Entry(Address),
    /// The address is in a slab. The object leads on to its entry.
    Object(Address),
}

/// Where an entry or an object starts: its block or slab, and its offset there, which is a whole number of words.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    block: BlockId,
    offset: u32,
}

const OFFSET_BITS: u32 = (BLOCK_SIZE / WORD).ilog2();
const _: () = assert!(crate::sync::MAX_BLOCKS <= 1 << BlockId::BITS);

impl Address {
    pub const BITS: u32 = BlockId::BITS + OFFSET_BITS;

    #[inline(always)]
    pub(super) fn new(block: BlockId, offset: usize) -> Self {
        debug_assert!(offset < BLOCK_SIZE && offset.is_multiple_of(WORD));
        Self { block, offset: offset as u32 }
    }

    /// Takes the low [`Self::BITS`] bits.
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        let (block, words) =
            ((bits >> OFFSET_BITS) % (1 << BlockId::BITS), bits % (1 << OFFSET_BITS));
        Self::new(BlockId(block as u32), words as usize * WORD)
    }

    #[inline(always)]
    pub fn to_bits(self) -> u64 {
        u64::from(self.block.0) << OFFSET_BITS | (self.offset() / WORD) as u64
    }

    #[inline(always)]
    pub fn block(self) -> BlockId {
        self.block
    }

    #[inline(always)]
    pub(super) fn offset(self) -> usize {
        self.offset as usize
    }
}
