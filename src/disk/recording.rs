//! Keeping the journal up with the stores.
//!
//! The journal starts with a snapshot, and goes on with the news of immutable caches. Once it is full, a new
//! one is written elsewhere, and the manifest is changed to lead there.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::contents::Phase;
use super::device::Part;
use super::item::{Item, Keeping};
use super::journal::Writer;
use super::manifest::{Area, MOST_REVOKED, Manifest, Moment};
use super::space::Runs;
use super::store::Store;
use super::table::PAGES_AT_ONCE;
use super::tier::Tier;
use super::victims::Victims;
use crate::sync::lock;

/// A journal has room for twice its snapshot, and so many bytes more.
const SPARE_BYTES: usize = 128 << 10;
/// What a store takes in a snapshot besides its index and its texts.
const STORE_BYTES: usize = 64;

#[derive(Default)]
pub struct Journal {
    /// `None` while the next news need a new snapshot.
    writer: Option<Writer>,
    /// The extents that the manifest may lead to.
    pub runs: Runs,
    /// Whether there are news that it lacks.
    pub is_behind: bool,
}

impl Journal {
    pub fn record_news(&mut self, tier: &Tier, victims: &mut Victims) {
        let mut stores = tier.registry.stores();
        stores.retain(|store| store.is_immutable());
        let mut state = lock(&tier.manifest);
        if state.is_dirty && tier.drive.health.is_on() {
            let _ = state.write(&tier.drive);
        }
        let Manifest { journal: area, revoked, .. } = &state.manifest;
        let is_crowded = revoked.len() > MOST_REVOKED / 2;
        self.is_behind |=
            self.writer.take_if(|it| is_crowded || it.area.salt != area.salt).is_some();
        self.is_behind |= is_crowded || stores.is_empty() && self.runs.count() > 0;
        drop(state);
        let mut writer =
            self.writer.take().filter(|_| !self.is_behind && tier.drive.health.is_on());
        let before = writer.as_ref().map_or(0, Writer::written);
        for store in &stores {
            let mut contents = store.lock();
            let Some(news) = contents.news.as_mut().map(std::mem::take).filter(|it| !it.is_empty())
            else {
                continue;
            };
            let items = Self::introduce(
                store,
                contents.id,
                !std::mem::replace(&mut contents.is_recorded, true),
            );
            drop(contents);
            writer = writer.and_then(|mut it| {
                Self::push_all(tier, &mut it, items.chain(news)).ok().map(|()| it)
            });
            self.is_behind |= writer.is_none();
        }
        if let Some(mut writer) = writer {
            self.is_behind = Self::note_write(tier, writer.flush(&*tier.drive.device)).is_err();
            tier.throttle.iter().for_each(|it| it.spend(None, writer.written() - before));
            self.writer = Some(writer);
        }
        if self.is_behind && tier.drive.health.is_on() {
            let _ = self.write_snapshot(tier, victims, None);
        }
    }

    fn introduce(store: &Store, id: u64, is_new: bool) -> impl Iterator<Item = Item> + use<> {
        let select = Item::Select { store: id, tick: store.tenant.clock.now().to_bits() as u16 };
        [select].into_iter().chain(is_new.then(|| Item::Store(Box::new(store.identity.clone()))))
    }

    /// A full journal is no fault of the disk's, and a write to a buffer says nothing of its health.
    fn note_write(tier: &Tier, outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Err(cause) if cause.kind() != io::ErrorKind::FileTooLarge => {
                tier.drive.health.note(Err(cause))
            }
            other => other,
        }
    }

    fn push_all(
        tier: &Tier,
        writer: &mut Writer,
        mut items: impl Iterator<Item = Item>,
    ) -> io::Result<()> {
        Self::note_write(tier, items.try_for_each(|item| writer.push(&*tier.drive.device, &item)))
    }

    /// Starts a new journal. One that is for a close, at that moment, has all stores that outlast it.
    pub fn write_snapshot(
        &mut self,
        tier: &Tier,
        victims: &mut Victims,
        close: Option<Moment>,
    ) -> io::Result<()> {
        (self.writer, self.is_behind) = (None, true);
        let state = lock(&tier.manifest);
        let (given_up, revoked) = (state.given_up, { state }.manifest.revoked.len());
        let mut stores = tier.registry.stores();
        stores.retain(|it| {
            it.is_immutable() || close.is_some() && it.identity.keeping == Keeping::AfterClose
        });
        let bytes_of =
            |it: &Arc<Store>| it.lock().index_bytes() + it.identity.bytes() + STORE_BYTES;
        let bytes: usize = stores.iter().map(bytes_of).sum();
        // The old journal keeps its extents until the new one is written.
        tier.totals.journal_bytes.store(self.runs.bytes() + 2 * bytes + SPARE_BYTES, Relaxed);
        let runs = match bytes {
            0 => Runs::default(),
            _ => victims
                .make_room(tier, None, 2 * bytes + SPARE_BYTES)
                .ok_or(io::ErrorKind::StorageFull)?,
        };
        let mut writer =
            Writer::new(Area { runs: runs.clone(), salt: tier.new_salt(), snapshot: 0 });
        let written = stores
            .iter()
            .try_for_each(|store| Self::describe(tier, &mut writer, store, close.is_some()));
        let written =
            written.and_then(|()| Self::note_write(tier, writer.flush(&*tier.drive.device)));
        tier.throttle.iter().for_each(|it| it.spend(None, writer.written()));
        let written =
            written.and_then(|()| tier.drive.health.note(tier.drive.device.sync(Part::Data)));
        let mut state = lock(&tier.manifest);
        if written.is_err() || state.given_up != given_up {
            tier.totals.give_back(runs);
            return written.and(Err(io::ErrorKind::Interrupted.into()));
        }
        writer.area.snapshot = writer.written() as u64;
        let manifest = &mut state.manifest;
        // A store that was revoked before the snapshot began is not in it.
        manifest.revoked.drain(..revoked);
        (manifest.journal, manifest.is_closed) = (writer.area.clone(), close.is_some());
        manifest.written_at = close.unwrap_or(manifest.written_at);
        // Frames have their journal's salt, so extents that an older manifest leads to can be used again.
        let journal =
            Journal { writer: (runs.count() > 0).then_some(writer), runs, is_behind: false };
        tier.totals.give_back(std::mem::replace(self, journal).runs);
        state.write(&tier.drive)
    }

    /// What changes meanwhile is in its news, or for one that `freezes` revokes it.
    fn describe(
        tier: &Tier,
        writer: &mut Writer,
        store: &Arc<Store>,
        freezes: bool,
    ) -> io::Result<()> {
        let mut contents = store.lock();
        if contents.phase == Phase::Gone {
            return Ok(());
        }
        contents.phase = if freezes { Phase::Frozen } else { contents.phase };
        contents.is_recorded = true;
        contents.news.as_mut().map(std::mem::take);
        let (id, blocks) = (contents.id, { contents }.describe());
        Self::push_all(tier, writer, Self::introduce(store, id, true).chain(blocks))?;
        let (mut from, mut slots) = (Some(0), Vec::new());
        while let Some(at) = from {
            let contents = store.lock();
            from = if contents.id == id {
                contents.table.visit(at, PAGES_AT_ONCE, |it| slots.push(it))
            } else {
                None
            };
            drop(contents);
            Self::push_all(tier, writer, slots.drain(..).map(Item::Slot))?;
        }
        Ok(())
    }
}
