//! A cache of bytes. The typed API is a thin layer over this.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::flight::{Flight, Flights};
use crate::Error;
use crate::arena::{Draft, Entry, Held, Label, Layout, MAX_ENTRY_SIZE, Pinned, Space};
use crate::clock::nanos;
use crate::index::{Glance, Index, Key, TableFull, Touch};
use crate::policy::{Heat, Hint};
use crate::sync::{AtomicU64, Mutex, MutexGuard, Ordering, lock};
use crate::washer::{BlockNotes, Cause, Live, Row, Scope, Shelf, Source, Stamp, Washer};

pub type Found<'a> = Pinned<'a, BlockNotes>;
pub type Value<'a> = Held<'a, BlockNotes, [u8]>;
pub type RawKey<'a, 'k> = Key<'a, 'k, BlockNotes>;

/// Columns of [`RawCache::counts`].
const HITS: usize = 0;
const MISSES: usize = 1;
const INSERTS: usize = 2;

pub struct RawCache {
    /// That of `scope`, for readers, who then need not touch the scope itself.
    stamp: AtomicU64,
    /// The washer's, one load nearer.
    pub index: Arc<Index<BlockNotes>>,
    pub washer: Arc<Washer>,
    counts: Row,
    /// `None` until the first write, and again after each clearing.
    scope: ArcSwapOption<Scope>,
    pub source: Arc<Source>,
    pub shelf: Arc<Shelf>,
    pub flights: Arc<Flights>,
    time_to_live: Option<Duration>,
    extra_align: u8,
    refusals: AtomicU64,
    /// Its lock is held while the scope is being changed.
    removed: Mutex<bool>,
}

