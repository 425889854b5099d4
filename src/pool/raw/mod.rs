//! A cache without types. Byte caches and object caches are thin layers over this.

mod crowd;
mod object;
mod read;
mod write;

use std::sync::Arc;

use arc_swap::ArcSwapOption;

pub use object::Newcomer;
pub use read::is_known_to_have_expired;
pub use write::Condition;

use self::crowd::Crowds;
use super::flight::Flights;
use crate::Error;
use crate::arena::{Held, Label, Pinned};
use crate::index::{Hashed, Index, Key};
use crate::policy::{Hint, Lifetime};
use crate::shelf::{BlockNotes, Hold, Row, Scope, Scopes, Shelf, Source, Stamp};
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
    /// How often it has been cleared without a new scope.
    clears: AtomicU64,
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
    pub events: Box<Events>,
    /// `None` in a cache of bytes.
    crowds: Option<Box<Crowds>>,
    /// Its lock is held while the scope is being changed.
    removed: Mutex<bool>,
    /// Tells it from other caches that have had its name.
    #[cfg(feature = "metrics")]
    pub serial: u64,
}

/// Counts of what is too rare to need a page for each thread, away from what lookups read.
#[derive(Default)]
#[repr(align(64))]
pub struct Events {
    pub refusals: std::sync::atomic::AtomicU64,
    pub loads: std::sync::atomic::AtomicU64,
    pub failed_loads: std::sync::atomic::AtomicU64,
    pub waits: std::sync::atomic::AtomicU64,
    /// The expired entries that were replaced or removed. The source counts those that were washed.
    pub expiries: std::sync::atomic::AtomicU64,
}

/// What an insert says besides key and value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub group: Option<u64>,
    pub hint: Hint,
    /// In place of the cache's, in nanoseconds.
    pub time_to_live: Option<u64>,
}

/// Where a new entry belongs.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub scope: &'a Arc<Scope>,
    pub group: Option<&'a Hold>,
}

/// A key that is ready to be looked up, in the scope that was current when it was hashed.
#[derive(Clone, Copy)]
pub struct Probe<'a, 'k> {
    pub key: RawKey<'a, 'k>,
    stamp: Stamp,
}

/// A [`Probe`] that does not borrow its key.
#[derive(Clone, Copy)]
pub struct Digest<'a> {
    pub hashed: Hashed<'a, BlockNotes>,
    stamp: Stamp,
}

impl RawCache {
    pub fn new(
        washer: &Arc<Washer>,
        flights: &Arc<Flights>,
        shelf: Arc<Shelf>,
        source: Source,
        (align, has_objects): (usize, bool),
    ) -> Result<Self, Error> {
        washer.has_deadlines.fetch_or(source.lifetime != Lifetime::ENDLESS, Ordering::Relaxed);
        Ok(Self {
            stamp: AtomicU64::new(Stamp::NONE.0),
            clears: AtomicU64::new(0),
            index: Arc::clone(&washer.index),
            scopes: Arc::clone(&washer.scopes),
            washer: Arc::clone(washer),
            counts: washer.scopes.counters.row().map_err(Error::mapping)?,
            scope: ArcSwapOption::empty(),
            source: Arc::new(source),
            shelf,
            flights: Arc::clone(flights),
            extra_align: Label::extra_align_for(align),
            events: Box::default(),
            crowds: has_objects.then(|| Box::new(Crowds::new(washer.is_repeatable()))),
            removed: Mutex::new(false),
            #[cfg(feature = "metrics")]
            serial: super::export::next_serial(),
        })
    }

    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        Stamp(self.stamp.load(Ordering::Relaxed))
    }

    /// Changes with each tick of the policy's clock, and when the cache is cleared or removed.
    #[inline]
    pub fn era(&self) -> (u64, u32) {
        // Acquire pairs with `clear`: whoever sees the new era finds no entry of the old one.
        let clears = self.clears.load(Ordering::Acquire);
        (self.stamp().0.wrapping_add(clears), self.shelf.dials.now().to_bits())
    }

    pub fn drop_group(&self, name: u64) {
        let group = self.scope.load().as_ref().and_then(|scope| scope.drop_group(Some(name)));
        if let Some(group) = group {
            self.washer.write_off(&self.shelf, group);
        }
    }

    /// Drops all entries. As a rule the next write opens a new scope, in which no old key is found. But
    /// a listener has to hear of an entry before its key is written again, so its cache keeps the scope,
    /// and has every entry in a group.
    pub fn clear(&self) {
        if self.source.listener.is_none() {
            self.end_scope(lock(&self.removed));
        } else if let Some(scope) = self.scope.load_full() {
            scope.drop_all_groups();
            // Release pairs with `era`.
            self.clears.fetch_add(1, Ordering::Release);
            self.washer.write_off(&self.shelf, scope.stamp());
        }
    }

    pub fn is_removed(&self) -> bool {
        *lock(&self.removed)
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
        let for_age = self.source.expiries.load(Ordering::Relaxed);
        super::stats::Usage {
            bytes: live.bytes as usize,
            entries: live.entries as usize,
            hits,
            misses,
            inserts,
            refusals: self.events.refusals.load(Ordering::Relaxed),
            loads: self.events.loads.load(Ordering::Relaxed),
            failed_loads: self.events.failed_loads.load(Ordering::Relaxed),
            waits: self.events.waits.load(Ordering::Relaxed),
            evictions: self.source.evictions.load(Ordering::Relaxed),
            expiries: self.events.expiries.load(Ordering::Relaxed).wrapping_add(for_age),
            rescued_bytes: self.source.rescued_bytes.load(Ordering::Relaxed),
            listener_panics: self.source.listener_panics.load(Ordering::Relaxed),
            pinned_bytes: 0,
        }
    }
}
