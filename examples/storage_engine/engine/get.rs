//! The read path of a get: fuse row, row, bloom filter, block index and block cache, in that order.

use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use blockwash::lsm::{BlockIndex, MicroBlock, Prefix, ReadView, Row, Suite};
use blockwash::{Hint, LoadError, Ref};

use super::row::{Merger, TOMBSTONE};
use super::sstable::{MacroBlock, SsTable};
use super::{Engine, micro_block};

type Versions = RangeInclusive<u64>;

impl Engine {
    /// The row as of `snapshot`.
    pub fn get(&self, key: &[u8], snapshot: u64) -> Result<Option<Vec<u8>>> {
        self.check(snapshot)?;
        let Some(caches) = &self.caches else {
            return self.get_with(key, snapshot, search_file);
        };
        let (table, schema) = (0, 0);
        let view = ReadView::new(table, schema, snapshot, self.oldest_kept..=self.flushed());
        let fused = caches.fused_rows().get_or_merge(&view, key, |older, versions| {
            let mut merger = Merger::default();
            self.merge_sstables(&mut merger, key, &versions, |table, key, versions| {
                search_rows(caches, table, key, versions)
            })?;
            anyhow::Ok(merger.onto(older))
        })?;
        let (row, newer) = fused.parts();
        Ok(self.merge_memtable(key, &newer).onto(row))
    }

    /// The same answer without the two row caches, to show what they save.
    pub fn get_from_blocks(&self, key: &[u8], snapshot: u64) -> Result<Option<Vec<u8>>> {
        self.check(snapshot)?;
        let caches = self.caches.as_ref().ok_or_else(|| anyhow!("the engine has no caches"))?;
        self.get_with(key, snapshot, |table, key, versions| {
            search_blocks(caches, table, key, versions)
        })
    }

    fn get_with(
        &self,
        key: &[u8],
        snapshot: u64,
        search: impl Fn(&Arc<SsTable>, &[u8], &Versions) -> Result<Option<Vec<u8>>>,
    ) -> Result<Option<Vec<u8>>> {
        let mut merger = self.merge_memtable(key, &(0..=snapshot));
        self.merge_sstables(&mut merger, key, &(0..=snapshot), search)?;
        Ok(merger.onto(None))
    }

    fn merge_memtable(&self, key: &[u8], versions: &Versions) -> Merger {
        let mut merger = Merger::default();
        for (version, patch) in self.memtable.get(key).into_iter().flatten().rev() {
            if versions.contains(version) {
                merger.add_older(patch);
            }
        }
        merger
    }

    /// `search` returns one patch for all that an SSTable has for the key in those versions.
    fn merge_sstables(
        &self,
        merger: &mut Merger,
        key: &[u8],
        versions: &Versions,
        search: impl Fn(&Arc<SsTable>, &[u8], &Versions) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        for table in self.sstables.iter().rev() {
            if merger.is_complete() || table.versions.end() < versions.start() {
                break;
            }
            if table.versions.start() <= versions.end() {
                search(table, key, versions)?.inspect(|patch| merger.add_older(patch));
            }
        }
        Ok(())
    }
}

fn search_rows(
    caches: &Suite,
    table: &Arc<SsTable>,
    key: &[u8],
    versions: &Versions,
) -> Result<Option<Vec<u8>>> {
    let search = || search_blocks(caches, table, key, versions);
    // A cached row stands for the whole SSTable, so it is no use to a reader of only a part.
    if !(versions.contains(table.versions.start()) && versions.contains(table.versions.end())) {
        return search();
    }
    let cached = caches.rows().get_or_load(table.id, key, || {
        anyhow::Ok(match search()? {
            Some(patch) if patch == TOMBSTONE => Row::Tombstone,
            Some(patch) => Row::Live(patch),
            None => Row::Absent,
        })
    });
    Ok(match cached.map_err(LoadError::flatten)?.row() {
        Row::Live(patch) => Some(patch.to_vec()),
        Row::Tombstone => Some(TOMBSTONE.to_vec()),
        Row::Absent => None,
    })
}

fn search_blocks(
    caches: &Suite,
    table: &Arc<SsTable>,
    key: &[u8],
    versions: &Versions,
) -> Result<Option<Vec<u8>>> {
    let Some(macro_block) = table.macro_block_for(key) else { return Ok(None) };
    let id = macro_block.id;
    if !caches.filters().may_contain(id, Prefix::WholeKey, key) {
        return Ok(None);
    }
    let patch = match cached_index(caches, table, macro_block)?.find(key).next() {
        Some(block) => {
            merge_block(&cached_block(caches, table, block, Hint::Normal)?, key, versions)
        }
        None => None,
    };
    if patch.is_none() {
        let table = Arc::clone(table);
        caches.filters().record_empty_read(id, Prefix::WholeKey, move |keys| {
            table.for_each_key(id, |key| keys.add(key))
        });
    }
    Ok(patch)
}

fn search_file(table: &Arc<SsTable>, key: &[u8], versions: &Versions) -> Result<Option<Vec<u8>>> {
    let Some(macro_block) = table.macro_block_for(key) else { return Ok(None) };
    let index = table.read_index(macro_block)?;
    match index.entries().find(|entry| key <= entry.last_key) {
        Some(entry) if entry.first_key <= key => {
            Ok(merge_block(&table.read_micro_block(entry.block)?, key, versions))
        }
        _ => Ok(None),
    }
}

fn merge_block(block: &[u8], key: &[u8], versions: &Versions) -> Option<Vec<u8>> {
    let mut merger = Merger::default();
    micro_block::patches(block, key, versions).for_each(|patch| merger.add_older(patch));
    merger.into_patch()
}

pub fn cached_index<'a>(
    caches: &'a Suite,
    table: &SsTable,
    block: &MacroBlock,
) -> Result<Ref<'a, BlockIndex>> {
    let load = || table.read_index(block)?.for_cache();
    caches.indexes().get_or_load(block.id, load).map_err(LoadError::flatten)
}

pub fn cached_block<'a>(
    caches: &'a Suite,
    table: &SsTable,
    block: MicroBlock,
    hint: Hint,
) -> Result<Ref<'a>> {
    let (id, len) = (block.id(table.id), block.decompressed_len() as usize);
    Ok(caches.blocks().get_or_fill(id, hint, len, |room| table.decompress(block, room))?)
}