/// What an insert says besides key and value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub group: Option<u64>,
    pub hint: Hint,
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
        time_to_live: Option<Duration>,
        align: usize,
    ) -> Result<Self, Error> {
        washer.has_deadlines.fetch_or(time_to_live.is_some(), Ordering::Relaxed);
        Ok(Self {
            stamp: AtomicU64::new(Stamp::NONE.0),
            index: Arc::clone(&washer.index),
            washer: Arc::clone(washer),
            counts: washer.scopes.counters.row().map_err(Error::mapping)?,
            scope: ArcSwapOption::empty(),
            source: Arc::new(source),
            shelf,
            flights: Arc::clone(flights),
            time_to_live,
            extra_align: Label::extra_align_for(align),
            refusals: AtomicU64::new(0),
            removed: Mutex::new(false),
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
        match probe.key.glance(Heat::SATURATED.to_bits()) {
            Glance::Found(value, thread) if self.stamp() == probe.stamp => {
                self.counts.add_on(thread, HITS, [1]);
                return Some(value);
            }
            Glance::Absent(thread) if self.stamp() == probe.stamp => {
                self.counts.add_on(thread, MISSES, [1]);
                return None;
            }
            _ => std::hint::cold_path(),
        }
        self.search(probe.key.bytes(), hint)
    }

    /// A lookup that is a hit only if `accept` makes something of the value.
    #[inline]
    pub fn get_if<'a, T>(
        &'a self,
        key: &[u8],
        hint: Hint,
        accept: impl FnOnce(Value<'a>) -> Option<T>,
    ) -> Option<T> {
        let (probe, heat) = (self.probe(key), Cell::new(0));
        let note_heat = |touch: Touch<'_, '_, BlockNotes>| heat.set(touch.heat());
        let found = probe.key.get(note_heat);
        let found = found.filter(|found| self.is_servable(found.entry(), probe.stamp));
        let accepted = found.and_then(|found| accept(found.into_value()));
        self.counts.add(if accepted.is_some() { HITS } else { MISSES }, 1);
        // `accept` is user code, and could not run while the slot was at hand.
        if accepted.is_some() && hint != Hint::Scan && !Heat::from_bits(heat.get()).is_saturated() {
            self.find(key, true);
        }
        accepted
    }

    #[inline(never)]
    fn search(&self, key: &[u8], hint: Hint) -> Option<Value<'_>> {
        let found = self.find(key, hint != Hint::Scan);
        self.counts.add(if found.is_some() { HITS } else { MISSES }, 1);
        found.map(Pinned::into_value)
    }

    #[inline]
    pub fn find(&self, key: &[u8], add_heat: bool) -> Option<Found<'_>> {
        let probe = self.probe(key);
        let found = probe.key.get(|touch| {
            if add_heat {
                BlockNotes::hit(touch);
            }
        })?;
        self.is_servable(found.entry(), probe.stamp).then_some(found)
    }

    /// For a pinned entry that was found under `stamp`'s id.
    #[inline(always)]
    fn is_servable(&self, entry: Entry<'_>, stamp: Stamp) -> bool {
        // If the cache has been cleared meanwhile, the id may be another tenant's by now.
        self.stamp() == stamp && (entry.is_plain() || self.is_current(entry))
    }

    #[inline(never)]
    fn is_current(&self, entry: Entry<'_>) -> bool {
        self.lapse(entry, || self.now()).is_none()
    }

    /// Why a linked entry may not be served, if there is a reason.
    #[inline]
    fn lapse(&self, entry: Entry<'_>, now: impl FnOnce() -> u64) -> Option<Cause> {
        self.washer.lapse(entry, now)
    }

    /// Calls the user's clock, so not under a lock. Only entries that expire need it.
    #[inline]
    fn now(&self) -> u64 {
        self.time_to_live.map_or(0, |_| self.washer.now())
    }

    /// Runs `write` with the scope that a new entry would go to.
    #[inline(always)]
    pub fn with_scope<T>(
        &self,
        group: Option<u64>,
        write: impl FnOnce(&Arc<Scope>) -> Result<T, Error>,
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
        let group = group.map(|name| scope.group(name)).transpose()?;
        write(group.as_ref().unwrap_or(scope))
    }

    #[inline(always)]
    pub fn key<'k>(&self, scope: &Scope, key: &'k [u8]) -> RawKey<'_, 'k> {
        self.index.key(scope.root().id(), key)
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

    /// Finds room for an entry, washing if need be, and chooses its first heat.
    #[inline(always)]
    pub fn allocate(
        &self,
        scope: &Arc<Scope>,
        (key, policy_hash): (RawKey<'_, '_>, u64),
        value_len: usize,
        hint: Hint,
    ) -> Result<(Space<'_, BlockNotes>, Heat), Error> {
        scope.prefetch_count();
        let label = Label {
            scope: scope.root().id(),
            group: scope.parent().map(|_| scope.id()),
            deadline: self.time_to_live.map(|life| self.now().saturating_add(nanos(life))),
            extra_align: self.extra_align,
        };
        let key_len = key.bytes().len();
        let layout = Layout::new(label, key_len, value_len).ok_or_else(|| Error::TooLarge {
            size: key_len.saturating_add(value_len),
            limit: MAX_ENTRY_SIZE,
        })?;
        self.washer.admit(&self.shelf, scope, &layout, policy_hash, hint)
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
            |scope| {
                let (key, policy_hash) = if scope.root().stamp() == probe.stamp {
                    (probe.key, policy_hash)
                } else {
                    self.prepare_in(scope, key)
                };
                let (space, heat) =
                    self.allocate(scope, (key, policy_hash), value.len(), options.hint)?;
                Ok(self.link::<PIN>(scope, key, space.fill(key.bytes(), value), heat, condition))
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
        scope: &Scope,
        key: RawKey<'a, '_>,
        draft: Draft<'a, BlockNotes>,
        heat: Heat,
        condition: Condition<'_>,
    ) -> (bool, Option<Found<'a>>) {
        let size = draft.entry().size();
        let now = if matches!(condition, Condition::Absent) { self.now() } else { 0 };
        let outcome = key.write(
            #[inline(always)]
            |writer| {
                let old = writer.current();
                let allowed = match condition {
                    Condition::Always => true,
                    Condition::Absent => old
                        .as_ref()
                        .is_none_or(|(old, _)| self.lapse(old.entry(), || now).is_some()),
                    Condition::Undisturbed(flight) => self.flights.detach(flight),
                };
                if !allowed {
                    return Err(draft);
                }
                let overtaken = self.flights.detach_key(key);
                let heat =
                    old.as_ref().map_or(heat, |&(_, old)| heat.replacing(Heat::from_bits(old)));
                draft.block().notes().add_warmth(heat, size);
                let (linked, pinned) = if PIN {
                    let (linked, pinned) = writer.link_and_pin(draft, heat.to_bits());
                    (linked, Some(pinned))
                } else {
                    (writer.link(draft, heat.to_bits()), None)
                };
                Ok((linked, pinned, old, overtaken))
            },
        );
        match outcome {
            Ok((linked, pinned, old, overtaken)) => {
                match linked {
                    Ok(()) => {
                        scope.count(Live::entry(size));
                        self.counts.add(INSERTS, 1);
                    }
                    // The key had no entry, so this is as if it had been washed at once.
                    Err(TableFull) => _ = self.refusals.fetch_add(1, Ordering::Relaxed),
                }
                self.after_write(scope.root(), old, overtaken, Cause::Replaced);
                (linked.is_ok(), pinned)
            }
            Err(draft) => {
                self.washer.mark_dead(draft.block(), size);
                (false, PIN.then(|| draft.into_pinned()))
            }
        }
    }

    /// Returns the key's entry, if that was still servable.
    pub fn remove(&self, key: &[u8]) -> Option<Found<'_>> {
        let removed = self.with_scope(None, |scope| {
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
        old: Option<(Found<'a>, u8)>,
        overtaken: Option<Arc<Flight>>,
        cause: Cause,
    ) -> Option<Found<'a>> {
        if let Some((old, heat)) = &old {
            self.washer.count_unlinked(scope, old, Heat::from_bits(*heat));
        }
        if let Some(flight) = overtaken {
            flight.abandon();
        }
        let (old, _) = old?;
        // A reservation can be published into a scope that has been cleared since it was made.
        let cleared = scope.is_dropped().then_some(Cause::Dropped);
        let lapse = cleared.or_else(|| self.lapse(old.entry(), || self.now()));
        self.source.notify(old.entry().contents(), lapse.unwrap_or(cause));
        lapse.is_none().then_some(old)
    }

    /// Like `find`, but under the key's lock, and so ordered with every write to it.
    pub fn find_in_order(&self, scope: &Scope, key: &[u8]) -> Option<Found<'_>> {
        let (found, _) = self.key(scope, key).write(|writer| writer.current())?;
        self.is_servable(found.entry(), scope.root().stamp()).then_some(found)
    }

    pub fn drop_group(&self, name: u64) {
        let group = self.scope.load().as_ref().and_then(|scope| scope.drop_group(name));
        if let Some(group) = group {
            self.washer.write_off(&group);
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
        self.washer.write_off(&old);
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
        let scope = self.washer.scopes.open(&self.source)?;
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
