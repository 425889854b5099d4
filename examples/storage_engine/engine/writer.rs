//! Writing an SSTable, and pre-warming the caches with it.

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::mem::take;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use blockwash::lsm::{MacroBlockId, MicroBlock, Suite};

use super::micro_block::{self, Record};
use super::sstable::{FileReads, IndexEntry, MacroBlock, SsTable, StoredIndex};

/// Block sizes in bytes: a macro block's in the file, and a micro block's before compression.
#[derive(Clone, Copy)]
pub struct Format {
    pub macro_block: u64,
    pub micro_block: usize,
}

pub struct SsTableWriter<'a> {
    id: u64,
    file: File,
    format: Format,
    prewarm: Option<&'a Suite>,
    zstd: zstd::bulk::Compressor<'static>,
    macro_blocks: Vec<MacroBlock>,
    // The macro block and the micro block that are being filled.
    index: StoredIndex,
    micro_block: micro_block::Writer,
    first_key: Vec<u8>,
    last_key: Vec<u8>,
}

impl<'a> SsTableWriter<'a> {
    pub fn new(id: u64, file: File, format: Format, prewarm: Option<&'a Suite>) -> Result<Self> {
        Ok(Self {
            id,
            file,
            format,
            prewarm,
            zstd: zstd::bulk::Compressor::new(1)?,
            macro_blocks: Vec::new(),
            index: StoredIndex::default(),
            micro_block: micro_block::Writer::default(),
            first_key: Vec::new(),
            last_key: Vec::new(),
        })
    }

    /// Records come sorted by key, and a key's by falling version.
    pub fn push(&mut self, record: Record<'_>) -> Result<()> {
        if self.micro_block.len() >= self.format.micro_block && self.last_key != record.key {
            self.end_micro_block()?;
        }
        if self.micro_block.len() == 0 {
            record.key.clone_into(&mut self.first_key);
        }
        record.key.clone_into(&mut self.last_key);
        self.micro_block.push(record);
        Ok(())
    }

    pub fn finish(
        mut self,
        versions: RangeInclusive<u64>,
        reads: Arc<FileReads>,
    ) -> Result<SsTable> {
        if self.micro_block.len() > 0 {
            self.end_micro_block()?;
        }
        self.end_macro_block()?;
        let Self { id, macro_blocks, file, .. } = self;
        Ok(SsTable { id, versions, macro_blocks, file: Mutex::new(file), reads })
    }

    fn end_micro_block(&mut self) -> Result<()> {
        let bytes = take(&mut self.micro_block).finish();
        let compressed = self.zstd.compress(&bytes)?;
        let (first_key, last_key) = (&take(&mut self.first_key), &take(&mut self.last_key));
        let at = |offset| MicroBlock::new(offset, compressed.len() as u32, bytes.len() as u32);
        let mut entry = IndexEntry { first_key, last_key, block: at(self.file.stream_position()?) };

        let used = entry.block.offset() % self.format.macro_block + self.index.0.len() as u64;
        if used + (compressed.len() + entry.stored_size()) as u64 > self.format.macro_block {
            self.end_macro_block()?;
            entry.block = at(self.file.stream_position()?);
        }
        self.file.write_all(&compressed)?;
        self.index.push(&entry);
        if let Some(caches) = self.prewarm {
            // A refusal means only that the block is read from the file when it is wanted.
            let _ = caches.blocks().prewarm(entry.block.id(self.id), &bytes);
        }
        Ok(())
    }

    fn end_macro_block(&mut self) -> Result<()> {
        let index = take(&mut self.index);
        let Some((first, last)) = index.entries().next().zip(index.entries().last()) else {
            return Ok(());
        };
        let id = MacroBlockId::new(self.id, self.macro_blocks.len() as u64);
        self.macro_blocks.push(MacroBlock {
            id,
            first_key: first.first_key.to_vec(),
            last_key: last.last_key.to_vec(),
            index_offset: self.file.stream_position()?,
            index_size: index.0.len(),
        });
        self.file.write_all(&index.0)?;
        let next = self.file.stream_position()?.next_multiple_of(self.format.macro_block);
        self.file.seek(SeekFrom::Start(next))?;
        if let Some(caches) = self.prewarm {
            let _ = caches.indexes().prewarm(id, &index.for_cache()?);
        }
        Ok(())
    }
}
