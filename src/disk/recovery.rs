//! Building the stores again from the journal. It reads no record, and trusts no number.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::block::Block;
use super::codec::Fields;
use super::contents::Contents;
use super::device::Part;
use super::item::{Item, Keeping};
use super::manifest::{Area, FILE_BYTES, Manifest, Moment};
use super::space::{EXTENT, Space};
use super::store::Store;
use super::{Tier, journal};
use crate::policy::Tick;
use crate::sync::lock;

/// What a store is counted as while the journal is read.
const STORE_BYTES: usize = 1 << 10;

/// What a pool has found on its disk, from [`Pool::recovery`](crate::Pool::recovery).
///
/// ```
/// use blockwash::{Disk, Pool};
///
/// let folder = tempfile::tempdir()?;
/// let pool = Pool::builder(8 << 20).disk(Disk::new(folder.path(), 64 << 20)).build()?;
/// println!("{}", pool.recovery().unwrap());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Recovery {
    was_closed: bool,
    entries: usize,
    bytes: usize,
    unfit_entries: usize,
    pub(super) outdated_entries: usize,
    pub(super) damaged_bytes: usize,
}

impl Recovery {
    /// Whether the last pool ended with [`Pool::close`](crate::Pool::close). If not, only immutable
    /// caches were kept.
    pub fn was_closed(&self) -> bool {
        self.was_closed
    }

    /// The entries that were kept at the opening.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// The room that those take on disk.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The entries that lay beyond a smaller disk's end, had not been written yet, or that the index had
    /// no room for.
    pub fn unfit_entries(&self) -> usize {
        self.unfit_entries
    }

    /// The entries that have been dropped since, because their cache came back with another version, other
    /// types or other times to live.
    pub fn outdated_entries(&self) -> usize {
        self.outdated_entries
    }

    /// The bytes of the manifest and the journal that could not be read. What those said is lost.
    pub fn damaged_bytes(&self) -> usize {
        self.damaged_bytes
    }
}

impl std::fmt::Display for Recovery {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let end = if self.was_closed { "after a close" } else { "without a close" };
        write!(formatter, "kept {} entries in {} bytes, {end}", self.entries, self.bytes)?;
        let losses = [
            (self.unfit_entries, "entries did not fit or were not written"),
            (self.outdated_entries, "entries were of another version"),
            (self.damaged_bytes, "bytes were damaged"),
        ];
        losses
            .iter()
            .filter(|it| it.0 > 0)
            .try_for_each(|(count, what)| write!(formatter, "; {count} {what}"))
    }
}

/// The reading of one journal.
struct Replay<'a> {
    tier: &'a Tier,
    manifest: &'a Manifest,
    /// By id, each with its tenant's last tick.
    stores: BTreeMap<u64, (Arc<Store>, Tick)>,
    store_bytes: usize,
    report: Recovery,
    /// Whether the journal has a store that the registry lacks, and which a `clear` would therefore miss.
    has_unknown: bool,
}

impl Tier {
    /// Takes over the files that this manifest describes. From then on they do not count as closed.
    pub(super) fn recover(&self, mut manifest: Manifest, now: Moment) -> io::Result<()> {
        let report = Recovery { was_closed: manifest.is_closed, ..self.recovery() };
        let mut replay = Replay {
            tier: self,
            manifest: &manifest,
            stores: BTreeMap::new(),
            store_bytes: 0,
            report,
            has_unknown: false,
        };
        let old_size = self.device.size(Part::Data)?.try_into().unwrap_or(usize::MAX);
        let runs = &manifest.journal.runs;
        replay.report.damaged_bytes += match Space::new(old_size).claim(runs) {
            true => journal::read(&*self.device, &manifest.journal, |items| {
                replay.frame(Fields(items))
            })?,
            false => runs.bytes().min(old_size).max(EXTENT),
        };
        let has_journal = super::lock(&self.totals.space).claim(runs);
        for (store, tick) in std::mem::take(&mut replay.stores).into_values() {
            replay.settle(&store, tick, old_size);
        }
        let Replay { report, has_unknown, .. } = replay;
        *super::lock(&self.recovery) = report;
        let is_trusted = has_journal && !has_unknown && report.damaged_bytes == 0;
        let keeper = &mut *lock(&self.keeper);
        if has_journal {
            keeper.journal.runs = runs.clone();
        }
        if !is_trusted {
            manifest.journal = Area::default();
        }
        (manifest.is_closed, manifest.written_at) = (false, now);
        self.device.resize(Part::Data, self.totals.capacity as u64)?;
        self.device.resize(Part::Manifest, FILE_BYTES as u64)?;
        manifest.write(&*self.device)?;
        lock(&self.manifest).manifest = manifest;
        keeper.journal.is_behind = !is_trusted;
        Ok(())
    }
}

