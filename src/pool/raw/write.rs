//! Inserts and removals.

use std::cell::Cell;
use std::ops::Deref;
use std::sync::Arc;

use super::{
    Found, INSERTS, Options, RawCache, RawKey, Target, Task, is_pending, listening, retry_as_task,
};
use crate::Error;
use crate::arena::{Borrowed, Expiry, Label, Layout, MAX_ENTRY_SIZE, PendingEntry, Space};
use crate::index::{TableFull, Writer};
use crate::notify::Cause;
use crate::policy::{Hint, Mark, Stream};
use crate::pool::flight::Flight;
use crate::store::{BlockMeta, Generation, Group, Live, NewEntry, Write};
use crate::sync::{Ordering, global};
use crate::washer::admit;

/// A thread looks so often whether the period of recent counts has to move on.
const INSERTS_PER_LOOK: u64 = 32;

// What the thread's last write was like. These only choose what the next one prefetches.
thread_local!(static LAST_CACHE: Cell<usize> = const { Cell::new(0) });
global!(thread WAS_OVERWRITE: Cell<bool> = Cell::new(false));

/// When a write may go ahead.
#[derive(Clone, Copy)]
pub enum Condition<'f> {
    Always,
    /// It has no value in either tier.
    Absent,
    NotInMemory,
    /// It has a copy on disk, which the write leaves there.
    #[cfg_attr(not(feature = "disk"), allow(dead_code))]
    OnDisk,
    /// The key still has the entry at this position, which the writer keeps pinned.
    Is(usize),
    /// Nothing has been inserted or removed for the key since this load began.
    Undisturbed(&'f Arc<Flight>),
}

impl Condition<'_> {
    pub fn on(entry: &Found<'_>) -> Self {
        Self::Is(entry.entry().position())
    }

    #[inline(always)]
    pub(super) fn write(self) -> Write {
        match self {
            Self::Undisturbed(flight) if flight.promotion().is_some() => Write::Promotion,
            Self::Undisturbed(flight) if !flight.is_reload.load(Ordering::Relaxed) => Write::Load,
            Self::OnDisk => Write::Demotion,
            _ => Write::Change,
        }
    }
}

/// The key that a write changes.
#[derive(Clone, Copy)]
pub(super) struct Change<'a, 'k, 'o> {
    pub key: RawKey<'a, 'k>,
    /// The key under which loads of it are known.
    pub load_key: RawKey<'a, 'k>,
    /// The object of the entry that is there, for the listener.
    pub old_object: Option<&'o Borrowed>,
    pub is_task: bool,
    pub write: Write,
}

impl<'a, 'k> Change<'a, 'k, '_> {
    #[inline(always)]
    fn of(key: RawKey<'a, 'k>, Options { is_task, .. }: Options, condition: Condition<'_>) -> Self {
        Self { key, load_key: key, old_object: None, is_task, write: condition.write() }
    }
}

/// A cache's inserts and removals.
#[derive(Clone, Copy)]
pub struct Writes<'a>(pub(super) &'a RawCache);

impl<'a> Deref for Writes<'a> {
    type Target = &'a RawCache;

    #[inline(always)]
    fn deref(&self) -> &&'a RawCache {
        &self.0
    }
}

impl<'a> Writes<'a> {
    /// Runs `write` with the generation and the group that a new entry would go to.
    #[inline(always)]
    pub fn with_group<T>(
        self,
        name: Option<u64>,
        write: impl FnOnce(&Arc<Generation>, Option<Group<&Generation>>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let has_group = name.is_some() || self.cache_meta.listener.is_some();
        self.with_generation(
            #[inline(always)]
            |generation| {
                write(generation, has_group.then(|| generation.groups().group(name)).transpose()?)
            },
        )
    }

    #[inline(always)]
    pub fn with_generation<T>(
        self,
        write: impl FnOnce(&Arc<Generation>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let current = self.generation.load();
        let opened;
        let generation = match &*current {
            Some(generation) => generation,
            None => {
                opened = self.open_generation()?;
                &opened
            }
        };
        write(generation)
    }

    #[inline(always)]
    pub fn key<'k>(self, generation: &Generation, key: &'k [u8]) -> RawKey<'a, 'k> {
        self.index.key(generation.id(), key)
    }

    #[inline(never)]
    pub fn prepare_in<'k>(self, generation: &Generation, key: &'k [u8]) -> (RawKey<'a, 'k>, u64) {
        let key = self.key(generation, key);
        (key, self.prepare(key))
    }

