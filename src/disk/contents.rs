//! All that is under one store's lock, and the changes that keep its index, its blocks and its journal in step.

use super::block::Block;
use super::filter::Filters;
use super::item::Item;
use super::log::{Log, Sizes};
use super::record::Record;
use super::space::Runs;
use super::table::{Slot, Table};
use crate::policy::Mark;
use crate::store::{DiskStats, Receipt};

/// So many items are worth a page of the journal.
const NEWS_PER_PAGE: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// No cache has it yet, or any more.
    Dormant,
    Attached,
    /// The pool has been closed, and it has been written down as it is.
    Frozen,
    Gone,
}

pub struct Contents {
    /// It gets a new one when it is cleared.
    pub id: u64,
    pub phase: Phase,
    pub table: Table,
    pub filters: Filters,
    pub log: Log,
    /// What the journal has yet to hear. `None` unless it is kept through a crash.
    pub news: Option<Vec<Item>>,
    /// Whether a journal may name its id.
    pub is_recorded: bool,
    /// How many callers are dropping its entries in memory.
    pub dropping: u32,
    /// Whether a block may have become all dead.
    pub has_dead_block: bool,
    pub counts: DiskStats,
}

impl Contents {
    pub fn new(id: u64, is_journalled: bool) -> Self {
        Self {
            id,
            phase: Phase::Dormant,
            table: Table::default(),
            filters: Filters::default(),
            log: Log::default(),
            news: is_journalled.then(Vec::new),
            is_recorded: false,
            dropping: 0,
            has_dead_block: false,
            counts: DiskStats::default(),
        }
    }

    /// Whether copies can be made and served.
    pub fn is_serving(&self) -> bool {
        self.phase == Phase::Attached && self.dropping == 0
    }

    pub fn index_bytes(&self) -> usize {
        self.table.bytes() + self.filters.bytes() + self.log.memory_bytes
    }

    pub fn queued_bytes(&self) -> usize {
        self.log.queued_bytes + self.news.as_ref().map_or(0, |it| it.capacity() * size_of::<Item>())
    }

    pub fn has_page_of_news(&self) -> bool {
        self.news.as_ref().is_some_and(|news| news.len() >= NEWS_PER_PAGE)
    }

    pub fn note(&mut self, item: impl FnOnce(&Self) -> Item) {
        if self.news.is_some() {
            let item = item(self);
            self.news.get_or_insert_default().push(item);
        }
    }

    /// Adds a record that nothing leads to yet.
    pub fn append(
        &mut self,
        (fingerprint, mark): (u32, Mark),
        record: &Record<'_>,
        (sizes, turnovers): (Sizes, f64),
        new_salt: impl FnOnce() -> u64,
    ) -> Option<Receipt> {
        let (id, offset, starts_group) =
            self.log.append((record, mark.is_reused()), sizes, new_salt)?;
        if let Some(full) =
            self.log.last_closed.take().filter(|it| self.log.blocks()[it].is_placed())
        {
            self.note(|it| Item::block(full, &it.log.blocks()[&full], false));
        }
        if let Some(name) = record.group.filter(|_| starts_group) {
            self.note(|it| Item::Group {
                block: id,
                name,
                members: it.log.blocks()[&id].groups[&name],
            });
        }
        self.log.change(id, |block| {
            block.last_stored = turnovers;
            let slot = Slot::new(fingerprint, (id, offset / block.unit()), record.size(), mark);
            Receipt { place: slot.0, serial: block.salt }
        })
    }

    /// Makes a record its key's copy, unless its block is going or has gone.
    pub fn link(&mut self, Receipt { place, serial }: Receipt) -> bool {
        let slot = Slot(place);
        if self.log.block(slot.block(), serial).is_none_or(|block| block.is_being_washed) {
            return false;
        }
        self.log.change(slot.block(), |block| block.count_in(slot));
        match self.table.insert(slot) {
            Some(old) => self.count_out(old),
            None => self.filters.add(slot.fingerprint()),
        }
        self.note(|_| Item::Slot(slot));
        true
    }

    pub fn unlink(&mut self, fingerprint: u32) -> Option<Slot> {
        let slot = self.table.remove(fingerprint)?;
        self.count_out(slot);
        self.note(|_| Item::Forget(fingerprint));
        Some(slot)
    }

    fn count_out(&mut self, slot: Slot) {
        self.log.change(slot.block(), |block| {
            block.live -= slot.size();
            self.has_dead_block |= block.live == 0;
        });
    }

    /// The block of a copy that is still its key's, and in no group that has been dropped.
    pub fn block_of(
        &self,
        Receipt { place, serial }: Receipt,
        group: Option<u64>,
    ) -> Option<&Block> {
        let slot =
            self.table.get(Slot(place).fingerprint()).filter(|slot| slot.is_at(Slot(place)))?;
        let block = self.log.block(slot.block(), serial)?;
        group.is_none_or(|group| block.has_member(group, block.offset_of(slot))).then_some(block)
    }

    pub fn blocks_with(&self, group: u64) -> impl Iterator<Item = u16> {
        self.log.blocks().iter().filter(move |it| it.1.groups.contains_key(&group)).map(|it| *it.0)
    }

    pub fn drop_group(&mut self, name: u64) {
        let ids = Vec::from_iter(self.blocks_with(name));
        ids.iter().for_each(|&id| _ = self.log.change(id, |block| block.drop_group(name)));
        if !ids.is_empty() {
            self.has_dead_block = true;
            self.note(|_| Item::DropGroup(name));
        }
    }

    /// Gives a block its extents.
    pub fn place(&mut self, id: u16, runs: Runs) {
        let is_open = self.log.is_open(id);
        let unused = self.log.change(id, |block| {
            block.runs = runs;
            block.runs.truncate(if is_open { block.capacity } else { block.filled })
        });
        self.log.freed.extend(unused);
        self.note(|it| Item::block(id, &it.log.blocks()[&id], is_open));
    }

    /// For a block that no slot leads into.
    pub fn free(&mut self, id: u16) {
        if let Some(block) = self.log.remove(id) {
            self.log.freed.push(block.runs);
            self.note(|_| Item::FreeBlock(id));
        }
    }

    /// Empties it, and gives it another id.
    pub fn reset(&mut self, id: u64) {
        let mut freed = std::mem::take(&mut self.log.freed);
        freed.extend(self.log.blocks().values().map(|block| block.runs.clone()));
        let Self { phase, dropping, counts, .. } = *self;
        *self = Self { phase, dropping, counts, ..Self::new(id, self.news.is_some()) };
        self.log.freed = freed;
    }

    /// Its blocks and their groups, as a snapshot has them.
    pub fn describe(&self) -> Vec<Item> {
        let mut items = Vec::new();
        for (&id, block) in self.log.blocks() {
            items.extend(block.is_placed().then(|| Item::block(id, block, self.log.is_open(id))));
            items.extend(block.groups.iter().map(|(&name, &members)| Item::Group {
                block: id,
                name,
                members,
            }));
        }
        items
    }
}
