//! Reading a range of keys from all levels at once, for scans and for compactions.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use anyhow::Result;
use blockwash::Hint;
use blockwash::lsm::{MicroBlock, Suite};

use super::get::{cached_block, cached_index};
use super::row::Merger;
use super::sstable::{MacroBlock, SsTable};
use super::{Engine, Write, micro_block};

/// A key and its writes, newest first.
type History = (Vec<u8>, Vec<Write>);

impl Engine {
    /// Up to `limit` rows as of `snapshot`, with their keys, from the key `from` on.
    pub fn scan(&self, from: &[u8], limit: usize, snapshot: u64) -> Result<Vec<[Vec<u8>; 2]>> {
        self.check(snapshot)?;
        let mut levels = Levels::new(&self.sstables, from, self.caches.as_ref());
        let mut memtable = self.memtable.range::<[u8], _>((Included(from), Unbounded)).peekable();
        let mut rows = Vec::new();
        while rows.len() < limit {
            let in_memtable = memtable.peek().map(|(key, _)| &key[..]);
            let Some((key, older)) = levels.next_key(in_memtable)? else { break };
            let newer = memtable.next_if(|(next, _)| **next == key).map(|(_, writes)| writes);
            let mut merger = Merger::default();
            (newer.into_iter().flatten().rev().chain(&older))
                .filter(|(version, _)| *version <= snapshot)
                .for_each(|(_, patch)| merger.add_older(patch));
            rows.extend(merger.onto(None).map(|row| [key, row]));
        }
        Ok(rows)
    }
}

/// Walks several SSTables in step.
pub struct Levels<'a>(Vec<Cursor<'a>>);

impl<'a> Levels<'a> {
    pub fn new(tables: &'a [Arc<SsTable>], from: &'a [u8], caches: Option<&'a Suite>) -> Self {
        let cursor = |table: &'a Arc<SsTable>| {
            let first = table.macro_blocks.partition_point(|block| *block.last_key < *from);
            let (macro_blocks, micro_blocks) = (&table.macro_blocks[first..], VecDeque::new());
            Cursor { table, from, caches, macro_blocks, micro_blocks, records: VecDeque::new() }
        };
        Self(tables.iter().map(cursor).collect())
    }

    /// The next key, which is `extra` if that comes first, with all that the SSTables have for it.
    pub fn next_key(&mut self, extra: Option<&[u8]>) -> Result<Option<History>> {
        self.0.iter_mut().try_for_each(Cursor::refill)?;
        let fronts = self.0.iter().filter_map(|cursor| Some(&cursor.records.front()?.0[..]));
        let Some(key) = fronts.chain(extra).min().map(<[u8]>::to_vec) else { return Ok(None) };
        let mut writes = Vec::new();
        for cursor in &mut self.0 {
            while let Some((_, write)) = cursor.records.pop_front_if(|record| record.0 == key) {
                writes.push(write);
            }
        }
        writes.sort_by_key(|&(version, _)| Reverse(version));
        Ok(Some((key, writes)))
    }
}

/// What is left to read of one SSTable.
struct Cursor<'a> {
    table: &'a SsTable,
    from: &'a [u8],
    caches: Option<&'a Suite>,
    macro_blocks: &'a [MacroBlock],
    micro_blocks: VecDeque<MicroBlock>,
    records: VecDeque<(Vec<u8>, Write)>,
}

impl Cursor<'_> {
    fn refill(&mut self) -> Result<()> {
        while self.records.is_empty() {
            if let Some(block) = self.micro_blocks.pop_front() {
                self.read_micro_block(block)?;
            } else if let Some(block) = self.macro_blocks.split_off_first() {
                self.read_index(block)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    fn read_index(&mut self, block: &MacroBlock) -> Result<()> {
        self.micro_blocks = match self.caches {
            Some(caches) => cached_index(caches, self.table, block)?.range(self.from..).collect(),
            None => (self.table.read_index(block)?.entries())
                .filter_map(|entry| (entry.last_key >= self.from).then_some(entry.block))
                .collect(),
        };
        Ok(())
    }

    fn read_micro_block(&mut self, block: MicroBlock) -> Result<()> {
        let decode = |bytes: &[u8]| {
            (micro_block::records(bytes).filter(|record| record.key >= self.from))
                .map(|record| (record.key.to_vec(), (record.version, record.patch.to_vec())))
                .collect()
        };
        self.records = match self.caches {
            // The hint keeps a scan's blocks from displacing anything that is read again.
            Some(caches) => decode(&cached_block(caches, self.table, block, Hint::Scan)?),
            None => decode(&self.table.read_micro_block(block)?),
        };
        Ok(())
    }
}
