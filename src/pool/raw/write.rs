//! Inserts and removals.

use std::cell::Cell;
use std::sync::Arc;

use super::{Found, INSERTS, Options, RawCache, RawKey, Target};
use crate::Error;
use crate::arena::{Borrowed, Label, Layout, MAX_ENTRY_SIZE, PendingEntry, Space};
use crate::index::{TableFull, Writer};
use crate::policy::{Hint, Mark};
use crate::pool::flight::Flight;
use crate::store::{BlockMeta, Cause, Generation, Group, Live, NewEntry, UniqueId};
use crate::sync::Ordering;

/// When a write may go ahead.
#[derive(Clone, Copy)]
pub enum Condition<'f> {
    Always,
    Absent,
    /// The key still has the entry at this position, which the writer keeps pinned.
    Is(usize),
    /// Nothing has been inserted or removed for the key since this load began.
    Undisturbed(&'f Arc<Flight>),
}

impl Condition<'_> {
    pub fn on(entry: &Found<'_>) -> Self {
        Self::Is(entry.entry().position())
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
}

impl<'a, 'k> Change<'a, 'k, '_> {
    #[inline(always)]
    fn of(key: RawKey<'a, 'k>) -> Self {
        Self { key, load_key: key, old_object: None }
    }
}

impl RawCache {
    /// Runs `write` with the generation and the group that a new entry would go to.
    #[inline(always)]
    pub fn with_group<T>(
        &self,
        name: Option<u64>,
        write: impl FnOnce(&Arc<Generation>, Option<Group<&Generation>>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let has_group = name.is_some() || self.cache_meta.listener.is_some();
        self.with_generation(
            #[inline(always)]
            |generation| write(generation, has_group.then(|| generation.group(name)).transpose()?),
        )
    }

    #[inline(always)]
    pub fn with_generation<T>(
        &self,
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
    pub fn key<'k>(&self, generation: &Generation, key: &'k [u8]) -> RawKey<'_, 'k> {
        self.index.key(generation.id(), key)
    }

    #[inline(never)]
    pub fn prepare_in<'k>(&self, generation: &Generation, key: &'k [u8]) -> (RawKey<'_, 'k>, u64) {
        let key = self.key(generation, key);
        (key, self.prepare(key))
    }

    /// Starts loading what an insert of `key` will touch, and returns its hash for the policy.
    #[inline(always)]
    pub(super) fn prepare(&self, key: RawKey<'_, '_>) -> u64 {
        thread_local!(static LAST_WRITTEN: Cell<usize> = const { Cell::new(0) });
        let policy_hash = self.washer.policy_hash(key);
        key.prefetch_to_write();
        self.partition.prefetch_ghost(policy_hash);
        let this = std::ptr::from_ref(self).addr();
        if LAST_WRITTEN.replace(this) != this {
            self.prefetch_records();
        }
        policy_hash
    }

    #[inline(never)]
    fn prefetch_records(&self) {
        self.partition.prefetch_lane();
        self.counts.prefetch();
    }

    /// Whether an entry with these options would expire at once, and so is not stored.
    #[inline(always)]
    pub fn keeps_nothing(&self, options: Options) -> bool {
        self.cache_meta.lifetime.with(options.time_to_live).shortest() == 0
    }

