//! Blocks that no tenant is charged for any more, and that wait for one heavy fence to free them all.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::arena::{Arena, Retired};
use crate::budget::{Account, BLOCK_RECORD_BYTES, Totals};
use crate::event::event;
use crate::notify::Callback;
use crate::profile::timed;
use crate::store::BlockMeta;
use crate::sync::{Mutex, lock};

#[derive(Default)]
pub struct Limbo {
    blocks: Mutex<Vec<Retired<BlockMeta>>>,
    /// Of all, with those that a thread has taken to free.
    count: AtomicUsize,
    bytes: AtomicUsize,
    /// Of those that have yet to be tried, and of those that a thread has taken.
    waiting: AtomicUsize,
    freeing: AtomicUsize,
    /// Whether the last fence failed.
    is_refused: AtomicBool,
    blocks_freed: AtomicU64,
    freed_bytes: AtomicU64,
}

fn bytes_of(blocks: &[Retired<BlockMeta>]) -> usize {
    blocks.iter().map(|block| block.meta().resident_bytes() + BLOCK_RECORD_BYTES).sum()
}

impl Limbo {
    /// Its manifest is empty, so freeing it runs no user code. Returns whether it is the only one.
    pub fn push(&self, block: Retired<BlockMeta>, from: &mut Account) -> bool {
        let bytes = bytes_of(std::slice::from_ref(&block));
        from.leave_to_pool(bytes);
        let is_first = self.count.fetch_add(1, Relaxed) == 0;
        self.bytes.fetch_add(bytes, Relaxed);
        let mut blocks = timed(lock(&self.blocks));
        self.waiting.store(self.waiting() + bytes, Relaxed);
        blocks.push(block);
        is_first
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    pub fn freeing(&self) -> usize {
        self.freeing.load(Relaxed)
    }

    fn is_refused(&self) -> bool {
        self.is_refused.load(Relaxed)
    }

    /// The blocks that it has freed so far, and their bytes.
    pub fn freed(&self) -> (u64, u64) {
        (self.blocks_freed.load(Relaxed), self.freed_bytes.load(Relaxed))
    }

    /// Makes spares of the blocks that no reader turns out to have announced.
    pub fn free(&self, arena: &Arena<BlockMeta>, totals: &Totals) -> Result<(), Arc<io::Error>> {
        let mut batch = {
            let mut blocks = timed(lock(&self.blocks));
            self.waiting.store(0, Relaxed);
            std::mem::take(&mut *blocks)
        };
        if batch.is_empty() {
            return Ok(());
        }
        let (count, bytes) = (batch.len(), bytes_of(&batch));
        self.freeing.fetch_add(bytes, Relaxed);
        let outcome = arena.free(&mut batch).map(drop);
        let (count, left) = (count - batch.len(), bytes_of(&batch));
        if left > 0 {
            let mut blocks = timed(lock(&self.blocks));
            self.waiting.store(self.waiting() + if outcome.is_err() { left } else { 0 }, Relaxed);
            blocks.append(&mut batch);
        }
        totals.note_freed(bytes - left);
        self.count.fetch_sub(count, Relaxed);
        self.bytes.fetch_sub(bytes - left, Relaxed);
        self.freeing.fetch_sub(bytes, Relaxed);
        self.blocks_freed.fetch_add(count as u64, Relaxed);
        self.freed_bytes.fetch_add((bytes - left - count * BLOCK_RECORD_BYTES) as u64, Relaxed);
        self.note_fence(outcome)
    }

    /// Reports the first of a run of failures.
    pub fn note_fence<T>(&self, outcome: io::Result<T>) -> Result<T, Arc<io::Error>> {
        if outcome.is_err() != self.is_refused()
            && !self.is_refused.swap(outcome.is_err(), Relaxed)
            && let Err(cause) = &outcome
        {
            Callback::run(|| {
                event!(
                    ERROR,
                    "membarrier was refused: no block can be freed",
                    cause = cause.to_string()
                )
            });
        }
        outcome.map_err(Arc::new)
    }
}
