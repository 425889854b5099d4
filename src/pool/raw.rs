//! A cache of bytes. The typed API is a thin layer over this.

use std::cell::Cell;
use std::sync::Arc;

use arc_swap::ArcSwapOption;

use super::flight::{Flight, Flights};
use crate::Error;
use crate::arena::{
    Draft, Entry, Held, Label, Layout, MAX_ENTRY_SIZE, Pinned, Space, thread_number,
};
use crate::index::{Glance, Index, Key, TableFull};
use crate::policy::{Hint, Mark, REPORTED_HIT_BYTES, Traffic};
use crate::shelf::{
    Arrival, BlockNotes, Cause, Group, Hold, Live, Row, Scope, Scopes, Shelf, Source, Stamp,
};
use crate::sync::{AtomicU64, Mutex, MutexGuard, Ordering, lock};
use crate::washer::Washer;

pub type Found<'a> = Pinned<'a, BlockNotes>;
pub type Value<'a> = Held<'a, BlockNotes, [u8]>;
pub type RawKey<'a, 'k> = Key<'a, 'k, BlockNotes>;

/// Columns of [`RawCache::counts`].
const HITS: usize = 0;
const MISSES: usize = 1;
const INSERTS: usize = 2;
/// The hits that have been added to the policy's clock.
const REPORTED_HITS: usize = 3;

pub struct RawCache {
    /// That of `scope`, for readers, who then need not touch the scope itself.
    stamp: AtomicU64,
    /// These two are the washer's, one load nearer.
    pub index: Arc<Index<BlockNotes>>,
    scopes: Arc<Scopes>,
    pub washer: Arc<Washer>,
    counts: Row,
    /// `None` until the first write, and again after each clearing.
    scope: ArcSwapOption<Scope>,
    pub source: Arc<Source>,
    pub shelf: Arc<Shelf>,
    pub flights: Arc<Flights>,
    extra_align: u8,
    refusals: AtomicU64,
    /// Its lock is held while the scope is being changed.
    removed: Mutex<bool>,
    /// Tells it from other caches that have had its name.
    #[cfg(feature = "metrics")]
    pub serial: u64,
}

/// What an insert says besides key and value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub group: Option<u64>,
    pub hint: Hint,
}

/// Where a new entry belongs.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub scope: &'a Arc<Scope>,
    pub group: Option<&'a Hold>,
}

/// When a draft may be linked.
#[derive(Clone, Copy)]
pub enum Condition<'f> {
    Always,
    Absent,
    /// Nothing has been inserted or removed for the key since this load began.
    Undisturbed(&'f Arc<Flight>),
}

/// A key that is ready to be looked up, in the scope that was current when it was hashed.
#[derive(Clone, Copy)]
pub struct Probe<'a, 'k> {
    pub key: RawKey<'a, 'k>,
    stamp: Stamp,
}

