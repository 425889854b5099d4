//! An SSTable's file, and reading it without any cache.
//!
//! The file is a row of macro blocks of one size. Each has micro blocks, compressed with zstd, and
//! then their index. Only the key range of each macro block is kept in memory.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::iter;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use blockwash::lsm::{BlockIndexBuilder, MacroBlockId, MicroBlock};

use super::micro_block::{self, read_array, read_sized, write_sized};

pub struct SsTable {
    pub id: u64,
    /// It has all the table's writes with these versions, or what compactions have left of them.
    pub versions: RangeInclusive<u64>,
    pub macro_blocks: Vec<MacroBlock>,
    pub file: Mutex<File>,
    pub reads: Arc<FileReads>,
}

pub struct MacroBlock {
    pub id: MacroBlockId,
    pub first_key: Vec<u8>,
    pub last_key: Vec<u8>,
    pub index_offset: u64,
    pub index_size: usize,
}

/// Counts the reads of one engine's files, those of filter builds and compactions included.
#[derive(Default)]
pub struct FileReads(AtomicU64);

impl FileReads {
    pub fn count(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

impl SsTable {
    pub fn macro_block_for(&self, key: &[u8]) -> Option<&MacroBlock> {
        let at = self.macro_blocks.partition_point(|block| *block.last_key < *key);
        self.macro_blocks.get(at).filter(|block| *block.first_key <= *key)
    }

    pub fn read_index(&self, block: &MacroBlock) -> io::Result<StoredIndex> {
        self.read(block.index_offset, block.index_size).map(StoredIndex)
    }

    pub fn decompress(&self, block: MicroBlock, room: &mut [u8]) -> io::Result<()> {
        thread_local!(static ZSTD: RefCell<zstd::bulk::Decompressor<'static>> = RefCell::default());
        let compressed = self.read(block.offset(), block.size() as usize)?;
        let len = ZSTD.with_borrow_mut(|zstd| zstd.decompress_to_buffer(&compressed, room))?;
        if len == room.len() { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
    }

    pub fn read_micro_block(&self, block: MicroBlock) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; block.decompressed_len() as usize];
        self.decompress(block, &mut bytes).map(|()| bytes)
    }

    pub fn for_each_key(&self, id: MacroBlockId, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
        for entry in self.read_index(&self.macro_blocks[id.number() as usize])?.entries() {
            let block = self.read_micro_block(entry.block)?;
            micro_block::records(&block).for_each(|record| visit(record.key));
        }
        Ok(())
    }

    fn read(&self, offset: u64, size: usize) -> io::Result<Vec<u8>> {
        self.reads.0.fetch_add(1, Relaxed);
        let (mut bytes, mut file) = (vec![0; size], self.file.lock().expect("no read panics"));
        file.seek(SeekFrom::Start(offset))?;
        file.read_exact(&mut bytes).map(|()| bytes)
    }
}

/// A macro block's index, as it is in the file.
#[derive(Default)]
pub struct StoredIndex(pub Vec<u8>);

pub struct IndexEntry<'a> {
    pub first_key: &'a [u8],
    pub last_key: &'a [u8],
    pub block: MicroBlock,
}

impl IndexEntry<'_> {
    pub fn stored_size(&self) -> usize {
        4 + self.first_key.len() + 4 + self.last_key.len() + 8 + 4 + 4
    }
}

impl StoredIndex {
    pub fn push(&mut self, entry: &IndexEntry<'_>) {
        write_sized(&mut self.0, entry.first_key);
        write_sized(&mut self.0, entry.last_key);
        self.0.extend(entry.block.offset().to_le_bytes());
        self.0.extend(entry.block.size().to_le_bytes());
        self.0.extend(entry.block.decompressed_len().to_le_bytes());
    }

    pub fn entries(&self) -> impl Iterator<Item = IndexEntry<'_>> {
        let mut rest = &self.0[..];
        iter::from_fn(move || {
            (!rest.is_empty()).then(|| IndexEntry {
                first_key: read_sized(&mut rest),
                last_key: read_sized(&mut rest),
                block: MicroBlock::new(
                    u64::from_le_bytes(read_array(&mut rest)),
                    u32::from_le_bytes(read_array(&mut rest)),
                    u32::from_le_bytes(read_array(&mut rest)),
                ),
            })
        })
    }

    pub fn for_cache(&self) -> Result<BlockIndexBuilder> {
        let mut index = BlockIndexBuilder::new();
        for entry in self.entries() {
            index.push(entry.first_key, entry.last_key, entry.block)?;
        }
        Ok(index)
    }
}