    /// Finds room for an entry, washing if need be. With a `weight` it is to stand for an object.
    #[inline(always)]
    pub fn allocate(
        &self,
        Target { generation, group }: Target<'_>,
        (key, policy_hash): (RawKey<'_, '_>, u64),
        (value_len, weight): (usize, Option<usize>),
        Options { hint, time_to_live, .. }: Options,
    ) -> Result<Space<'_, BlockMeta>, Error> {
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
        let ghost =
            if hint == Hint::Normal { self.partition.take_ghost(policy_hash) } else { None };
        let mark = Mark::stored(hint, ghost, self.partition.clock.now());
        self.washer.admit(
            &self.partition,
            NewEntry { generation, group, layout: &layout, mark, is_rescue: false },
        )
    }

    /// Starts the life of an entry that is about to be linked, however long it took to make. Returns
    /// the time that `condition` is judged at.
    #[inline(always)]
    pub(super) fn start_life(
        &self,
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
        let expiry = lifetime.expiry(now);
        pending.set_expiry(expiry);
        self.washer.schedule_expiry(pending.block(), expiry.deadline, expiry.deadline);
        now
    }

    /// The time that `condition` is judged at. The clock is user code, so it is read before locking.
    #[inline(always)]
    pub(super) fn time_for(&self, condition: Condition<'_>) -> u64 {
        let needs_it = matches!(condition, Condition::Absent | Condition::Is(_))
            && self.washer.has_deadlines.load(Ordering::Relaxed);
        if needs_it { self.washer.time.now() } else { 0 }
    }

    /// The caller has locked the key, whose entry is `old`, and goes ahead if this returns true.
    #[inline(always)]
    pub(super) fn allows(
        &self,
        condition: Condition<'_>,
        old: Option<&Found<'_>>,
        now: u64,
    ) -> bool {
        let servable =
            || old.map(Found::entry).filter(|&old| self.generations.lapse(old, |_| now).is_none());
        match condition {
            Condition::Always => true,
            Condition::Absent => servable().is_none(),
            Condition::Is(position) => servable().is_some_and(|old| old.position() == position),
            Condition::Undisturbed(flight) => self.flights.detach(flight),
        }
    }

    /// The usual insert, compiled apart so that it tests for no option.
    pub fn store_plainly(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.insert::<false>(key, value, Options::default(), Condition::Always).map(drop)
    }

    /// Returns whether the condition held.
    pub fn store(
        &self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<bool, Error> {
        Ok(self.insert::<false>(key, value, options, condition)?.0)
    }

    /// Also returns the new entry, if one was made.
    pub fn store_and_pin(
        &self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<(bool, Option<Found<'_>>), Error> {
        self.insert::<true>(key, value, options, condition)
    }

    #[inline(always)]
    fn insert<const PIN: bool>(
        &self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<(bool, Option<Found<'_>>), Error> {
        if self.keeps_nothing(options) {
            return Ok((self.remove_if(key, condition)?.is_some(), None));
        }
        // Hashed without the generation, so that the buckets can be fetched while that is.
        let hash_key = self.hash_key(key);
        let policy_hash = self.prepare(hash_key.key);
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
                let space =
                    self.allocate(target, (key, policy_hash), (value.len(), None), options)?;
                let pending = space.fill(key.bytes(), value);
                Ok(self.link::<PIN>(target, key, pending, options, condition))
            },
        );
        inserted.inspect_err(|_| self.refuse(key, condition))
    }

    #[cold]
    pub fn refuse(&self, key: &[u8], condition: Condition<'_>) {
        if self.count_refusal(condition) {
            self.remove(key);
        }
    }

    /// Returns whether it was of an overwrite, which the old value must not outlive.
    pub(super) fn count_refusal(&self, condition: Condition<'_>) -> bool {
        self.events.refusals.fetch_add(1, Ordering::Relaxed);
        matches!(condition, Condition::Always | Condition::Is(_))
    }

    /// Returns whether the condition held, and with `PIN` the entry either way.
    #[inline(always)]
    pub fn link<'a, const PIN: bool>(
        &'a self,
        target: Target<'_>,
        key: RawKey<'a, '_>,
        mut pending: PendingEntry<'a, BlockMeta>,
        options: Options,
        condition: Condition<'_>,
    ) -> (bool, Option<Found<'a>>) {
        let now = self.start_life(&mut pending, options, condition);
        let outcome = self.commit(
            (target, Change::of(key)),
            pending,
            #[inline(always)]
            |old| self.allows(condition, old, now),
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
    pub(super) fn commit<'a, T>(
        &'a self,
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
            generation.count_in(hold, live);
        }
        let count_out = || _ = group.map(|hold| generation.count_out(hold.uid, live));
        let outcome = change.key.write(
            #[inline(always)]
            |writer| {
                let old = writer.current();
                if !allowed(old.as_ref()) {
                    return Err(pending);
                }
                let overtaken = self.flights.detach_key(change.load_key);
                let (entry, replaced) =
                    (pending.entry(), old.as_ref().map(|old| Mark::from_bits(old.entry().mark())));
                let mark =
                    Mark::from_bits(entry.mark()).linked(replaced, self.partition.clock.now());
                if mark.to_bits() != entry.mark() {
                    entry.set_mark(mark.to_bits());
                    pending.block().meta().note(entry, Some(mark));
                }
                Ok((publish(writer, pending), old, overtaken, mark))
            },
        );
        let ((linked, published), old, overtaken, mark) = outcome.inspect_err(|pending| {
            count_out();
            self.washer.mark_dead(pending.block(), pending.entry());
        })?;
        match linked {
            Ok(()) => {
                if group.is_none() {
                    generation.count(live);
                }
                self.cache_meta.sampler.see(
                    self.washer.policy_hash(change.key),
                    mark,
                    old.is_none(),
                );
                self.counts.add(INSERTS, 1);
            }
            // The key had no entry, so this is as if it had been washed at once.
            Err(TableFull) => {
                count_out();
                self.events.refusals.fetch_add(1, Ordering::Relaxed);
            }
        }
        self.after_write(generation, (old, change.old_object), overtaken, Cause::Replaced);
        Ok(published)
    }

    /// Returns the key's entry, if that was still servable.
    pub fn remove(&self, key: &[u8]) -> Option<Found<'_>> {
        self.remove_if(key, Condition::Always).ok()??
    }

    /// Like [`Self::remove`], or `None` if the condition did not hold.
    pub fn remove_if(
        &self,
        key: &[u8],
        condition: Condition<'_>,
    ) -> Result<Option<Option<Found<'_>>>, Error> {
        let now = self.time_for(condition);
        self.with_generation(|generation| {
            let change = Change::of(self.key(generation, key));
            let allowed = |old: Option<&Found<'_>>| self.allows(condition, old, now);
            Ok(self.erase((generation, change), allowed, |writer| _ = writer.unlink()))
        })
    }

    /// Has `unlink` remove the key's entry, if that is `allowed`. Both run under the key's lock.
    #[inline]
    pub(super) fn erase<'a>(
        &'a self,
        (generation, change): (&Generation, Change<'a, '_, '_>),
        allowed: impl FnOnce(Option<&Found<'a>>) -> bool,
        unlink: impl FnOnce(Writer<'_, 'a, '_, BlockMeta>),
    ) -> Option<Option<Found<'a>>> {
        let (old, overtaken) = change.key.write(|writer| {
            let old = Some(writer.current()).filter(|old| allowed(old.as_ref()))?;
            let overtaken = self.flights.detach_key(change.load_key);
            unlink(writer);
            Some((old, overtaken))
        })?;
        Some(self.after_write(generation, (old, change.old_object), overtaken, Cause::Removed))
    }

    /// The part of a write that runs without its lock. Returns `old` if it was still servable.
    #[inline(always)]
    fn after_write<'a>(
        &self,
        generation: &Generation,
        (old, object): (Option<Found<'a>>, Option<&Borrowed>),
        overtaken: Option<Arc<Flight>>,
        cause: Cause,
    ) -> Option<Found<'a>> {
        let was_dropped = old.as_ref().is_some_and(|old| !self.count_unlinked(generation, old));
        if let Some(flight) = overtaken {
            flight.abandon();
        }
        let old = old?;
        // A reservation can be published into a generation that has been cleared since it was made.
        let lapse = if was_dropped || generation.has_dropped(None) {
            Some(Cause::Dropped)
        } else if old.entry().expire(|_| self.washer.time.now()) {
            self.events.expiries.fetch_add(1, Ordering::Relaxed);
            Some(Cause::Expired)
        } else {
            None
        };
        self.cache_meta.notify(&old, object, lapse.unwrap_or(cause));
        lapse.is_none().then_some(old)
    }

    /// Counts an entry that a writer has unlinked. Returns false if its group had been dropped, and
    /// so its bytes have been written off already.
    #[inline]
    fn count_unlinked(&self, generation: &Generation, old: &Found<'_>) -> bool {
        let entry = old.entry();
        match entry.group() {
            Some(group)
                if !generation.count_out(UniqueId(group), Live::entry(entry.charged_size())) =>
            {
                old.block().meta().add_dead(0, entry.weight());
                return false;
            }
            Some(_) => {}
            None => generation.count(Live::entry(entry.charged_size()).negated()),
        }
        self.washer.mark_dead(old.block(), entry);
        true
    }

    /// Like `find`, but under the key's lock, and so ordered with every write to it.
    pub fn find_in_order(&self, generation: &Generation, key: &[u8]) -> Option<Found<'_>> {
        let found = self.key(generation, key).write(|writer| writer.current())?;
        self.is_servable(found.entry(), generation.uid()).then_some(found)
    }
}
