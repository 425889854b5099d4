//! How large blocks are, what they are charged as, and how much room is kept free.

use crate::arena::BLOCK_SIZE;

/// The smallest block that entries share.
pub const MIN_BLOCK: usize = 16 << 10;
/// A larger entry always gets a block of its own, which bounds the waste at the end of a block.
pub const MAX_PACKED: usize = BLOCK_SIZE / 8;
/// What the records about a block are charged as.
pub const BLOCK_RECORD_BYTES: usize = 512;
/// What each entry is charged beside its own bytes: a slot in the index, and a ghost.
pub const ENTRY_SHARE: usize = crate::index::BYTES_PER_ENTRY + size_of::<super::Ghost>();
/// Entry shares for a cache's first entry in a block, and for a group's, for their records.
pub const SHARES_PER_CACHE: usize = 4;
pub const SHARES_PER_GROUP: usize = 44;
/// The most shares that one entry can take.
pub const MOST_SHARES: usize = 1 + SHARES_PER_CACHE + SHARES_PER_GROUP;

/// A block is full once its entries' shares come to this many times its own bytes.
const MOST_SHARES_TO_BYTES: usize = 2;

/// A shelf has at least this many blocks, so that one wash evicts a small part of it.
const BLOCKS_PER_SHELF: usize = 32;
/// Below this size, the fixed cost of opening and washing a block rivals that of its entries.
const CHEAP_BLOCK: usize = 64 << 10;
/// Blocks are no smaller than this part of the budget, so that the process has few mappings.
const MOST_BLOCKS: usize = 1 << 15;

fn floor_to_block(bytes: usize) -> usize {
    1 << bytes.clamp(MIN_BLOCK, BLOCK_SIZE).ilog2()
}

/// No shared block under `limit` is larger, so the headroom can take the rescues from any one.
fn largest_block(limit: usize) -> usize {
    floor_to_block(limit.saturating_sub(1) / BLOCKS_PER_SHELF)
}

/// What a shelf's next block depends on.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    /// What the shelf holds.
    pub bytes: usize,
    /// What it can expect to hold.
    pub share: usize,
    /// What it may hold.
    pub limit: usize,
    pub budget: usize,
}

impl Outlook {
    /// The size of the next shared block. It starts small and at most doubles the shelf.
    pub fn block_size(&self, entry_size: usize) -> usize {
        let fine = self.share.saturating_sub(1) / BLOCKS_PER_SHELF;
        let few_mappings = self.budget / MOST_BLOCKS;
        let little_waste = entry_size.min(MAX_PACKED).saturating_mul(32).min(self.share / 16);
        let few_washes = (self.share / 6).min(CHEAP_BLOCK);
        let wanted = fine.max(few_mappings).max(little_waste).max(few_washes);
        floor_to_block(wanted.min(self.bytes)).min(largest_block(self.limit))
    }

    /// How many writers can fill blocks side by side. Each costs partly empty blocks.
    pub fn lanes(&self) -> usize {
        (self.share / (BLOCKS_PER_SHELF * BLOCK_SIZE)).max(1)
    }
}

pub fn gets_own_block(entry_size: usize, block_size: usize) -> bool {
    entry_size > MAX_PACKED.min(block_size / 4)
}

pub fn has_most_shares(capacity: usize, shares: usize) -> bool {
    shares * ENTRY_SHARE >= MOST_SHARES_TO_BYTES * capacity
}

/// Shares to pay for in advance, for a block that has `room` left and has used `used` so far.
/// It guesses that more entries like this one will follow, but at most doubles the stake.
pub fn allowance(room: usize, entry_size: usize, used: usize) -> usize {
    (room / entry_size).min(used.max(1024)) + MOST_SHARES
}

/// Room that ordinary inserts leave free under `limit`, so that a wash has a block to rescue into.
/// `bytes` and `entries` are what is there now, and say what filling that block will be charged.
pub fn headroom(limit: usize, bytes: usize, entries: usize) -> usize {
    let block = largest_block(limit) as u64;
    let shares = (entries * ENTRY_SHARE) as u64;
    let shares = block * shares / (bytes as u64).saturating_sub(shares).max(block);
    (block + shares.min(MOST_SHARES_TO_BYTES as u64 * block)) as usize
        + BLOCK_RECORD_BYTES
        + 2 * MOST_SHARES * ENTRY_SHARE
}

/// Small blocks are freed this many bytes at a time, because each round interrupts every thread.
pub fn free_batch(budget: usize) -> usize {
    (budget / 256).min(BLOCK_SIZE / 2)
}

/// Room that the background washer gets ready after a block charged as `charge` was opened.
pub fn ready_room(limit: usize, charge: usize) -> usize {
    let charge = charge.min(BLOCK_SIZE + BLOCK_SIZE / 4).min(limit / 8);
    (limit / 256).clamp(charge, 8 * charge)
}

/// The most memory of freed blocks to keep for new ones, instead of returning it to the system.
pub fn most_spare_bytes(budget: usize) -> usize {
    (budget / 16).min(8 * BLOCK_SIZE)
}

/// Washes under `limit` run side by side while their blocks add up to less than this.
pub fn parallel_washing(limit: usize) -> usize {
    limit / 64
}

/// Ghosts for a shelf: one for each entry, or two if entries are so large that it costs nothing.
pub fn ghosts(entries: usize, bytes: usize) -> usize {
    (bytes / 1024).clamp(entries, 2 * entries)
}

/// How many of a queue's newest blocks are young. Hits that follow an insert closely say little
/// about later use, so they add no heat there.
pub fn young_blocks(shelf_blocks: usize, lanes: usize) -> usize {
    (shelf_blocks / 32).max(lanes + 1)
}

/// A young block ignores at most this many hits for each of its entries. More are real use.
pub const IGNORED_HITS: u32 = 2;

/// Bytes of probation that can be reused while a protected block sees no hit, before it is idle.
pub fn idle_after(shelf_bytes: usize, entries: usize) -> u64 {
    (shelf_bytes / 160 + 32 * (shelf_bytes / entries.max(1))) as u64
}

/// Bytes of probation that have to be reused for a turnover to take a block of this capacity.
pub fn turnover_price(capacity: usize) -> u64 {
    capacity as u64 / 8
}

/// How many of the oldest protected blocks to look at for a turnover of keys, and how many of
/// those may be busy. A few blocks of new keys get in among the old before it is noticed.
pub fn turnover_quorum(
    protected_blocks: usize,
    shelf_blocks: usize,
    has_begun: bool,
) -> (usize, usize) {
    if has_begun {
        return (2, 1);
    }
    let asked = (protected_blocks * 3 / 4).max(shelf_blocks / 2).max(1);
    (asked, asked / 32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_grow_with_their_shelf_up_to_two_mebibytes() {
        let size = |bytes, share| {
            Outlook { bytes, share, limit: 1 << 30, budget: 256 << 20 }.block_size(100)
        };
        assert_eq!(size(0, 256 << 20), MIN_BLOCK);
        assert_eq!(size(100 << 10, 256 << 20), 64 << 10);
        assert_eq!(size(4 << 20, 256 << 20), BLOCK_SIZE);
        assert_eq!(size(4 << 20, 5 << 20), 128 << 10);
    }
}