impl Replay<'_> {
    /// A frame counts up to its first item that makes no sense.
    fn frame(&mut self, mut fields: Fields<'_>) {
        let mut item = Item::decode(&mut fields);
        while let Some(Item::Select { store: id, tick }) = item {
            item = Item::decode(&mut fields);
            let totals = &self.tier.totals;
            let has_room =
                totals.index_bytes.load(Relaxed) + self.store_bytes < totals.index_limit();
            if let Some(Item::Store(identity)) = item.take_if(|it| matches!(it, Item::Store(_))) {
                let is_kept = identity.keeping == Keeping::Always || self.manifest.is_closed;
                if is_kept && !self.manifest.revoked.contains(&id) && !self.stores.contains_key(&id)
                {
                    self.has_unknown |= !has_room;
                    if has_room {
                        self.store_bytes +=
                            STORE_BYTES + identity.texts().iter().map(|it| it.len()).sum::<usize>();
                        let (store, earlier) = self.tier.add_store(*identity, id);
                        if let Some(earlier) = earlier {
                            self.stores.remove(&earlier.lock().id);
                            *earlier.lock() = Contents::new(0, false);
                            self.has_unknown = true;
                        }
                        self.stores.insert(id, (store, Tick::default()));
                    }
                }
                item = Item::decode(&mut fields);
            }
            let store = self.stores.get_mut(&id).map(|it| (it.1 = Tick::new(tick.into()), &it.0).1);
            let mut contents = store.map(|store| store.lock());
            while let Some(change) = item.take_if(|it| !matches!(it, Item::Select { .. })) {
                match (&mut contents, change) {
                    (Some(_), Item::Slot(_)) if !has_room => self.report.unfit_entries += 1,
                    (Some(_), Item::Block { .. } | Item::Group { .. }) if !has_room => {}
                    (Some(contents), change) => apply(contents, change),
                    (None, _) => {}
                }
                item = Item::decode(&mut fields);
            }
        }
    }

    /// Gives a store's blocks their extents, and drops what leads nowhere then.
    fn settle(&mut self, store: &Store, then: Tick, old_size: usize) {
        let mut guard = store.lock();
        let contents = &mut *guard;
        let mut blocks = contents.log.take_blocks();
        // A file that was cut short has been filled up with zeroes.
        let claim = |it: &Block| {
            it.runs.end() <= old_size as u64 && super::lock(&self.tier.totals.space).claim(&it.runs)
        };
        let mut by_id = Vec::from_iter(
            (0..blocks.keys().next_back().map_or(0, |&it| usize::from(it) + 1)).map(|_| None),
        );
        while let Some((id, mut block)) = blocks.pop_first() {
            block.filled = block.runs.bytes();
            by_id[usize::from(id)] = Some((block.is_placed() && claim(&block), Box::new(block)));
        }
        let (now, unfit) = (store.tenant.clock.now(), &mut self.report.unfit_entries);
        contents.table.retain(0, usize::MAX, |slot| {
            match by_id.get_mut(usize::from(slot.block())) {
                Some(Some((true, block))) if block.offset_of(*slot) < block.filled => {
                    let tick = Tick::new(now.to_bits().wrapping_sub(slot.mark().age(then)));
                    *slot = slot.with_mark(slot.mark().at(tick));
                    block.count_in(*slot);
                    true
                }
                Some(Some(_)) => (*unfit += 1, false).1,
                _ => false,
            }
        });
        for (id, block) in (0..=u16::MAX).zip(by_id) {
            block
                .into_iter()
                .filter(|it| it.0)
                .for_each(|(_, block)| contents.log.insert(id, *block));
        }
        (contents.is_recorded, contents.has_dead_block) = (store.is_immutable(), true);
        contents.news.as_mut().map(std::mem::take);
        self.report.entries += contents.table.len();
        self.report.bytes += contents.log.disk_bytes;
    }
}

fn apply(contents: &mut Contents, item: Item) {
    let log = &mut contents.log;
    match item {
        Item::Slot(slot) => _ = contents.table.insert(slot),
        Item::Forget(fingerprint) => _ = contents.table.remove(fingerprint),
        Item::Block { id, salt, capacity, last_deadline, runs } => {
            // Its groups can have come before it.
            let earlier = log.remove(id).filter(|it| !it.is_placed() || it.salt == salt);
            let mut block = Block::new(salt, capacity as usize);
            (block.runs, block.last_deadline) = (*runs, last_deadline);
            (block.groups, block.dropped) =
                earlier.map(|it| (it.groups, it.dropped)).unwrap_or_default();
            log.insert(id, block);
        }
        Item::FreeBlock(id) => _ = log.remove(id),
        Item::Group { block, name, members } => {
            if !log.blocks().contains_key(&block) {
                log.insert(block, Block::new(0, EXTENT));
            }
            log.change(block, |block| block.groups.insert(name, members));
        }
        Item::DropGroup(name) => {
            contents.drop_group(name);
            contents.news.as_mut().map(Vec::clear);
        }
        Item::Select { .. } | Item::Store(_) => {}
    }
}
