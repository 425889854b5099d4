//! A store as its cache sees it: what is copied to it, and what is read back.

use std::any::Any;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::contents::Phase;
use super::device::PAGE;
use super::item::Keeping;
use super::keeper::Round;
use super::readers::Read;
use super::record::Record;
use super::store::{Locked, Store};
use super::table::Slot;
use super::tier::Tier;
use super::{revocation, walk};
use crate::arena::{Borrowed, Buffer, Entry, Expiry};
use crate::budget::Counted;
use crate::notify::Callback;
use crate::os::lock;
use crate::policy::{Ghost, Hint, Lifetime, Mark, Tick};
use crate::store::{
    DiskStats, Generation, Lower, Occasion, Partition, Recall, Recalled, Receipt, UniqueId, Write,
};
use crate::washer::Traffic;

/// A store's evictions move its tenant's clock in steps of this part of its limit, or else of so many bytes.
const CLOCK_STEPS: usize = 512;
const MOST_CLOCK_STEP: usize = 1 << 20;
/// The longest gap between two uses that memory tells apart, in its ticks.
const LONGEST_GAP: u32 = 256;
/// A key that has never been used again has to be worth so many times the bar. Under a steady load such a
/// key mostly displaces an older one of its own kind, which costs a write and saves no miss.
const UNPROVEN_BAR: f32 = 2.0;

type Encoder = dyn Fn(&Borrowed, &mut Vec<u8>) + Send + Sync;

/// How a cache's objects become bytes, and back.
pub struct Codec {
    pub encoder: Box<Encoder>,
    pub decoder: Box<dyn Any + Send + Sync>,
}

pub struct Cache {
    pub tier: Arc<Tier>,
    pub store: Arc<Store>,
    pub lifetime: Lifetime,
    pub codec: Option<Codec>,
    /// The store may go on to another cache after that.
    pub is_closed: AtomicBool,
}

/// How far a lookup has come without any I/O.
enum Located {
    Queued(Buffer),
    OnDisk(Read),
}

/// Where a lookup's record is.
#[derive(Clone, Copy)]
struct Place {
    receipt: Receipt,
    offset: usize,
}

impl Cache {
    #[inline]
    fn is_open(&self) -> bool {
        self.tier.life.is_ours() && !self.is_closed.load(Relaxed)
    }

    /// An entry counts as stored a tick ago, since a model sees no use within the tick of the last.
    fn mark_of(&self, entry: Entry<'_>) -> Mark {
        let now = self.store.tenant.clock.now();
        Mark::from_bits(entry.mark()).at(Tick::new(now.to_bits().wrapping_sub(1)))
    }

    /// Converts the times in an expiry, of which the term is one only beside a time to idle.
    fn convert(&self, Expiry { deadline, term }: Expiry, convert: impl Fn(u64) -> u64) -> Expiry {
        let convert = |time| if time == u64::MAX { time } else { convert(time) };
        let term = if self.lifetime.to_idle == u64::MAX { term } else { convert(term) };
        Expiry { deadline: convert(deadline), term }
    }

    /// Notes the entry's new mark in its copy. Returns whether it has none that will do, and is worth one.
    fn needs_copy(&self, entry: Entry<'_>, fingerprint: u32, occasion: Occasion) -> bool {
        let (store, mark, size) = (&self.store, self.mark_of(entry), entry.charged_size());
        // A hit may have put the deadline off since the copy was made.
        let is_outdated = self.lifetime.to_idle < u64::MAX && occasion != Occasion::Precaution;
        let bar = if occasion == Occasion::Close { 0.0 } else { store.tenant.bar() };
        let is_worth = || {
            let shared = self.tier.models.shared.forecast();
            let bar = if mark.is_reused() { bar } else { UNPROVEN_BAR * bar };
            (occasion != Occasion::Precaution || mark.is_reused())
                && store.scorer(store.tenant.clock.now(), &shared).worth(mark, size) >= bar
        };
        if mark.class().is_none() || store.tenant.limit() == 0 {
            return false;
        }
        let has_copy = store.lock_for(fingerprint).is_some_and(|mut contents| {
            contents.table.get_mut(fingerprint).map(|slot| *slot = slot.with_mark(mark)).is_some()
        });
        let is_wanted = if has_copy { is_outdated } else { bar == 0.0 || is_worth() };
        // While the disk is behind, an eviction costs neither the lock nor an encoding.
        let is_dropped = is_wanted
            && occasion == Occasion::Eviction
            && self.tier.signals.has_threads
            && !self.tier.has_room_for(store, entry.size());
        if is_dropped {
            store.drops.fetch_add(1, Relaxed);
            self.tier.signals.call();
        }
        is_wanted && !is_dropped
    }

