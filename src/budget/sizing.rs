//! How large blocks are, what they are charged as, and how much room is kept free.

use crate::arena::BLOCK_SIZE;
use crate::os::EXTENT_ALIGN;

/// The size of a partition's first block.
pub const MIN_BLOCK: usize = 4 << 10;
/// A larger entry always gets a block of its own, which bounds the waste at the end of a block.
pub const MAX_PACKED: usize = BLOCK_SIZE / 8;
/// What the records about a block are charged as.
pub const BLOCK_RECORD_BYTES: usize = 768;
/// What each entry is charged beside its own bytes: a slot in the index, and a ghost.
pub const ENTRY_SHARE: usize = crate::index::BYTES_PER_ENTRY + 4;
/// Entry shares for a cache's first entry in a block, and for a grouped entry under a probe.
pub const SHARES_PER_RECORD: usize = 2;
/// What a group is charged for as long as it has entries.
pub const GROUP_BYTES: usize = 48;
/// What a cache is charged for each generation, from its first entry until its last block has gone.
pub const GENERATION_BYTES: usize = 384;
/// The most shares that one entry can take.
pub const MOST_SHARES: usize = 1 + 2 * SHARES_PER_RECORD;

/// A block is full once its entries' shares come to this many times its own bytes.
const MOST_SHARES_TO_BYTES: usize = 2;

/// A partition has at least this many blocks, so that one wash evicts a small part of it.
const BLOCKS_PER_PARTITION: usize = 32;
/// Unless its blocks would then be smaller than this, and their records would cost more than that saves.
const SMALL_BLOCK: usize = 16 << 10;
/// Under a smaller limit, the headroom and the end of a block would keep out a good part of what fits.
/// So entries fill it to the brim, until they are first washed.
pub const SMALL_LIMIT: usize = 2 << 20;
/// Below this size, the fixed cost of opening and washing a block rivals that of its entries.
const CHEAP_BLOCK: usize = 64 << 10;
/// A partition that can expect less than this has all but scans in one open block.
const TWO_STREAMS_FROM: usize = 16 << 20;
/// Blocks are no smaller than this part of the budget, so that there are ids for all.
const MOST_BLOCKS: usize = 1 << 15;
/// Blocks are whole huge pages from this much of a partition on, and sooner if its entries are so small
/// that lookups would mostly wait for page tables.
const HUGE_FROM: usize = 256 << 20;
const SMALL_ENTRY: usize = 512;
/// Shared blocks come in classes, two for each doubling from [`MIN_BLOCK`] on.
pub const BLOCK_SIZES: usize = 2 * (BLOCK_SIZE / MIN_BLOCK).ilog2() as usize + 1;

fn round_size_of_class(class: usize) -> usize {
    (MIN_BLOCK + class % 2 * MIN_BLOCK / 2) << (class / 2)
}

/// The most that a block of a class holds. A little more than its round size lets pages fill it, for all
/// their keys and headers.
pub fn size_of_class(class: usize) -> usize {
    (round_size_of_class(class) / 64 * 65).min(BLOCK_SIZE)
}

/// The least class that is large enough, or else the last.
pub fn size_class(capacity: usize) -> usize {
    let class = 2 * (capacity / MIN_BLOCK).max(1).ilog2() as usize;
    (class..BLOCK_SIZES).find(|&it| size_of_class(it) >= capacity).unwrap_or(BLOCK_SIZES - 1)
}

fn floor_to_class(bytes: usize) -> usize {
    let class = size_class(bytes);
    size_of_class(class.saturating_sub(usize::from(round_size_of_class(class) > bytes)))
}

/// The capacity for as many entries of this size as fit in `bytes`, and for at least one. Odd sizes
/// leave gaps between blocks, so a small remainder stays.
pub fn fitted_capacity(bytes: usize, entry_size: usize) -> usize {
    let (round, bytes) =
        (bytes.min(BLOCK_SIZE) / MIN_BLOCK * MIN_BLOCK, bytes - bytes % EXTENT_ALIGN);
    if entry_size <= round && (round == BLOCK_SIZE || round % entry_size < MIN_BLOCK / 4) {
        return round;
    }
    ((bytes / entry_size).max(1) * entry_size).next_multiple_of(EXTENT_ALIGN)
}