    /// Starts loading what an insert of `key` will touch, and returns its hash for the policy.
    #[inline(always)]
    pub(super) fn prepare(self, key: RawKey<'_, '_>) -> u64 {
        let policy_hash = self.washer.policy_hash(key);
        key.prefetch_to_write();
        self.owner.partition.prefetch_ghost(policy_hash);
        let this = std::ptr::from_ref(self.0).addr();
        if LAST_CACHE.replace(this) != this {
            self.prefetch_records();
        }
        policy_hash
    }

    #[inline(never)]
    fn prefetch_records(self) {
        self.owner.partition.prefetch_lane();
        self.counts.prefetch();
    }

    /// Whether an entry with these options is not stored, because it would expire at once or caching is off.
    #[inline(always)]
    pub fn keeps_nothing(self, options: Options) -> bool {
        self.cache_meta.lifetime.with(options.time_to_live).shortest() == 0
            || self.cache_meta.is_off.load(Ordering::Relaxed)
    }

    /// Finds room for an entry, washing if need be. With a `weight` it is to stand for an object.
    #[inline(always)]
    pub fn allocate(
        self,
        Target { generation, group }: Target<'_>,
        (key, policy_hash): (RawKey<'_, '_>, u64),
        (value_len, weight): (usize, Option<usize>),
        Options { hint, time_to_live, is_task, .. }: Options,
        task: Task<'_, '_>,
    ) -> Result<Space<'a, BlockMeta>, Error> {
        generation.prefetch_count();
        let lifetime = self.cache_meta.lifetime.with(time_to_live);
        let label = Label {
            generation: generation.id(),
            group: group.map(|group| group.uid.0),
            expires: lifetime.shortest() < u64::MAX,
            weight,
            extra_align: self.extra_align,
        };
        let key_len = key.bytes().len();
        let layout = Layout::new(label, key_len, value_len).ok_or_else(|| Error::TooLarge {
            size: weight.unwrap_or(key_len.saturating_add(value_len)),
            limit: MAX_ENTRY_SIZE,
        })?;
        // The caller looked before it had the generation, which may be from after the cache was turned off.
        if self.cache_meta.is_off.load(Ordering::Relaxed) {
            return Err(Error::NoRoom { size: layout.charged_size() });
        }
        let partition = &self.owner.partition;
        let ghost = (hint == Hint::Normal && partition.sorts_by_ghost())
            .then(|| partition.take_ghost(policy_hash))
            .flatten();
        let mark = Mark::stored(hint, ghost, self.owner.partition.clock.now());
        let entry = NewEntry { generation, group, layout: &layout, mark, is_rescue: false };
        admit(&self.washer, &self.owner, entry, (is_task, task))
    }

    /// Starts the life of an entry that is about to be linked, however long it took to make. Returns
    /// the time that `condition` is judged at.
    #[inline(always)]
    pub(super) fn start_life(
        self,
        pending: &mut PendingEntry<'_, BlockMeta>,
        options: Options,
        condition: Condition<'_>,
    ) -> u64 {
        let lifetime = self.cache_meta.lifetime.with(options.time_to_live);
        if lifetime.shortest() == u64::MAX {
            return self.time_for(condition);
        }
        if !self.washer.has_deadlines.load(Ordering::Relaxed) {
            self.washer.has_deadlines.store(true, Ordering::Relaxed);
        }
        let now = self.washer.time.now();
        let copied = if let Condition::Undisturbed(it) = condition { it.promotion() } else { None };
        let expiry = match copied.and_then(|it| it.expiry) {
            // A promotion is a hit on an old value.
            Some(old) => Expiry {
                deadline: self
                    .cache_meta
                    .lifetime
                    .renewal(old, now)
                    .filter(|_| now < old.deadline)
                    .unwrap_or(old.deadline),
                ..old
            },
            None => lifetime.expiry(now),
        };
        pending.set_expiry(expiry);
        self.owner.schedule_expiry(pending.block(), expiry.deadline, expiry.deadline);
        now
    }

    /// The time that `condition` is judged at. The clock is user code, so it is read before locking.
    #[inline(always)]
    pub(super) fn time_for(self, condition: Condition<'_>) -> u64 {
        let needs_it =
            matches!(condition, Condition::Absent | Condition::NotInMemory | Condition::Is(_))
                && self.washer.has_deadlines.load(Ordering::Relaxed);
        if needs_it { self.washer.time.now() } else { 0 }
    }

    /// The caller has locked the key, whose entry is `old`, and goes ahead if this returns true.
    #[inline(always)]
    pub(super) fn allows(
        self,
        (condition, load_key): (Condition<'_>, &[u8]),
        old: Option<&Found<'_>>,
        now: u64,
    ) -> bool {
        let has_copy = |copy| self.cache_meta.lower().is_some_and(|it| it.has(load_key, copy));
        let servable =
            || old.map(Found::entry).filter(|&old| self.generations.lapse(old, |_| now).is_none());
        match condition {
            Condition::Always => true,
            Condition::Absent => servable().is_none() && !has_copy(None),
            Condition::NotInMemory => servable().is_none(),
            Condition::OnDisk => has_copy(None),
            Condition::Is(position) => servable().is_some_and(|old| old.position() == position),
            // Any write of the key would have ended that copy.
            Condition::Undisturbed(flight) if flight.is_unlisted => {
                flight.promotion().is_some_and(|it| has_copy(Some(it.copy)) && servable().is_none())
            }
            Condition::Undisturbed(flight) => self.flights.detach(flight),
        }
    }

    /// The usual insert, compiled apart so that it tests for no option.
    pub fn store_plainly(self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.insert::<false>(key, value, Options::default(), Condition::Always, None).map(drop)
    }

    /// Returns whether the condition held.
    pub fn store(
        self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<bool, Error> {
        Ok(self.insert::<false>(key, value, options, condition, None)?.0)
    }

    pub async fn store_async(
        self,
        key: &[u8],
        value: &[u8],
        options: Options,
    ) -> Result<(), Error> {
        let options = Options { is_task: true, ..options };
        let attempt = |task: Task<'_, '_>| {
            self.insert::<false>(key, value, options, Condition::Always, task).map(drop)
        };
        let stored = retry_as_task(self.0, attempt).await;
        listening::await_eviction_async(self.0, key, false).await;
        stored
    }

    /// Also returns the new entry, if one was made.
    pub fn store_and_pin(
        self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<(bool, Option<Found<'a>>), Error> {
        self.insert::<true>(key, value, options, condition, None)
    }

    #[inline(always)]
    fn insert<const PIN: bool>(
        self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
        mut task: Task<'_, '_>,
    ) -> Result<(bool, Option<Found<'a>>), Error> {
        if self.keeps_nothing(options) {
            return Ok((self.remove_if(key, options, condition)?.is_some(), None));
        }
        // Hashed without the generation, so that the buckets can be fetched while that is.
        let hash_key = self.reads().hash_key(key);
        let policy_hash = self.prepare(hash_key.key);
        // An overwrite waits for the bucket and then for the old entry, and can copy its value during only one of
        // those waits. The first overlaps with the caller's last lookup, unless a locked instruction comes between.
        if WAS_OVERWRITE.with(Cell::get) {
            hash_key.key.prefetch_entry();
        }
        let inserted = self.with_group(
            options.group,
            #[inline(always)]
            |generation, group| {
                let target = Target { generation, group: group.as_ref().map(|it| &it.hold) };
                let (key, policy_hash) = if generation.uid() == hash_key.uid {
                    (hash_key.key, policy_hash)
                } else {
                    self.prepare_in(generation, key)
                };
                let space = self.allocate(
                    target,
                    (key, policy_hash),
                    (value.len(), None),
                    options,
                    task.as_deref_mut(),
                )?;
                let pending = space.fill(key.bytes(), value);
                Ok(self.link::<PIN>(target, key, pending, options, condition))
            },
        );
        if inserted.is_err() && !is_pending(&task) {
            self.refuse(key, options, condition);
        }
        inserted
    }

    #[cold]
    pub fn refuse(self, key: &[u8], options: Options, condition: Condition<'_>) {
        if self.count_refusal(condition) {
            let _ = self.remove_if(key, options, Condition::Always);
        }
    }

    /// Returns whether it was of an overwrite, which the old value must not outlive.
    pub(super) fn count_refusal(self, condition: Condition<'_>) -> bool {
        self.events.refusals.fetch_add(1, Ordering::Relaxed);
        match condition {
            Condition::Undisturbed(flight) => flight.is_reload.load(Ordering::Relaxed),
            _ => matches!(condition, Condition::Always | Condition::Is(_)),
        }
    }

    /// Returns whether the condition held, and with `PIN` the entry either way.
    #[inline(always)]
    pub fn link<const PIN: bool>(
        self,
        target: Target<'_>,
        key: RawKey<'a, '_>,
        mut pending: PendingEntry<'a, BlockMeta>,
        options: Options,
        condition: Condition<'_>,
    ) -> (bool, Option<Found<'a>>) {
        let now = self.start_life(&mut pending, options, condition);
        let outcome = self.commit(
            (target, Change::of(key, options, condition)),
            pending,
            #[inline(always)]
            |old| self.allows((condition, key.bytes()), old, now),
            #[inline(always)]
            |writer, pending| {
                if PIN {
                    let (linked, pinned) = writer.link_and_pin(pending);
                    (linked, Some(pinned))
                } else {
                    (writer.link(pending), None)
                }
            },
        );
        match outcome {
            Ok(pinned) => (true, pinned),
            Err(pending) => (false, PIN.then(|| pending.into_pinned())),
        }
    }

    /// Has `publish` link the pending entry, if the key's entry is `allowed` to be replaced, and keeps the
    /// counts. Both run under the key's lock.
    #[inline(always)]
    pub(super) fn commit<T>(
        self,
        (Target { generation, group }, change): (Target<'_>, Change<'a, '_, '_>),
        pending: PendingEntry<'a, BlockMeta>,
        allowed: impl FnOnce(Option<&Found<'a>>) -> bool,
        publish: impl FnOnce(
            Writer<'_, 'a, '_, BlockMeta>,
            PendingEntry<'a, BlockMeta>,
        ) -> (Result<(), TableFull>, T),
    ) -> Result<T, PendingEntry<'a, BlockMeta>> {
        let live = Live::entry(pending.entry().charged_size());
        if let Some(hold) = group {
            generation.groups().count_in(hold, live);
        }
        let count_out = || _ = group.map(|hold| generation.groups().count_out(hold.uid, live));
        let (hash, stored) =
            (self.washer.policy_hash(change.key), Mark::from_bits(pending.entry().mark()));
        let partition = &self.owner.partition;
        let outcome = change.key.write(
            #[inline(always)]
            |writer| {
                let old = writer.current();
                if !allowed(old.as_ref()) {
                    return Err(pending);
                }
                let overtaken = self.flights.detach_key(change.load_key, change.write);
                let (entry, replaced) =
                    (pending.entry(), old.as_ref().map(|old| Mark::from_bits(old.entry().mark())));
                let now = partition.clock.now();
                let lower = self.cache_meta.lower();
                let on_disk =
                    lower.and_then(|it| it.note_write(change.load_key.bytes(), change.write, now));
                // A key whose block was chosen without its ghost gets that now.
                let returned = || {
                    let ghost =
                        (!partition.sorts_by_ghost()).then(|| partition.take_ghost(hash)).flatten();
                    ghost.or(on_disk).map(|it| Mark::stored(Hint::Normal, Some(it), now))
                };
                let is_new = stored.stream() == Stream::New;
                let mark = stored.linked(replaced.or_else(|| is_new.then(returned).flatten()), now);
                if mark.to_bits() != entry.mark() {
                    entry.set_mark(mark.to_bits());
                    pending.block().meta().note(entry, Some(mark));
                }
                Ok((publish(writer, pending), old, overtaken, mark))
            },
        );
        let ((linked, published), old, overtaken, mark) = outcome.inspect_err(|pending| {
            count_out();
            self.owner.mark_dead(pending.block(), pending.entry());
        })?;
        WAS_OVERWRITE.with(|it| it.set(old.is_some()));
        match linked {
            Ok(()) => {
                if group.is_none() {
                    generation.count(live);
                }
                let sampler = &self.cache_meta.sampler;
                sampler.see(hash, mark, old.is_none());
                if old.is_none() && mark.is_reused() {
                    sampler.note_use(hash, live.bytes as usize, mark.tick());
                }
                if self.counts.add(INSERTS, 1).is_multiple_of(INSERTS_PER_LOOK) {
                    self.renew_period();
                }
            }
            // The key had no entry, so this is as if it had been washed at once.
            Err(TableFull) => {
                count_out();
                self.events.refusals.fetch_add(1, Ordering::Relaxed);
            }
        }
        self.after_write(generation, (old, change), overtaken, Cause::Replaced);
        Ok(published)
    }

    /// Returns the key's entry, if that was still servable.
    pub fn remove(self, key: &[u8]) -> Option<Found<'a>> {
        self.remove_if(key, Options::default(), Condition::Always).ok()??
    }

    /// Like [`Self::remove`], or `None` if the condition did not hold.
    pub fn remove_if(
        self,
        key: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<Option<Option<Found<'a>>>, Error> {
        let now = self.time_for(condition);
        self.with_generation(|generation| {
            let change = Change::of(self.key(generation, key), options, condition);
            let allowed = |old: Option<&Found<'_>>| self.allows((condition, key), old, now);
            Ok(self.erase((generation, change), allowed, |writer| _ = writer.unlink()))
        })
    }

    /// Has `unlink` remove the key's entry, if that is `allowed`. Both run under the key's lock.
    #[inline]
    pub(super) fn erase(
        self,
        (generation, change): (&Generation, Change<'a, '_, '_>),
        allowed: impl FnOnce(Option<&Found<'a>>) -> bool,
        unlink: impl FnOnce(Writer<'_, 'a, '_, BlockMeta>),
    ) -> Option<Option<Found<'a>>> {
        let now = self.owner.partition.clock.now();
        let (old, overtaken) = change.key.write(|writer| {
            let old = Some(writer.current()).filter(|old| allowed(old.as_ref()))?;
            let overtaken = self.flights.detach_key(change.load_key, change.write);
            if let Some(lower) = self.cache_meta.lower() {
                lower.note_write(change.load_key.bytes(), change.write, now);
            }
            unlink(writer);
            Some((old, overtaken))
        })?;
        self.cache_meta.sampler.forget(self.washer.policy_hash(change.key), now);
        let cause = if change.write == Write::Demotion { Cause::Washed } else { Cause::Removed };
        Some(self.after_write(generation, (old, change), overtaken, cause))
    }

    /// The part of a write that runs without its lock. Returns `old` if it was still servable.
    #[inline(always)]
    fn after_write(
        self,
        generation: &Generation,
        (old, change): (Option<Found<'a>>, Change<'_, '_, '_>),
        overtaken: Option<Arc<Flight>>,
        cause: Cause,
    ) -> Option<Found<'a>> {
        let was_dropped =
            old.as_ref().is_some_and(|old| !self.owner.count_unlinked(generation, old));
        if let Some(flight) = overtaken {
            flight.abandon();
        }
        if let Some(lower) = self.cache_meta.lower() {
            lower.after_write();
        }
        let listener = self.cache_meta.listener.as_ref();
        if let Some(listener) = listener.filter(|_| !change.is_task) {
            listener.await_eviction(change.load_key.hash());
        }
        let old = old?;
        // A reservation can be published into a generation that has been cleared since it was made.
        let lapse = if was_dropped || generation.has_dropped(None) {
            Some(Cause::Dropped)
        } else if old.entry().expire(|_| self.washer.time.now()) {
            self.cache_meta.expiries.fetch_add(1, Ordering::Relaxed);
            Some(Cause::Expired)
        } else {
            None
        };
        if listener.is_some() {
            listening::notify(&self.cache_meta, &old, change.old_object, lapse.unwrap_or(cause));
        }
        lapse.is_none().then_some(old)
    }

    /// Like `find`, but under the key's lock, and so ordered with every write to it.
    pub fn find_in_order(self, generation: &Generation, key: &[u8]) -> Option<Found<'a>> {
        let found = self.key(generation, key).write(|writer| writer.current())?;
        self.reads().is_servable(found.entry(), generation.uid()).then_some(found)
    }
}