    /// For a change to what a close has written down. The caller holds the store's lock.
    fn note_late_change(&self) {
        if self.store.identity.keeping == Keeping::AfterClose {
            self.store.is_outdated.store(true, Relaxed);
        }
    }

    /// Returns the key's slot. The copy stays if it is what is being written, or the pool has been closed.
    #[inline]
    fn end_copy(&self, fingerprint: u32, write: Write) -> Option<Slot> {
        let mut contents = self.store.lock_for(fingerprint)?;
        let slot = match (contents.phase, write) {
            (Phase::Frozen, Write::Change) if contents.table.get(fingerprint).is_some() => {
                self.note_late_change();
                None
            }
            (phase, _) if phase == Phase::Frozen || write.is_move() => {
                contents.table.get(fingerprint)
            }
            _ => contents.unlink(fingerprint),
        }?;
        if contents.has_page_of_news() {
            self.tier.signals.list(&self.store);
            self.tier.signals.call();
        }
        Some(slot)
    }

    /// Counts a lookup for the model, and finds its record.
    fn locate(&self, key: &[u8], hint: Hint) -> Option<(Located, Place)> {
        let fingerprint = self.is_open().then(|| self.store.fingerprint(key))?;
        self.note_lookup(fingerprint, hint);
        let mut contents = self.store.lock_for(fingerprint)?;
        let slot = contents.table.get(fingerprint).filter(|_| contents.is_serving())?;
        let block = contents.log.blocks().get(&slot.block())?;
        let (salt, offset) = (block.salt, block.offset_of(slot));
        let place = Place { receipt: Receipt { place: slot.0, serial: salt }, offset };
        if let Some(bytes) = contents.log.queued_record(salt, offset) {
            return Some((
                Located::Queued(Buffer::copy_of(&bytes[..slot.size().min(bytes.len())], 8)),
                place,
            ));
        }
        let start = offset - offset % PAGE;
        let len = (offset + slot.size())
            .next_multiple_of(PAGE)
            .min(block.runs.bytes())
            .checked_sub(start)?;
        let read = Read { pieces: block.runs.locate(start, len), len };
        if !self.tier.drive.health.is_on() {
            return None;
        }
        contents.counts.reads += 1;
        Some((Located::OnDisk(read), place))
    }

    fn note_lookup(&self, fingerprint: u32, hint: Hint) {
        let store = &self.store;
        if !self.tier.drive.health.is_on() {
            self.tier.signals.call();
        }
        if hint != Hint::Scan {
            store.sampler.end_watch(store.policy_hash(fingerprint), store.tenant.clock.now(), true);
        }
    }

    /// The store's contents, if it has a copy with this fingerprint.
    fn lock_if_present(&self, fingerprint: u32) -> Option<Locked<'_>> {
        self.store.lock_for(fingerprint).filter(|it| it.table.get(fingerprint).is_some())
    }

    /// `is_queued` if the bytes are from a batch, and so start with the record and have no checksum.
    fn examine(
        &self,
        key: &[u8],
        (buffer, is_queued): (Buffer, bool),
        place: Place,
    ) -> Option<Recalled> {
        let start = if is_queued { 0 } else { place.offset % PAGE };
        let bytes = buffer.bytes().get(start..).unwrap_or_default();
        let record = if is_queued {
            Record::decode(bytes)
        } else {
            Record::verify(bytes, place.receipt.serial, place.offset)
        };
        let Some(record) = record else {
            // Its block may as well have been washed and written over since the lookup.
            let mut contents = self.store.lock();
            if contents.block_of(place.receipt, None).is_some() && contents.phase == Phase::Attached
            {
                contents.unlink(Slot(place.receipt.place).fingerprint());
                contents.counts.errors += 1;
            }
            return None;
        };
        let expiry =
            record.expiry.map(|it| self.convert(it, |time| self.tier.timeline.to_pools(time)));
        let (value, group) = (record.value_range(), record.group);
        (record.key == key).then_some(())?;
        let _counted = Counted::new(&self.tier.totals.overhead, buffer.bytes().len());
        Some(Recalled {
            buffer,
            value: start + value.start..start + value.end,
            group,
            expiry,
            receipt: place.receipt,
            _counted,
        })
    }

    fn finish_read(
        &self,
        key: &[u8],
        outcome: io::Result<Buffer>,
        place: Place,
    ) -> Option<Recalled> {
        match self.tier.drive.health.note(outcome) {
            Ok(buffer) => self.examine(key, (buffer, false), place),
            Err(_) => {
                self.store.lock().counts.errors += 1;
                self.tier.signals.call();
                None
            }
        }
    }
}

