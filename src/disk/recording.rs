//! Keeping the journal and the manifest up with the stores.
//!
//! The journal starts with a snapshot, and goes on with the news of immutable caches. Once it is full, a new
//! one is written elsewhere, and the manifest is changed to lead there.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Tier;
use super::contents::Phase;
use super::device::Part;
use super::item::{Item, Keeping};
use super::journal::Writer;
use super::keeper::Keeper;
use super::manifest::{Area, Found, MOST_REVOKED, Manifest, Moment};
use super::space::Runs;
use super::store::Store;
use super::wash::PAGES_AT_ONCE;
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

#[derive(Default)]
pub struct ManifestState {
    pub manifest: Manifest,
    /// How often the journal has been given up, for want of room for revocations.
    given_up: u64,
    /// Whether a write of it has failed.
    is_dirty: bool,
    /// Whether the folder has been unlocked, so that another pool may have changed it.
    pub is_released: bool,
}

impl Tier {
    pub(super) fn clear(&self, store: &Store) {
        self.reset(store, Some);
    }

    /// Empties a store, if `next` gives it a phase, so that no restart brings anything of it back.
    pub(super) fn reset(&self, store: &Store, next: impl FnOnce(Phase) -> Option<Phase>) -> bool {
        // A second caller has to wait until the first has made it durable.
        let mut state = (store.identity.keeping != Keeping::Never).then(|| lock(&self.manifest));
        let mut contents = store.lock();
        let Some(phase) = next(contents.phase) else { return false };
        let recorded = contents.is_recorded.then_some(contents.id);
        // A write that finds no copy any more must not return before this is durable.
        store.is_outdated.fetch_or(recorded.is_some() && contents.phase == Phase::Frozen, Relaxed);
        contents.phase = phase;
        contents.reset(self.new_salt());
        drop(contents);
        if let Some((state, id)) = state.as_deref_mut().zip(recorded)
            && self.revoke(state, id).is_err()
        {
            store.lock().counts.errors += 1;
            self.call();
        }
        store.is_outdated.store(false, Relaxed);
        true
    }

    fn revoke(&self, state: &mut ManifestState, id: u64) -> io::Result<()> {
        if !state.is_released {
            state.given_up += u64::from(!state.manifest.revoke(id));
            return self.write_manifest(state);
        }
        if !self.device.try_lock()? {
            return Err(io::ErrorKind::ResourceBusy.into());
        }
        let revoked = match Manifest::read(&*self.device) {
            Ok(Found::Manifest(mut manifest)) => {
                (manifest.revoke(id), manifest.write(&*self.device)).1
            }
            other => other.map(drop),
        };
        let revoked = revoked.or_else(|_| self.erase_manifest());
        self.device.unlock();
        revoked
    }

    fn erase_manifest(&self) -> io::Result<()> {
        self.device.resize(Part::Manifest, 0)?;
        self.device.sync(Part::Manifest)
    }

    pub(super) fn write_manifest(&self, state: &mut ManifestState) -> io::Result<()> {
        let written = self.health.note(state.manifest.write(&*self.device));
        state.is_dirty = written.is_err();
        // Without one, the next pool starts empty.
        written.inspect_err(|_| _ = self.erase_manifest())
    }