impl RawCache {
    pub fn new(
        washer: &Arc<Washer>,
        flights: &Arc<Flights>,
        shelf: Arc<Shelf>,
        source: Source,
        align: usize,
    ) -> Result<Self, Error> {
        washer.has_deadlines.fetch_or(source.time_to_live.is_some(), Ordering::Relaxed);
        Ok(Self {
            stamp: AtomicU64::new(Stamp::NONE.0),
            index: Arc::clone(&washer.index),
            scopes: Arc::clone(&washer.scopes),
            washer: Arc::clone(washer),
            counts: washer.scopes.counters.row().map_err(Error::mapping)?,
            scope: ArcSwapOption::empty(),
            source: Arc::new(source),
            shelf,
            flights: Arc::clone(flights),
            extra_align: Label::extra_align_for(align),
            refusals: AtomicU64::new(0),
            removed: Mutex::new(false),
            #[cfg(feature = "metrics")]
            serial: super::export::next_serial(),
        })
    }

    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.stamp.load(Ordering::Relaxed))
    }

    #[inline(always)]
    pub fn probe<'k>(&self, key: &'k [u8]) -> Probe<'_, 'k> {
        // Acquire pairs with `open_scope`: the entries of the id's last owner are unlinked by then.
        let stamp = Stamp(self.stamp.load(Ordering::Acquire));
        Probe { key: self.index.key(stamp.id(), key), stamp }
    }

    /// A lookup that counts as a hit or a miss.
    #[inline(always)]
    pub fn get<'a>(&'a self, probe: Probe<'a, '_>, hint: Hint) -> Option<Value<'a>> {
        match probe.key.glance(
            #[inline(always)]
            |group| self.scopes.groups.is_plainly_alive(Stamp(group)),
        ) {
            Glance::Found(found, mark, thread) if self.stamp() == probe.stamp => {
                if Mark::from_bits(mark).is_current(self.shelf.dials.now())
                    && self.counts.try_increment(thread, HITS, Mark::SAMPLED_HITS)
                {
                    return Some(found.into_value());
                }
                return Some(self.count_rare_hit(found, hint));
            }
            Glance::Likely(found) => {
                return self.examine(found, probe.key.bytes(), probe.stamp, hint);
            }
            Glance::Absent(thread) if self.stamp() == probe.stamp => {
                self.counts.add_on(thread, MISSES, [1]);
                return None;
            }
            _ => std::hint::cold_path(),
        }
        self.search(probe.key.bytes(), hint)
    }

    /// A lookup that is a hit only if `accept` takes the value.
    #[inline]
    pub fn get_if(
        &self,
        key: &[u8],
        hint: Hint,
        accept: impl FnOnce(&[u8]) -> bool,
    ) -> Option<Value<'_>> {
        let probe = self.probe(key);
        let Some(found) = self.find_probed(probe).filter(|it| accept(it.entry().contents().value))
        else {
            self.counts.add(MISSES, 1);
            return None;
        };
        Some(self.count_hit(found, hint))
    }

    /// Finishes the lookup of an entry that has a deadline, or is unusual in another way.
    #[inline(never)]
    fn examine<'a>(
        &'a self,
        found: Found<'a>,
        key: &[u8],
        stamp: Stamp,
        hint: Hint,
    ) -> Option<Value<'a>> {
        match found.if_key_is(stamp.id(), key).filter(|it| self.is_servable(it.entry(), stamp)) {
            Some(found) => Some(self.count_hit(found, hint)),
            None => self.search(key, hint),
        }
    }

    #[inline(never)]
    fn search(&self, key: &[u8], hint: Hint) -> Option<Value<'_>> {
        if thread_number().is_none() {
            self.source.study.prepare_thread();
        }
        self.get_if(key, hint, |_| true)
    }

    #[cold]
    fn count_rare_hit<'a>(&self, found: Found<'a>, hint: Hint) -> Value<'a> {
        self.count_hit(found, hint)
    }

    #[inline(always)]
    fn count_hit<'a>(&self, found: Found<'a>, hint: Hint) -> Value<'a> {
        let is_sampled = self.counts.add(HITS, 1).is_multiple_of(Mark::SAMPLED_HITS);
        let (entry, now) = (found.entry(), self.shelf.dials.now());
        let old = Mark::from_bits(entry.mark());
        if (is_sampled || !old.is_current(now)) && hint != Hint::Scan && old.after_hit(now) != old {
            self.mark_as_used(&found, entry, old.after_hit(now));
        }
        found.into_value()
    }

    #[inline(always)]
    fn mark_as_used(&self, found: &Found<'_>, entry: Entry<'_>, mark: Mark) {
        entry.set_mark(mark.to_bits());
        if mark.is_probed() {
            found.block().notes().note(entry, Some(mark));
        }
        self.source.study.see(self.washer.policy_hash_of(entry), mark, true);
        let least = REPORTED_HIT_BYTES >> entry.size().ilog2();
        if let Some(hits) = self.counts.catch_up(REPORTED_HITS, HITS, least) {
            self.shelf.dials.pass(Traffic::Hit, (hits as usize).saturating_mul(entry.size()));
        }
    }

    /// A lookup that leaves no trace.
    #[inline]
    pub fn find(&self, key: &[u8]) -> Option<Found<'_>> {
        self.find_probed(self.probe(key))
    }

    #[inline(always)]
    fn find_probed<'a>(&'a self, probe: Probe<'a, '_>) -> Option<Found<'a>> {
        let mut found = probe.key.get()?;
        while !self.is_servable(found.entry(), probe.stamp) {
            // Its group may only have ended because an overwrite has just taken its last entry.
            let is_newer = |next: &Found<'_>| next.entry().position() != found.entry().position();
            found = probe.key.get().filter(|next| is_newer(next) && self.stamp() == probe.stamp)?;
        }
        Some(found)
    }

    /// For a pinned entry that was found under `stamp`'s id.
    #[inline(always)]
    fn is_servable(&self, entry: Entry<'_>, stamp: Stamp) -> bool {
        // If the cache has been cleared meanwhile, the id may be another tenant's by now.
        self.stamp() == stamp && (entry.is_plain() || self.is_current(entry))
    }

    #[inline]
    fn is_current(&self, entry: Entry<'_>) -> bool {
        let is_far = |deadline| self.washer.latest_now().is_some_and(|now| now < deadline);
        self.lapse(entry, || if entry.deadline().is_some_and(is_far) { 0 } else { self.now() })
            .is_none()
    }

    /// Why a linked entry may not be served, if there is a reason.
    #[inline]
    fn lapse(&self, entry: Entry<'_>, now: impl FnOnce() -> u64) -> Option<Cause> {
        self.scopes.lapse(entry, now)
    }

    /// Calls the user's clock, so not under a lock. Only entries that expire need it.
    #[inline]
    fn now(&self) -> u64 {
        self.source.time_to_live.map_or(0, |_| self.washer.now())
    }

    /// Runs `write` with the scope and the group that a new entry would go to.
    #[inline(always)]
    pub fn with_scope<T>(
        &self,
        group: Option<u64>,
        write: impl FnOnce(&Arc<Scope>, Option<Group<&Scope>>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let current = self.scope.load();
        let opened;
        let scope = match &*current {
            Some(scope) => scope,
            None => {
                opened = self.open_scope()?;
                &opened
            }
        };
        write(scope, group.map(|name| scope.group(name)).transpose()?)
    }

    #[inline(always)]
    pub fn key<'k>(&self, scope: &Scope, key: &'k [u8]) -> RawKey<'_, 'k> {
        self.index.key(scope.id(), key)
    }

    #[inline(never)]
    pub fn prepare_in<'k>(&self, scope: &Scope, key: &'k [u8]) -> (RawKey<'_, 'k>, u64) {
        let key = self.key(scope, key);
        (key, self.prepare(key))
    }

    /// Starts loading what an insert of `key` will touch, and returns its hash for the policy.
    #[inline(always)]
    fn prepare(&self, key: RawKey<'_, '_>) -> u64 {
        thread_local!(static LAST_WRITTEN: Cell<usize> = const { Cell::new(0) });
        let policy_hash = self.washer.policy_hash(key);
        key.prefetch_to_write();
        self.shelf.prefetch_ghost(policy_hash);
        let this = std::ptr::from_ref(self).addr();
        if LAST_WRITTEN.replace(this) != this {
            self.prefetch_records();
        }
        policy_hash
    }

    #[inline(never)]
    fn prefetch_records(&self) {
        self.shelf.prefetch_lane();
        self.counts.prefetch();
    }

    /// Finds room for an entry, washing if need be.
    #[inline(always)]
    pub fn allocate(
        &self,
        Target { scope, group }: Target<'_>,
        (key, policy_hash): (RawKey<'_, '_>, u64),
        value_len: usize,
        hint: Hint,
    ) -> Result<Space<'_, BlockNotes>, Error> {
        scope.prefetch_count();
        let label = Label {
            scope: scope.id(),
            group: group.map(|group| group.stamp.0),
            deadline: self.source.time_to_live.map(|life| self.now().saturating_add(life)),
            extra_align: self.extra_align,
        };
        let key_len = key.bytes().len();
        let layout = Layout::new(label, key_len, value_len).ok_or_else(|| Error::TooLarge {
            size: key_len.saturating_add(value_len),
            limit: MAX_ENTRY_SIZE,
        })?;
        let ghost = if hint == Hint::Normal { self.shelf.take_ghost(policy_hash) } else { None };
        let mark = Mark::stored(hint, ghost, self.shelf.dials.now());
        self.washer
            .admit(&self.shelf, Arrival { scope, group, layout: &layout, mark, is_rescue: false })
    }

    /// The usual insert, compiled apart so that it tests for no option.
    pub fn store_plainly(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.insert::<false>(key, value, Options::default(), Condition::Always).map(drop)
    }

    /// Returns whether the entry was linked.
    pub fn store(
        &self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<bool, Error> {
        Ok(self.insert::<false>(key, value, options, condition)?.0)
    }

    pub fn store_and_pin(
        &self,
        key: &[u8],
        value: &[u8],
        options: Options,
    ) -> Result<Option<Found<'_>>, Error> {
        Ok(self.insert::<true>(key, value, options, Condition::Always)?.1)
    }

    #[inline(always)]
    fn insert<const PIN: bool>(
        &self,
        key: &[u8],
        value: &[u8],
        options: Options,
        condition: Condition<'_>,
    ) -> Result<(bool, Option<Found<'_>>), Error> {
        // Hashed without the scope, so that the buckets can be fetched while that is.
        let probe = self.probe(key);
        let policy_hash = self.prepare(probe.key);
        let inserted = self.with_scope(
            options.group,
            #[inline(always)]
            |scope, group| {
                let target = Target { scope, group: group.as_ref().map(|it| &it.hold) };
                let (key, policy_hash) = if scope.stamp() == probe.stamp {
                    (probe.key, policy_hash)
                } else {
                    self.prepare_in(scope, key)
                };
                let space = self.allocate(target, (key, policy_hash), value.len(), options.hint)?;
                let draft = space.fill(key.bytes(), value);
                Ok(self.link::<PIN>(target, key, draft, condition))
            },
        );
        inserted.inspect_err(|_| self.refuse(key, condition))
    }

    /// Counts a refusal. If it was of an overwrite, the old value must not outlive it.
    #[cold]
    pub fn refuse(&self, key: &[u8], condition: Condition<'_>) {
        self.refusals.fetch_add(1, Ordering::Relaxed);
        if matches!(condition, Condition::Always) {
            self.remove(key);
        }
    }

    /// Returns whether the entry was linked, and with `PIN` the entry either way.
    #[inline(always)]
    pub fn link<'a, const PIN: bool>(
        &'a self,
        Target { scope, group }: Target<'_>,
        key: RawKey<'a, '_>,
        draft: Draft<'a, BlockNotes>,
        condition: Condition<'_>,
    ) -> (bool, Option<Found<'a>>) {
        let size = draft.entry().size();
        let now = if matches!(condition, Condition::Absent) { self.now() } else { 0 };
        if let Some(hold) = group {
            scope.count_in(hold, Live::entry(size));
        }
        let count_out = || _ = group.map(|hold| scope.count_out(hold.stamp, Live::entry(size)));
        let outcome = key.write(
            #[inline(always)]
            |writer| {
                let old = writer.current();
                let allowed = match condition {
                    Condition::Always => true,
                    Condition::Absent => {
                        old.as_ref().is_none_or(|old| self.lapse(old.entry(), || now).is_some())
                    }
                    Condition::Undisturbed(flight) => self.flights.detach(flight),
                };
                if !allowed {
                    return Err(draft);
                }
                let overtaken = self.flights.detach_key(key);
                let (entry, replaced) =
                    (draft.entry(), old.as_ref().map(|old| Mark::from_bits(old.entry().mark())));
                let mark = Mark::from_bits(entry.mark()).linked(replaced, self.shelf.dials.now());
                if mark.to_bits() != entry.mark() {
                    entry.set_mark(mark.to_bits());
                    draft.block().notes().note(entry, Some(mark));
                }
                let (linked, pinned) = if PIN {
                    let (linked, pinned) = writer.link_and_pin(draft);
                    (linked, Some(pinned))
                } else {
                    (writer.link(draft), None)
                };
                Ok((linked, pinned, old, overtaken, mark))
            },
        );
        match outcome {
            Ok((linked, pinned, old, overtaken, mark)) => {
                match linked {
                    Ok(()) => {
                        if group.is_none() {
                            scope.count(Live::entry(size));
                        }
                        self.source.study.see(self.washer.policy_hash(key), mark, old.is_none());
                        self.counts.add(INSERTS, 1);
                    }
                    // The key had no entry, so this is as if it had been washed at once.
                    Err(TableFull) => {
                        count_out();
                        self.refusals.fetch_add(1, Ordering::Relaxed);
                    }
                }
                self.after_write(scope, old, overtaken, Cause::Replaced);
                (linked.is_ok(), pinned)
            }
            Err(draft) => {
                count_out();
                self.washer.mark_dead(draft.block(), draft.entry());
                (false, PIN.then(|| draft.into_pinned()))
            }
        }
    }

    /// Returns the key's entry, if that was still servable.
    pub fn remove(&self, key: &[u8]) -> Option<Found<'_>> {
        let removed = self.with_scope(None, |scope, _| {
            let key = self.key(scope, key);
            let (old, overtaken) = key.write(|writer| {
                let outcome = (writer.current(), self.flights.detach_key(key));
                writer.unlink();
                outcome
            });
            Ok(self.after_write(scope, old, overtaken, Cause::Removed))
        });
        removed.ok()?
    }

    /// The part of a write that runs without its lock. Returns `old` if it was still servable.
    #[inline(always)]
    fn after_write<'a>(
        &self,
        scope: &Scope,
        old: Option<Found<'a>>,
        overtaken: Option<Arc<Flight>>,
        cause: Cause,
    ) -> Option<Found<'a>> {
        let was_dropped = old.as_ref().is_some_and(|old| !self.count_unlinked(scope, old));
        if let Some(flight) = overtaken {
            flight.abandon();
        }
        let old = old?;
        // A reservation can be published into a scope that has been cleared since it was made.
        let lapse = if was_dropped || scope.has_dropped(None) {
            Some(Cause::Dropped)
        } else {
            old.entry()
                .deadline()
                .filter(|&deadline| deadline <= self.now())
                .map(|_| Cause::Expired)
        };
        self.source.notify(&old, lapse.unwrap_or(cause));
        lapse.is_none().then_some(old)
    }

    /// Counts an entry that a writer has unlinked. Returns false if its group had been dropped, and
    /// so its bytes have been written off already.
    #[inline]
    fn count_unlinked(&self, scope: &Scope, old: &Found<'_>) -> bool {
        let entry = old.entry();
        match entry.group() {
            Some(group) if !scope.count_out(Stamp(group), Live::entry(entry.size())) => {
                return false;
            }
            Some(_) => {}
            None => scope.count(Live::entry(entry.size()).negated()),
        }
        self.washer.mark_dead(old.block(), entry);
        true
    }

    /// Like `find`, but under the key's lock, and so ordered with every write to it.
    pub fn find_in_order(&self, scope: &Scope, key: &[u8]) -> Option<Found<'_>> {
        let found = self.key(scope, key).write(|writer| writer.current())?;
        self.is_servable(found.entry(), scope.stamp()).then_some(found)
    }

    pub fn drop_group(&self, name: u64) {
        let group = self.scope.load().as_ref().and_then(|scope| scope.drop_group(name));
        if let Some(group) = group {
            self.washer.write_off(&self.shelf, group);
        }
    }

    /// Drops all entries. The next write opens a new scope.
    pub fn clear(&self) {
        self.end_scope(lock(&self.removed));
    }

    /// Drops all entries and refuses new ones.
    pub fn close(&self) {
        let mut removed = lock(&self.removed);
        *removed = true;
        self.end_scope(removed);
    }

    fn end_scope(&self, turning: MutexGuard<'_, bool>) {
        self.stamp.store(Stamp::NONE.0, Ordering::Relaxed);
        let Some(old) = self.scope.swap(None) else { return };
        old.mark_dropped();
        drop(turning);
        self.washer.write_off(&self.shelf, old.stamp());
    }

    #[cold]
    fn open_scope(&self) -> Result<Arc<Scope>, Error> {
        let removed = lock(&self.removed);
        if *removed {
            return Err(Error::Removed);
        }
        if let Some(scope) = self.scope.load_full() {
            return Ok(scope);
        }
        let scope = self.scopes.open(&self.source)?;
        // Release pairs with `probe`.
        self.stamp.store(scope.stamp().0, Ordering::Release);
        self.scope.store(Some(Arc::clone(&scope)));
        Ok(scope)
    }

    pub fn usage(&self) -> super::stats::Usage {
        let [hits, misses, inserts, _] = self.counts.sums();
        let live = self.scope.load().as_ref().map(|scope| scope.live()).unwrap_or_default();
        super::stats::Usage {
            bytes: live.bytes as usize,
            entries: live.entries as usize,
            hits,
            misses,
            inserts,
            refusals: self.refusals.load(Ordering::Relaxed),
            evictions: self.source.evictions.load(Ordering::Relaxed),
            rescued_bytes: self.source.rescued_bytes.load(Ordering::Relaxed),
            listener_panics: self.source.listener_panics.load(Ordering::Relaxed),
            pinned_bytes: 0,
        }
    }
}