impl Lower for Cache {
    fn offer(&self, entry: Entry<'_>) -> bool {
        let (store, tenant, mark) = (&self.store, &self.store.tenant, self.mark_of(entry));
        if !self.is_open() || mark.class().is_none() {
            return false;
        }
        let fingerprint = store.fingerprint(entry.load_key());
        let hash = store.policy_hash(fingerprint);
        store.sampler.see(hash, mark, false);
        let offered = store.offered.fetch_add(entry.charged_size(), Relaxed);
        if offered >= (tenant.limit() / CLOCK_STEPS).min(MOST_CLOCK_STEP) {
            let bytes = store.offered.swap(0, Relaxed);
            let traffic =
                Traffic { bytes, capacity: tenant.limit(), is_update_due: tenant.pass(bytes) };
            self.tier.models.credit(&store.sampler, tenant, traffic, tenant.totals.memory.budget());
            self.tier.signals.list(store);
            self.tier.signals.call();
        }
        let is_wanted = self.needs_copy(entry, fingerprint, Occasion::Eviction);
        if !is_wanted && tenant.bar() > 0.0 {
            tenant.history.put(hash, mark);
        }
        is_wanted
    }

    fn wants(&self, entry: Entry<'_>, occasion: Occasion) -> bool {
        let is_kept = match occasion {
            Occasion::Eviction | Occasion::Close => true,
            Occasion::Precaution => self.store.identity.keeping == Keeping::Always,
        };
        is_kept
            && self.is_open()
            && self.needs_copy(entry, self.store.fingerprint(entry.load_key()), occasion)
    }

    fn stage(
        &self,
        generation: &Generation,
        entry: Entry<'_>,
        object: Option<&Borrowed>,
    ) -> Option<Receipt> {
        let (mut encoded, mut is_encoded) = (Vec::new(), false);
        let value = match &self.codec {
            Some(Codec { encoder, .. }) => {
                Callback::run(|| {
                    is_encoded = object.map(|object| encoder(object, &mut encoded)).is_some()
                });
                Some(&encoded[..]).filter(|it| is_encoded && !it.is_empty())?
            }
            None => entry.contents().value,
        };
        let (group, expiry) = (entry.group().map(UniqueId), entry.expiry());
        let record = Record {
            key: entry.load_key(),
            value,
            group: group.and_then(|group| generation.groups().name_of(group)),
            expiry: expiry.map(|it| self.convert(it, |time| self.tier.timeline.to_disks(time))),
        };
        if !self.tier.signals.has_threads {
            self.tier.make_queue_room(&self.store, record.size());
        }
        let (fingerprint, mut contents) = (self.store.fingerprint(record.key), self.store.lock());
        let has_expired = expiry.is_some_and(|it| it.deadline == 0);
        if !contents.is_serving() || generation.has_dropped(group) || has_expired {
            return None;
        }
        self.tier.append((&self.store, &mut contents), (fingerprint, self.mark_of(entry)), &record)
    }

    fn save(&self, entry: Entry<'_>) {
        walk::save(&self.tier, &self.store, entry);
    }

    fn flush(&self) {
        self.tier.round(Round::Thorough);
    }

    fn publish(&self, receipt: Receipt) {
        let mut contents = self.store.lock();
        if contents.phase == Phase::Attached && contents.link(receipt) {
            contents.counts.writes += 1;
        }
    }

    fn note_write(&self, key: &[u8], write: Write, now: Tick) -> Option<Ghost> {
        let (store, tenant, fingerprint) =
            (&self.store, &self.store.tenant, self.store.fingerprint(key));
        if !self.is_open() {
            return None;
        }
        if !store.has_new_entries.load(Relaxed) {
            store.has_new_entries.store(true, Relaxed);
        }
        let slot = self.end_copy(fingerprint, write);
        let (hash, then) = (store.policy_hash(fingerprint), tenant.clock.now());
        store.sampler.end_watch(hash, then, false);
        let ghost =
            slot.map_or_else(|| tenant.history.take(hash), |slot| Ghost::new(hash, slot.mark()))?;
        if let Some(slot) = slot {
            store.sampler.note_use(hash, slot.size(), then);
        }
        let ratio = (tenant.totals.capacity / tenant.totals.memory.budget())
            .clamp(1, LONGEST_GAP as usize) as u32;
        let gap = (ghost.age(then) * ratio).clamp(1, LONGEST_GAP);
        Some(ghost.at(Tick::new(now.to_bits().wrapping_sub(gap))))
    }

