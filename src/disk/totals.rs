//! The disk's free room, the sums over its tenants, and the limits on what the tier takes of memory.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::block::LARGEST_BLOCK;
use super::log::{MOST_BLOCKS, Sizes};
use super::space::{EXTENT, Runs, Space};
use crate::budget;
use crate::os::lock;

/// The index takes at most this part of a budget, and of a tenant's maximum.
pub const INDEX_SHARE: usize = 4;
/// Nor is it larger than this part of the disk, which has to have room for two journals of it.
const JOURNAL_SHARE: usize = 8;
/// This part of the budget is set aside for queued writes, within these bounds. If they counted only as they
/// came, an eviction would free nothing until the queue was full.
pub const QUEUE_SHARE: usize = 16;
const LEAST_QUEUE: usize = 256 << 10;
const BATCH_BYTES: std::ops::RangeInclusive<usize> = 16 << 10..=256 << 10;
/// A cache has about so many blocks. Each wash takes a pass over its index.
const BLOCKS_PER_STORE: usize = 256;

pub struct Totals {
    /// Of the data file.
    pub capacity: usize,
    pub space: Mutex<Space>,
    /// The sum of the tenants' disk minimums, and what two journals take beside them.
    pub minimums: AtomicUsize,
    pub journal_bytes: AtomicUsize,
    pub index_bytes: AtomicUsize,
    pub queued_bytes: AtomicUsize,
    /// How much of the queue tenants pay for, and what the rest is counted as in the overhead.
    pub queue_shares: AtomicUsize,
    queue_room: AtomicUsize,
    /// Held while that changes, so that the overhead gets the changes in order.
    counting: Mutex<()>,
    /// The stores that have anything queued.
    pub writing_stores: AtomicUsize,
    /// The pool's own, and its count of the memory that no tenant is charged for.
    pub memory: Arc<budget::Totals>,
    pub overhead: Arc<AtomicUsize>,
}

impl Totals {
    pub fn new(capacity: usize, memory: &Arc<budget::Totals>, overhead: &Arc<AtomicUsize>) -> Self {
        Self {
            capacity,
            space: Mutex::new(Space::new(capacity)),
            minimums: 0.into(),
            journal_bytes: 0.into(),
            index_bytes: 0.into(),
            queued_bytes: 0.into(),
            queue_shares: 0.into(),
            queue_room: 0.into(),
            counting: Mutex::default(),
            writing_stores: 0.into(),
            memory: Arc::clone(memory),
            overhead: Arc::clone(overhead),
        }
    }

    pub fn free_bytes(&self) -> usize {
        lock(&self.space).free_bytes()
    }

    pub fn give_back(&self, runs: Runs) {
        lock(&self.space).give_back(runs);
    }

    /// What is owed for a `minimum`. If the minimums leave the journal no room, each gives up the same share.
    pub fn owed(&self, minimum: usize) -> usize {
        let room = self.capacity.saturating_sub(self.journal_bytes.load(Relaxed));
        let minimums = self.minimums.load(Relaxed);
        if minimums <= room {
            minimum
        } else {
            (minimum as u128 * room as u128 / minimums as u128) as usize
        }
    }

    pub fn index_limit(&self) -> usize {
        (self.memory.budget() / INDEX_SHARE).min(self.capacity / JOURNAL_SHARE)
    }

    /// What indexes may take beyond their share of their tenants' minimums.
    pub fn borrowed_index_limit(&self) -> usize {
        self.memory.budget().saturating_sub(self.memory.minimums()) / INDEX_SHARE
    }

    /// It is also the size of the largest record.
    pub fn queue_limit(&self) -> usize {
        (self.memory.budget() / QUEUE_SHARE).clamp(LEAST_QUEUE, LARGEST_BLOCK)
    }

    /// Whether a tenant that has so many bytes `queued` may add `size`. The last quarter of the queue is for
    /// those that have little in it.
    pub fn has_queue_room(&self, queued: usize, size: usize) -> bool {
        let (all, limit) = (self.queued_bytes.load(Relaxed), self.queue_limit());
        let most = if queued <= limit / 32 { limit } else { limit - limit / 4 };
        all + size <= most && self.index_bytes.load(Relaxed) <= self.index_limit()
    }

    /// Whether that tenant could add a good part of the queue at once, or else has no part in its being full.
    pub fn is_queue_short(&self, queued: usize) -> bool {
        let limit = self.queue_limit();
        queued <= limit / 32 || self.queued_bytes.load(Relaxed) <= limit / 4
    }

    /// For after a change of the budget, of what is queued or of the shares.
    pub fn count_queue(&self) {
        let room = || {
            let bytes = self.queue_limit().max(self.queued_bytes.load(Relaxed));
            bytes.saturating_sub(self.queue_shares.load(Relaxed))
        };
        if room() != self.queue_room.load(Relaxed) {
            let (_counting, bytes) = (lock(&self.counting), room());
            self.overhead
                .fetch_add(bytes.wrapping_sub(self.queue_room.swap(bytes, Relaxed)), Relaxed);
        }
    }

    pub fn is_queue_half_full(&self) -> bool {
        self.queued_bytes.load(Relaxed) > self.queue_limit() / 2
    }

    /// For a store that has `bytes` on disk, in a tenant that may have `limit`.
    pub fn sizes(&self, bytes: usize, limit: usize) -> Sizes {
        let largest_block = (limit / 16).min(self.queue_limit()).max(bytes / (MOST_BLOCKS / 4));
        let largest_block = largest_block.clamp(EXTENT, LARGEST_BLOCK) / EXTENT * EXTENT;
        let batch = self.queue_limit() / 8 / self.writing_stores.load(Relaxed).max(1);
        Sizes {
            block: (bytes / BLOCKS_PER_STORE).clamp(EXTENT, largest_block),
            largest_block,
            batch: batch.clamp(*BATCH_BYTES.start(), *BATCH_BYTES.end()),
        }
    }
}
