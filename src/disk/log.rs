//! One cache's blocks, and the batches of records that have yet to be written to them.
//!
//! A record has its block and its offset from the start, and is read from its batch until that is on disk.
//! A block gets its extents only with its first write, so an eviction never waits for room on disk.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use super::block::{Block, Members};
use super::device::PAGE;
use super::record::Record;
use super::space::{EXTENT, Runs};

/// A block that is smaller than this has entries of both streams.
const TWO_STREAMS_FROM: usize = 4 * EXTENT;
/// A block has room for so many of the entry that it is opened for, if it may be so large.
const LEAST_ENTRIES: usize = 8;
/// A smaller batch is not padded to a page, so the next one reads that page and writes it again.
const PADDED_FROM: usize = 8 * PAGE;
pub const MOST_BLOCKS: usize = 1 << 16;

/// Records that go to the disk in one write.
pub struct Batch {
    pub block: u16,
    pub salt: u64,
    pub offset: usize,
    pub bytes: Vec<u8>,
}

impl Batch {
    fn record_at(&self, salt: u64, offset: usize) -> Option<&[u8]> {
        self.bytes
            .get(offset.checked_sub(self.offset).filter(|_| salt == self.salt)?..)
            .filter(|it| !it.is_empty())
    }
}

/// The sizes that the next block and batch should have.
#[derive(Clone, Copy)]
pub struct Sizes {
    pub block: usize,
    pub largest_block: usize,
    pub batch: usize,
}

#[derive(Default)]
pub struct Log {
    blocks: BTreeMap<u16, Block>,
    /// Ids go round, so that a journal seldom has two blocks of one.
    next_id: u16,
    /// For keys that have not been used again, and for the rest. An open block has a batch, if an empty one.
    open: [Option<Batch>; 2],
    queue: VecDeque<Arc<Batch>>,
    /// What the blocks take on disk and in memory, and what the batches do.
    pub disk_bytes: usize,
    pub memory_bytes: usize,
    pub queued_bytes: usize,
    /// Extents that nothing has any more, until the store's lock is released.
    pub freed: Vec<Runs>,
    /// The block that a record has just found full, for the journal.
    pub last_closed: Option<u16>,
}

impl Log {
    pub fn blocks(&self) -> &BTreeMap<u16, Block> {
        &self.blocks
    }

    /// The block of this id, unless that has been freed.
    pub fn block(&self, id: u16, salt: u64) -> Option<&Block> {
        self.blocks.get(&id).filter(|block| block.salt == salt)
    }

    /// `None` if there is no such block.
    pub fn change<T>(&mut self, id: u16, change: impl FnOnce(&mut Block) -> T) -> Option<T> {
        let block = self.blocks.get_mut(&id)?;
        let before = (block.runs.bytes(), block.memory_bytes());
        let outcome = change(block);
        self.disk_bytes = self.disk_bytes + block.runs.bytes() - before.0;
        self.memory_bytes = self.memory_bytes + block.memory_bytes() - before.1;
        Some(outcome)
    }

    pub fn insert(&mut self, id: u16, block: Block) {
        (self.disk_bytes, self.memory_bytes) =
            (self.disk_bytes + block.runs.bytes(), self.memory_bytes + block.memory_bytes());
        assert!(self.blocks.insert(id, block).is_none());
        self.next_id = id.wrapping_add(1);
    }

    /// Takes a block out, with its extents, and drops its batches.
    pub fn remove(&mut self, id: u16) -> Option<Block> {
        self.close(id);
        let block = self.blocks.remove(&id)?;
        (self.disk_bytes, self.memory_bytes) =
            (self.disk_bytes - block.runs.bytes(), self.memory_bytes - block.memory_bytes());
        let dropped: usize =
            self.queue.iter().filter(|it| it.block == id).map(|it| it.bytes.capacity()).sum();
        self.queue.retain(|batch| batch.block != id);
        self.queued_bytes -= dropped;
        Some(block)
    }

    /// For a log that has no batch.
    pub fn take_blocks(&mut self) -> BTreeMap<u16, Block> {
        std::mem::take(self).blocks
    }

    pub fn is_open(&self, id: u16) -> bool {
        self.open.iter().flatten().any(|batch| batch.block == id)
    }

    /// Has it take no more records.
    pub fn close(&mut self, id: u16) {
        for stream in 0..2 {
            if self.open[stream].as_ref().is_some_and(|batch| batch.block == id) {
                self.end_batch(stream);
                self.open[stream] = None;
                let unused = self.change(id, |block| block.runs.truncate(block.filled));
                self.freed.extend(unused);
            }
        }
    }

