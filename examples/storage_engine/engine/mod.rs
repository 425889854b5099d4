//! A small multi-version LSM table. Start at [`get`], which is the read path.
//!
//! Writes and flushes never call the caches. A compaction pre-warms them and drops its inputs.

mod get;
mod micro_block;
pub mod row;
mod scan;
mod sstable;
mod writer;

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Result, ensure};
use blockwash::lsm::Suite;

use self::micro_block::Record;
use self::row::{Merger, TOMBSTONE};
use self::scan::Levels;
use self::sstable::{FileReads, SsTable};
pub use self::writer::Format;
use self::writer::SsTableWriter;

/// A version and its patch.
type Write = (u64, Vec<u8>);

pub struct Engine {
    folder: PathBuf,
    format: Format,
    caches: Option<Suite>,
    /// Each key's writes, oldest first.
    memtable: BTreeMap<Vec<u8>, Vec<Write>>,
    /// One for each level, oldest first.
    sstables: Vec<Arc<SsTable>>,
    version: u64,
    oldest_kept: u64,
    files_made: u64,
    reads: Arc<FileReads>,
}

impl Engine {
    pub fn new(folder: &Path, format: Format, caches: Option<Suite>) -> Self {
        Self {
            folder: folder.to_owned(),
            format,
            caches,
            memtable: BTreeMap::new(),
            sstables: Vec::new(),
            version: 0,
            oldest_kept: 0,
            files_made: 0,
            reads: Arc::default(),
        }
    }

    /// The version of the last write.
    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn levels(&self) -> usize {
        self.sstables.len()
    }

    pub fn file_reads(&self) -> u64 {
        self.reads.count()
    }

    /// Applies a patch from [`row`], as the next version.
    pub fn write(&mut self, key: &[u8], patch: Vec<u8>) {
        self.version += 1;
        self.memtable.entry(key.to_vec()).or_default().push((self.version, patch));
    }

    /// Turns the memtable into a new level.
    pub fn flush(&mut self) -> Result<()> {
        if self.memtable.is_empty() {
            return Ok(());
        }
        self.files_made += 1;
        let mut output = self.new_sstable(None)?;
        for (key, writes) in &self.memtable {
            for (version, patch) in writes.iter().rev() {
                output.push(Record { key, version: *version, patch })?;
            }
        }
        let table = output.finish(self.flushed() + 1..=self.version, Arc::clone(&self.reads))?;
        self.sstables.push(Arc::new(table));
        self.memtable.clear();
        Ok(())
    }

    /// Merges adjacent `levels`, of which 0 is the oldest, into one. No snapshot before `oldest`
    /// can be read afterwards.
    pub fn compact(&mut self, levels: Range<usize>, oldest: u64) -> Result<()> {
        self.files_made += 1;
        let inputs = &self.sstables[levels.clone()];
        let Some((first, last)) = inputs.first().zip(inputs.last()) else { return Ok(()) };
        let versions = *first.versions.start()..=*last.versions.end();
        let oldest = oldest.min(*versions.end());

        // Upper levels are small and recent, so worth pre-warming. The bottom one is neither.
        let is_bottom = levels.start == 0;
        let mut output = self.new_sstable(self.caches.as_ref().filter(|_| !is_bottom))?;
        let mut input = Levels::new(inputs, &[], None);
        while let Some((key, writes)) = input.next_key(None)? {
            for (version, patch) in &collapse(writes, oldest, is_bottom) {
                output.push(Record { key: &key, version: *version, patch })?;
            }
        }
        let table = Arc::new(output.finish(versions, Arc::clone(&self.reads))?);

        self.oldest_kept = self.oldest_kept.max(oldest);
        for input in self.sstables.splice(levels, [table]) {
            self.caches.as_ref().inspect(|caches| caches.drop_file(input.id));
        }
        Ok(())
    }

    /// The file has no name, so it goes when its last reader closes it.
    fn new_sstable<'a>(&self, prewarm: Option<&'a Suite>) -> Result<SsTableWriter<'a>> {
        let file = tempfile::tempfile_in(&self.folder)?;
        SsTableWriter::new(self.files_made, file, self.format, prewarm)
    }

    fn flushed(&self) -> u64 {
        self.sstables.last().map_or(0, |table| *table.versions.end())
    }

    fn check(&self, snapshot: u64) -> Result<()> {
        ensure!(snapshot >= self.oldest_kept, "snapshot {snapshot} has been compacted away");
        Ok(())
    }
}

/// Combines a key's writes up to `oldest` into one, or none if that is a tombstone over nothing.
fn collapse(mut writes: Vec<Write>, oldest: u64, is_bottom: bool) -> Vec<Write> {
    let old = writes.split_off(writes.partition_point(|&(version, _)| version > oldest));
    let mut merger = Merger::default();
    old.iter().for_each(|(_, patch)| merger.add_older(patch));
    let patch = merger.into_patch().filter(|patch| !(is_bottom && patch == TOMBSTONE));
    writes.extend(patch.map(|patch| (old[0].0, patch)));
    writes
}