    pub(super) fn record_news(&self, keeper: &mut Keeper) {
        let mut stores = self.stores();
        stores.retain(|store| store.is_immutable());
        let mut state = lock(&self.manifest);
        if state.is_dirty && self.health.is_on() {
            let _ = self.write_manifest(&mut state);
        }
        let (journal, Manifest { journal: area, revoked, .. }) =
            (&mut keeper.journal, &state.manifest);
        let is_crowded = revoked.len() > MOST_REVOKED / 2;
        journal.is_behind |=
            journal.writer.take_if(|it| is_crowded || it.area.salt != area.salt).is_some();
        journal.is_behind |= is_crowded || stores.is_empty() && journal.runs.count() > 0;
        drop(state);
        let mut writer =
            journal.writer.take().filter(|_| !journal.is_behind && self.health.is_on());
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
            writer = writer
                .and_then(|mut it| self.push_all(&mut it, items.chain(news)).ok().map(|()| it));
            journal.is_behind |= writer.is_none();
        }
        if let Some(mut writer) = writer {
            journal.is_behind = self.note_write(writer.flush(&*self.device)).is_err();
            self.throttle.iter().for_each(|it| it.spend(None, writer.written() - before));
            journal.writer = Some(writer);
        }
        if journal.is_behind && self.health.is_on() {
            let _ = self.write_snapshot(keeper, None);
        }
    }

    fn introduce(store: &Store, id: u64, is_new: bool) -> impl Iterator<Item = Item> + use<> {
        let select = Item::Select { store: id, tick: store.tenant.clock.now().to_bits() as u16 };
        [select].into_iter().chain(is_new.then(|| Item::Store(Box::new(store.identity.clone()))))
    }

    /// A full journal is no fault of the disk's, and a write to a buffer says nothing of its health.
    fn note_write(&self, outcome: io::Result<()>) -> io::Result<()> {
        match outcome {
            Err(cause) if cause.kind() != io::ErrorKind::FileTooLarge => {
                self.health.note(Err(cause))
            }
            other => other,
        }
    }

    fn push_all(
        &self,
        writer: &mut Writer,
        mut items: impl Iterator<Item = Item>,
    ) -> io::Result<()> {
        self.note_write(items.try_for_each(|item| writer.push(&*self.device, &item)))
    }

    /// Starts a new journal. One that is for a close, at that moment, has all stores that outlast it.
    pub(super) fn write_snapshot(
        &self,
        keeper: &mut Keeper,
        close: Option<Moment>,
    ) -> io::Result<()> {
        (keeper.journal.writer, keeper.journal.is_behind) = (None, true);
        let state = lock(&self.manifest);
        let (given_up, revoked) = (state.given_up, { state }.manifest.revoked.len());
        let mut stores = self.stores();
        stores.retain(|it| {
            it.is_immutable() || close.is_some() && it.identity.keeping == Keeping::AfterClose
        });
        let texts = |it: &Store| it.identity.texts().iter().map(|text| text.len()).sum::<usize>();
        let bytes: usize =
            stores.iter().map(|it| it.lock().index_bytes() + texts(it) + STORE_BYTES).sum();
        let runs = match bytes {
            0 => Runs::default(),
            _ => self
                .make_room(keeper, None, 2 * bytes + SPARE_BYTES)
                .ok_or(io::ErrorKind::StorageFull)?,
        };
        let mut writer =
            Writer::new(Area { runs: runs.clone(), salt: self.new_salt(), snapshot: 0 });
        let written =
            stores.iter().try_for_each(|store| self.describe(&mut writer, store, close.is_some()));
        let written = written.and_then(|()| self.note_write(writer.flush(&*self.device)));
        self.throttle.iter().for_each(|it| it.spend(None, writer.written()));
        let written = written.and_then(|()| self.health.note(self.device.sync(Part::Data)));
        let mut state = lock(&self.manifest);
        if written.is_err() || state.given_up != given_up {
            self.totals.give_back(runs);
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
        self.totals.give_back(std::mem::replace(&mut keeper.journal, journal).runs);
        self.write_manifest(&mut state)
    }

    /// What changes meanwhile is in its news, or for one that `freezes` revokes it.
    fn describe(&self, writer: &mut Writer, store: &Arc<Store>, freezes: bool) -> io::Result<()> {
        let mut contents = store.lock();
        if contents.phase == Phase::Gone {
            return Ok(());
        }
        contents.phase = if freezes { Phase::Frozen } else { contents.phase };
        contents.is_recorded = true;
        contents.news.as_mut().map(std::mem::take);
        let (id, blocks) = (contents.id, { contents }.describe());
        self.push_all(writer, Self::introduce(store, id, true).chain(blocks))?;
        let (mut from, mut slots) = (Some(0), Vec::new());
        while let Some(at) = from {
            let mut contents = store.lock();
            let is_same = contents.id == id;
            from = is_same
                .then(|| contents.table.retain(at, PAGES_AT_ONCE, |it| (slots.push(*it), true).1))
                .flatten();
            drop(contents);
            self.push_all(writer, slots.drain(..).map(Item::Slot))?;
        }
        Ok(())
    }
}
