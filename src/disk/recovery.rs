//! Building the stores again from the journal. It trusts no number, and reads no block that can stay where it is.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::block::Block;
use super::codec::Fields;
use super::contents::Contents;
use super::device::Part;
use super::item::{Item, Keeping};
use super::manifest::{Area, FILE_BYTES, MOST_RUNS, Manifest};
use super::readers::Read;
use super::space::{EXTENT, Runs, Space};
use super::store::Store;
use super::tier::Tier;
use super::{Recovery, filter, journal};
use crate::os::lock;
use crate::policy::Tick;
use crate::sync;

/// What a store is counted as while the journal is read.
const STORE_BYTES: usize = 1 << 10;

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

/// A store's blocks by id. One that is not placed has no room on disk.
type Blocks = Vec<Option<Box<Block>>>;

/// Takes over the files that this manifest describes. From then on they do not count as closed.
pub fn recover(tier: &Tier, mut manifest: Manifest) -> io::Result<()> {
    let (device, capacity) = (&*tier.drive.device, tier.totals.capacity);
    let mut replay = Replay {
        tier,
        manifest: &manifest,
        stores: BTreeMap::new(),
        store_bytes: 0,
        report: Recovery { was_closed: manifest.is_closed, ..*lock(&tier.recovery) },
        has_unknown: false,
    };
    // What lies beyond the end of a file that was cut short is lost, though the file is filled up again.
    let old_size = device.size(Part::Data)?.try_into().unwrap_or(usize::MAX);
    let (mut space, mut runs) = (Space::new(old_size), manifest.journal.runs.clone());
    replay.report.damaged_bytes += match space.claim(&runs) {
        true => journal::read(device, &manifest.journal, |items| replay.frame(Fields(items)))?,
        false => std::mem::take(&mut runs).bytes().min(old_size).max(EXTENT),
    };
    let Replay { stores, mut report, has_unknown, .. } = replay;
    let mut blocks = Vec::from_iter(stores.values().map(|it| claim_blocks(&it.0, &mut space)));

    space.resize(capacity);
    let is_beyond = |runs: &Runs| runs.end() > capacity as u64;
    let mut is_trusted = !has_unknown && report.damaged_bytes == 0 && !is_beyond(&runs);
    if is_beyond(&runs) {
        space.give_back(std::mem::take(&mut runs));
    }
    for block in blocks.iter_mut().flatten().flatten().filter(|it| is_beyond(&it.runs)) {
        is_trusted = false;
        block.runs =
            relocate(tier, std::mem::take(&mut block.runs), &mut space).unwrap_or_default();
    }
    *lock(&tier.totals.space) = space;
    for ((store, tick), blocks) in stores.into_values().zip(blocks) {
        settle(&store, tick, blocks, &mut report);
    }
    *lock(&tier.recovery) = report;

    let journal = &mut sync::lock(&tier.keeper).journal;
    (journal.runs, journal.is_behind) = (runs, !is_trusted);
    if !is_trusted {
        manifest.journal = Area::default();
    }
    manifest.is_closed = false;
    device.resize(Part::Data, capacity as u64)?;
    device.resize(Part::Manifest, FILE_BYTES as u64)?;
    manifest.write(device)?;
    sync::lock(&tier.manifest).manifest = manifest;
    Ok(())
}

/// Takes a store's blocks out of it. Those lose their extents that cannot have them.
fn claim_blocks(store: &Store, space: &mut Space) -> Blocks {
    let mut by_id = Blocks::new();
    for (id, mut block) in store.lock().log.take_blocks() {
        if !space.claim(&block.runs) {
            block.runs = Runs::default();
        }
        by_id.resize_with(id.into(), || None);
        by_id.push(Some(Box::new(block)));
    }
    by_id
}

/// Copies a block from beyond the end of a smaller disk to free extents. Its records' checksums stay right,
/// since they go by offsets within the block.
fn relocate(tier: &Tier, runs: Runs, space: &mut Space) -> Option<Runs> {
    let (device, len) = (&*tier.drive.device, runs.bytes());
    let read = Read { pieces: runs.locate(0, len), len };
    space.give_back(runs);
    let runs = space.take(len, MOST_RUNS)?;
    if read.run(device).and_then(|it| runs.locate(0, len).write(device, it.bytes())).is_err() {
        space.give_back(runs);
        return None;
    }
    Some(runs)
}

/// Gives a store its blocks back, and drops the slots that lead into none. `then` is the tick that their marks go by.
fn settle(store: &Store, then: Tick, mut blocks: Blocks, report: &mut Recovery) {
    let (now, mut guard) = (store.tenant.clock.now(), store.lock());
    let contents = &mut *guard;
    blocks.iter_mut().flatten().for_each(|block| block.filled = block.runs.bytes());
    contents.table.retain(0, usize::MAX, |slot| {
        let Some(Some(block)) = blocks.get_mut(usize::from(slot.block())) else { return false };
        if block.offset_of(*slot) >= block.filled {
            report.unfit_entries += 1;
            return false;
        }
        let tick = Tick::new(now.to_bits().wrapping_sub(slot.mark().age(then)));
        *slot = slot.with_mark(slot.mark().at(tick));
        block.count_in(*slot);
        true
    });
    for (id, block) in (0..=u16::MAX).zip(blocks) {
        if let Some(block) = block.filter(|it| it.is_placed()) {
            contents.log.insert(id, *block);
        }
    }
    contents.filters.rebuild(&contents.table);
    (contents.is_recorded, contents.has_dead_block) = (store.is_immutable(), true);
    contents.news.as_mut().map(std::mem::take);
    report.entries += contents.table.len();
    report.bytes += contents.log.disk_bytes;
}

impl Replay<'_> {
    /// A frame counts up to its first item that makes no sense.
    fn frame(&mut self, mut fields: Fields<'_>) {
        let mut item = Item::decode(&mut fields);
        while let Some(Item::Select { store: id, tick }) = item {
            item = Item::decode(&mut fields);
            let totals = &self.tier.totals;
            let index_bytes = filter::with_filter(totals.index_bytes.load(Relaxed));
            let has_room = index_bytes + self.store_bytes < totals.index_limit();
            if let Some(Item::Store(identity)) = item.take_if(|it| matches!(it, Item::Store(_))) {
                let is_kept = identity.keeping == Keeping::Always || self.manifest.is_closed;
                if is_kept && !self.manifest.revoked.contains(&id) && !self.stores.contains_key(&id)
                {
                    self.has_unknown |= !has_room;
                    if has_room {
                        self.store_bytes += STORE_BYTES + identity.bytes();
                        let (store, earlier) = self.tier.registry.add_store(*identity, id);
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
            let mut contents = self.stores.get_mut(&id).map(|(store, last_tick)| {
                *last_tick = Tick::new(tick.into());
                store.lock()
            });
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