/// What a partition's next block depends on.
#[derive(Clone, Copy, Debug)]
pub struct Outlook {
    /// What the partition holds.
    pub bytes: usize,
    /// What it can expect to hold.
    pub share: usize,
    /// What it may hold.
    pub limit: usize,
    pub budget: usize,
    /// How many the pool has.
    pub partitions: usize,
}

impl Outlook {
    /// Each block costs its record, and an open one is half empty, so the least waste is at a size that
    /// goes with the root of the share. Blocks of unlike sizes leave gaps, so all shares near an even one
    /// get the same.
    fn thrifty_size(&self) -> usize {
        let even = (self.budget / self.partitions) as f64;
        let usual = floor_to_class((2.0 * even * BLOCK_RECORD_BYTES as f64).sqrt() as usize);
        (usual as f64 * (self.share as f64 / even).sqrt().log2().round().exp2()) as usize
    }

    /// The size of the next shared block. It starts small and at most doubles the partition.
    pub fn block_size(&self, entry_size: usize) -> usize {
        let thrifty = self.thrifty_size();
        let coarse = self.share.saturating_sub(1) / BLOCKS_PER_PARTITION;
        let is_huge = self.share >= HUGE_FROM || entry_size <= SMALL_ENTRY && coarse >= BLOCK_SIZE;
        let few_washes =
            if entry_size <= SMALL_ENTRY { (self.share / 6).min(CHEAP_BLOCK) } else { 0 };
        let wanted = if is_huge { BLOCK_SIZE } else { thrifty.max(few_washes) };
        let wanted = wanted.max(self.budget / MOST_BLOCKS).min(self.bytes);
        floor_to_class(
            wanted.min((self.limit.saturating_sub(1) / BLOCKS_PER_PARTITION).max(SMALL_BLOCK)),
        )
    }

    /// The capacity of the next shared block of objects, for an entry of this `size` and `charged_size`,
    /// and the charged sizes that it may stand for. Those of the partition are `usual` on average.
    pub fn block_for_objects(
        &self,
        size: usize,
        charged_size: usize,
        usual: usize,
    ) -> (usize, usize) {
        let weight_limit = self.block_size(charged_size);
        // Lookups of small objects would mostly wait for page tables, so theirs fill a huge page.
        let huge_limit = BLOCK_SIZE / size * usual.max(charged_size);
        if charged_size.max(usual) <= SMALL_ENTRY && huge_limit <= (self.share / 16).min(self.bytes)
        {
            return (BLOCK_SIZE, huge_limit);
        }
        // Each wash of objects takes a fence, and their rescues need next to no headroom.
        let weight_limit = weight_limit.max((self.limit / 8).min(CHEAP_BLOCK));
        ((weight_limit / charged_size * size).min(BLOCK_SIZE / 2), weight_limit)
    }

    /// Whether promising entries get blocks of their own. That spares rescues, and costs an open block.
    pub fn separates_streams(&self) -> bool {
        self.share >= TWO_STREAMS_FROM
    }

    /// How many writers can fill blocks side by side. Each costs partly empty blocks.
    pub fn lanes(&self) -> usize {
        (self.share / (BLOCKS_PER_PARTITION * BLOCK_SIZE)).max(1)
    }
}

/// What an object is charged beside its entry, if it is said to own `stated` bytes and its own
/// chunk has `size`.
#[inline(always)]
pub fn object_weight(stated: usize, size: usize) -> usize {
    stated.saturating_add(size).checked_next_multiple_of(8).unwrap_or(usize::MAX)
}

/// A slab is opened before room is made for it, so it is a small part of the budget.
pub fn largest_slab(budget: usize) -> usize {
    if budget >= 64 * BLOCK_SIZE { BLOCK_SIZE } else { budget / 128 }
}

/// Weight to pay for in advance, in a block that has `room` left of its `weight_limit`.
pub fn weight_allowance(weight_limit: usize, room: usize) -> usize {
    room.min(weight_limit.min(BLOCK_SIZE) / 4)
}

/// Whether so many removed objects of this `weight` are worth a heavy fence, where a `total` have been
/// removed so far and the tenant can count on `share`. Rare removals wait for no others.
pub fn is_batch_of_objects(count: usize, weight: usize, total: u64, share: usize) -> bool {
    count >= (total / 16).min(1024) as usize
        || weight >= (share / 64).clamp(SMALL_BLOCK, BLOCK_SIZE / 2)
}