    /// Returns the record's block and offset, and whether it is the first there of its group.
    pub fn append(
        &mut self,
        (record, is_reused): (&Record<'_>, bool),
        sizes: Sizes,
        new_salt: impl FnOnce() -> u64,
    ) -> Option<(u16, usize, bool)> {
        let (size, stream) =
            (record.size(), usize::from(is_reused && sizes.block >= TWO_STREAMS_FROM));
        let room =
            |batch: &Batch| self.blocks[&batch.block].capacity - self.blocks[&batch.block].filled;
        if let Some(full) =
            self.open[stream].as_ref().filter(|batch| room(batch) < size).map(|it| it.block)
        {
            self.last_closed = Some(full);
            self.close(full);
        }
        if self.open[stream].is_none() {
            let capacity = sizes.block.max(LEAST_ENTRIES * size).min(sizes.largest_block).max(size);
            let mut ids = (0..=u16::MAX).map(|step| self.next_id.wrapping_add(step));
            let (id, salt) = (ids.find(|id| !self.blocks.contains_key(id))?, new_salt());
            self.insert(id, Block::new(salt, capacity.next_multiple_of(EXTENT)));
            self.open[stream] = Some(Batch { block: id, salt, offset: 0, bytes: Vec::new() });
        }
        let batch = self.open[stream].as_mut().expect("it has just been opened");
        let (id, offset, unit) =
            (batch.block, batch.offset + batch.bytes.len(), self.blocks[&batch.block].unit());
        let (before, len) =
            (batch.bytes.capacity(), batch.bytes.len() + size.next_multiple_of(unit));
        if len > before {
            // A store whose last batch is still queued will fill this one too.
            let guess = if self.queue.is_empty() { 4 * before } else { usize::MAX };
            let full =
                len + sizes.batch.saturating_sub(len).next_multiple_of(size.next_multiple_of(unit));
            batch.bytes.reserve_exact(guess.clamp(len, full) - batch.bytes.len());
        }
        record.encode(&mut batch.bytes);
        batch.bytes.resize(len, 0);
        self.queued_bytes += batch.bytes.capacity() - before;
        let is_first = self.change(id, |block| {
            block.filled = offset + size.next_multiple_of(unit);
            block.last_deadline =
                block.last_deadline.max(record.expiry.map_or(u64::MAX, |it| it.deadline));
            record.group.is_some_and(|group| {
                let members =
                    block.groups.entry(group).or_insert(Members { from: offset as u32, bytes: 0 });
                members.bytes += size.next_multiple_of(unit) as u32;
                members.from as usize == offset
            })
        })?;
        if len >= sizes.batch {
            self.end_batch(stream);
        }
        Some((id, offset, is_first))
    }

    fn end_batch(&mut self, stream: usize) {
        let Some(batch) = self.open[stream].as_mut().filter(|it| !it.bytes.is_empty()) else {
            return;
        };
        let align = if batch.bytes.len() < PADDED_FROM { 1 } else { PAGE };
        let (block, offset) =
            (batch.block, (batch.offset + batch.bytes.len()).next_multiple_of(align));
        let next = Batch { block, salt: batch.salt, offset, bytes: Vec::new() };
        self.queue.push_back(Arc::new(std::mem::replace(batch, next)));
        self.change(block, |block| {
            // The padding is as good as dropped, so that a block of dropped groups counts as all dropped.
            block.dropped += offset - block.filled;
            block.filled = offset;
        });
    }

    /// Queues the batches that are not full yet too.
    pub fn end_batches(&mut self) {
        (0..2).for_each(|stream| self.end_batch(stream));
    }

    pub fn batches(&self) -> usize {
        self.queue.len()
    }

    pub fn next_batch(&self) -> Option<&Arc<Batch>> {
        self.queue.front()
    }

    /// For a batch that is on disk now.
    pub fn finish(&mut self, batch: &Arc<Batch>) {
        if self.queue.pop_front_if(|first| Arc::ptr_eq(first, batch)).is_some() {
            self.queued_bytes -= batch.bytes.capacity();
        }
    }

    /// The bytes from a record on, if it is not on disk yet.
    pub fn queued_record(&self, salt: u64, offset: usize) -> Option<&[u8]> {
        let mut batches = self.open.iter().flatten().chain(self.queue.iter().map(|it| &**it));
        batches.find_map(|batch| batch.record_at(salt, offset))
    }
}
