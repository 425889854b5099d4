//! Emptying a store so that no restart brings anything of it back: the manifest lists its id as revoked.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::contents::Phase;
use super::device::{Device, Part};
use super::drive::Drive;
use super::item::Keeping;
use super::lifecycle::Stage;
use super::manifest::{Found, Manifest};
use super::store::Store;
use super::tier::Tier;
use crate::sync::lock;

#[derive(Default)]
pub struct ManifestState {
    pub manifest: Manifest,
    /// How often the journal has been given up, for want of room for revocations.
    pub given_up: u64,
    /// Whether a write of it has failed.
    pub is_dirty: bool,
}

impl ManifestState {
    pub fn write(&mut self, drive: &Drive) -> io::Result<()> {
        let written = drive.health.note(self.manifest.write(&*drive.device));
        self.is_dirty = written.is_err();
        written.inspect_err(|_| _ = erase(&*drive.device))
    }

    fn revoke(&mut self, tier: &Tier, id: u64) -> io::Result<()> {
        if tier.life.has_reached(Stage::Released) {
            return self.revoke_after_release(&*tier.drive.device, id);
        }
        self.given_up += u64::from(!self.manifest.revoke(id));
        self.write(&tier.drive)
    }

    /// Other pools may have come and gone since, and have kept the store.
    fn revoke_after_release(&self, device: &dyn Device, id: u64) -> io::Result<()> {
        if !device.try_lock()? {
            // Once the holder has written the manifest, the entries are its own. Until then it may yet fail.
            return match Manifest::read(device)? {
                Found::Manifest(it)
                    if it.is_closed == self.manifest.is_closed
                        && it.written_at == self.manifest.written_at =>
                {
                    erase(device)
                }
                _ => Ok(()),
            };
        }
        let revoked = Manifest::read(device).and_then(|found| {
            let Found::Manifest(mut manifest) = found else { return Ok(()) };
            manifest.revoke(id);
            manifest.write(device)
        });
        let revoked = revoked.or_else(|_| erase(device));
        device.unlock();
        revoked
    }
}

/// Without a manifest, the next pool starts empty.
fn erase(device: &dyn Device) -> io::Result<()> {
    device.resize(Part::Manifest, 0)?;
    device.sync(Part::Manifest)
}

pub fn clear(tier: &Tier, store: &Store) {
    reset(tier, store, Some);
}

/// Empties a store, if `next` gives it a phase.
pub fn reset(tier: &Tier, store: &Store, next: impl FnOnce(Phase) -> Option<Phase>) -> bool {
    // A second caller has to wait until the first has made it durable.
    let mut state = (store.identity.keeping != Keeping::Never).then(|| lock(&tier.manifest));
    let mut contents = store.lock();
    let Some(phase) = next(contents.phase) else { return false };
    let recorded = contents.is_recorded.then_some(contents.id);
    // A write that finds no copy any more must not return before this is durable.
    store.is_outdated.fetch_or(recorded.is_some() && contents.phase == Phase::Frozen, Relaxed);
    contents.phase = phase;
    contents.reset(tier.new_salt());
    drop(contents);
    if let Some((state, id)) = state.as_deref_mut().zip(recorded)
        && state.revoke(tier, id).is_err()
    {
        store.lock().counts.errors += 1;
        tier.signals.call();
    }
    store.is_outdated.store(false, Relaxed);
    true
}