pub fn gets_own_block(entry_size: usize, block_size: usize) -> bool {
    entry_size > MAX_PACKED.min(block_size / 2)
}

/// Whether to return the `unused` end of a block to the system. That would break up a huge page.
pub fn is_worth_trimming(capacity: usize, unused: usize) -> bool {
    capacity < BLOCK_SIZE && unused >= capacity / 64
}

pub fn has_most_shares(capacity: usize, shares: usize) -> bool {
    shares * ENTRY_SHARE >= MOST_SHARES_TO_BYTES * capacity
}

/// Shares to pay for in advance, for a block that has `room` left and has used `used` so far.
/// It guesses that more entries like this one will follow, but at most doubles the stake.
pub fn allowance(room: usize, entry_size: usize, used: usize) -> usize {
    (room / entry_size).saturating_sub(1).min(used.max(1024)) + MOST_SHARES
}

/// Groups to pay for in advance, for such a block that has begun `begun` so far.
pub fn group_allowance(room: usize, entry_size: usize, begun: usize) -> usize {
    (room / entry_size).clamp(1, begun.max(4))
}

/// Room that ordinary inserts leave free under `limit`, so that a wash of its `largest` shared block
/// can rescue all of it. `bytes` and `entries` are what is there now, and say what those will be
/// charged.
pub fn headroom(limit: usize, largest: usize, bytes: usize, entries: usize) -> usize {
    let block = largest.min(limit / 4).max(MIN_BLOCK) as u64;
    let shares = (entries * ENTRY_SHARE) as u64;
    let shares = block * shares / (bytes as u64).saturating_sub(shares).max(block);
    (block + block / 32 + shares.min(MOST_SHARES_TO_BYTES as u64 * block)) as usize
        + BLOCK_RECORD_BYTES
        + 2 * MOST_SHARES * ENTRY_SHARE
}

/// Small blocks are freed this many bytes at a time, because each round interrupts every thread.
pub fn free_batch(budget: usize, pool_is_short: bool) -> usize {
    (budget / if pool_is_short { 256 } else { 32 }).min(BLOCK_SIZE / 2)
}

/// What threads' pages of counters may come to.
pub fn most_counter_bytes_in(budget: usize) -> usize {
    budget / 64
}

/// What they may grow to, from so many `bytes`, with `room` that is not resident.
pub fn most_counter_bytes(budget: usize, bytes: usize, room: usize) -> usize {
    (bytes + room.min(budget / 256)).min(most_counter_bytes_in(budget)).max(bytes)
}

/// The room in which the index may be looser than its entries have paid for. A table of a few pages is not
/// worth the resizes that keeping it snug takes, unless its growth would take a full pool past its budget.
pub fn room_for_index(budget: usize, used: usize) -> usize {
    budget.saturating_sub(used + most_spare_bytes(budget)).max((budget / 64).min(512 << 10))
}

/// The largest mapping to carve blocks from.
pub fn largest_region(budget: usize) -> usize {
    budget / 16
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

/// What washes that run side by side may take beyond the budget for a moment, to rescue into.
pub fn overdraft(budget: usize) -> usize {
    budget / 200
}

/// What rescues may take beyond the budget in all, counting those whose blocks have yet to be freed.
pub fn most_overdraft(budget: usize) -> usize {
    budget / 64
}

/// Washes under `limit` run side by side while their blocks add up to less than this.
pub fn parallel_washing(limit: usize) -> usize {
    limit / 64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_grow_with_their_partition_up_to_two_mebibytes() {
        let size = |bytes, share| {
            let size = Outlook { bytes, share, limit: 1 << 30, budget: 256 << 20, partitions: 1 }
                .block_size(100);
            fitted_capacity(size, 128)
        };
        assert_eq!(size(0, 256 << 20), MIN_BLOCK);
        assert_eq!(fitted_capacity(floor_to_class(16 << 10), 4128), 4 * 4128);
        assert_eq!(size(100 << 10, 256 << 20), 96 << 10);
        assert_eq!(size(4 << 20, 256 << 20), BLOCK_SIZE);
        assert_eq!(size(4 << 20, 5 << 20), 64 << 10);
    }
}