    fn after_write(&self) {
        if self.store.is_outdated.load(Relaxed) && self.is_open() {
            revocation::clear(&self.tier, &self.store);
        }
        self.tier.do_chores();
    }

    fn note_generation(&self, generation: &Arc<Generation>, partition: &Arc<Partition>) {
        *lock(&self.store.source) = (Arc::downgrade(generation), Arc::downgrade(partition));
    }

    fn seed(&self) -> u64 {
        self.store.seed
    }

    fn decoder(&self) -> Option<&(dyn Any + Send + Sync)> {
        self.codec.as_ref().map(|codec| &*codec.decoder)
    }

    fn may_have(&self, key: &[u8], hint: Hint) -> bool {
        let fingerprint = self.is_open().then(|| self.store.fingerprint(key));
        fingerprint.is_some_and(|fingerprint| {
            let has_copy = self.lock_if_present(fingerprint).is_some();
            if !has_copy {
                self.note_lookup(fingerprint, hint);
            }
            has_copy
        })
    }

    fn read(&self, key: &[u8], hint: Hint) -> Option<Recalled> {
        let (read, place) = match self.locate(key, hint)? {
            (Located::Queued(buffer), place) => return self.examine(key, (buffer, true), place),
            (Located::OnDisk(read), place) => (read, place),
        };
        let outcome = match self.tier.signals.has_threads {
            true => self.tier.drive.readers.submit(read, false)?.wait(),
            false => read.run(&*self.tier.drive.device),
        };
        self.finish_read(key, outcome, place)
    }

    fn read_async<'a>(&'a self, key: &'a [u8], hint: Hint) -> Recall<'a> {
        Box::pin(async move {
            match self.locate(key, hint)? {
                (Located::Queued(buffer), place) => self.examine(key, (buffer, true), place),
                (Located::OnDisk(read), place) => self.finish_read(
                    key,
                    self.tier.drive.readers.submit(read, true)?.ready().await,
                    place,
                ),
            }
        })
    }

    fn has(&self, key: &[u8], copy: Option<Receipt>) -> bool {
        self.is_open()
            && self.lock_if_present(self.store.fingerprint(key)).is_some_and(|contents| {
                contents.phase == Phase::Attached
                    && copy.is_none_or(|copy| contents.block_of(copy, None).is_some())
            })
    }

    fn confirm(&self, copy: &Recalled) -> bool {
        let mut contents = self.store.lock();
        let is_good = self.is_open()
            && contents.is_serving()
            && contents.block_of(copy.receipt, copy.group).is_some();
        contents.counts.hits += u64::from(is_good);
        is_good
    }

    fn drop_entries(&self, group: Option<u64>, in_memory: &dyn Fn()) {
        if !self.is_open() {
            return in_memory();
        }
        let mut contents = self.store.lock();
        contents.dropping += 1;
        match group {
            Some(group) if contents.phase != Phase::Frozen => contents.drop_group(group),
            Some(group) if contents.blocks_with(group).next().is_some() => self.note_late_change(),
            _ => {}
        }
        drop(contents);
        if group.is_none() {
            revocation::clear(&self.tier, &self.store);
        }
        in_memory();
        self.store.lock().dropping -= 1;
        self.tier.signals.list(&self.store);
        self.after_write();
    }

    fn close(&self, is_removed: bool) {
        let Self { tier, store, .. } = self;
        if !tier.life.is_ours() || self.is_closed.swap(true, Relaxed) {
            return;
        }
        let mut contents = store.lock();
        if !is_removed && contents.phase == Phase::Attached && store.is_immutable() {
            contents.phase = Phase::Dormant;
            drop(contents);
            store.hand_over_counts();
        } else {
            drop(contents);
            tier.registry.retire(tier, store, |phase| is_removed || phase != Phase::Frozen);
        }
    }

    fn set_priority(&self, priority: u32) {
        self.store.priority.store(priority, Relaxed);
    }

    fn stats(&self) -> DiskStats {
        if self.is_open() { self.store.stats() } else { DiskStats::default() }
    }
}
