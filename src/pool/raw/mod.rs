//! A cache without types. Byte caches and object caches are thin layers over this.

mod collision;
pub mod listening;
mod object;
mod read;
mod task;
mod write;

use std::sync::Arc;

use arc_swap::ArcSwapOption;

pub use object::NewObject;
pub use read::is_known_to_have_expired;
pub use task::{Task, is_pending, retry_as_task};
pub use write::Condition;

use self::collision::CollisionChains;
use self::object::Objects;
use self::read::Reads;
use self::write::Writes;
use super::curve::Period;
use super::flight::Flights;
use super::usage::{Counts, Uncompared, Usage};
use crate::Error;
use crate::arena::{ChargeGuard, Held, Label, Pinned};
use crate::clock::{Horizon, TimeSum};
use crate::index::{Hashed, Index, Key};
use crate::policy::{Hint, Lifetime};
use crate::store::{BlockMeta, CacheMeta, Generation, Generations, Hold, Row, UniqueId};
use crate::sync::{AtomicU64, Mutex, MutexGuard, Ordering, lock};
use crate::washer::{Owner, Washer};

pub type Found<'a> = Pinned<'a, BlockMeta>;
pub type Value<'a> = Held<'a, BlockMeta, [u8]>;
pub type RawKey<'a, 'k> = Key<'a, 'k, BlockMeta>;

/// Columns of [`RawCache::counts`].
const HITS: usize = 0;
const MISSES: usize = 1;
const INSERTS: usize = 2;
/// The hits that have been added to the policy's clock.
const REPORTED_HITS: usize = 3;

pub struct RawCache {
    /// That of `generation`, for readers, who then need not touch the generation itself.
    uid: AtomicU64,
    /// How often it has been cleared without a new generation.
    clears: AtomicU64,
    /// These two are the washer's, one load nearer.
    pub index: Arc<Index<BlockMeta>>,
    generations: Arc<Generations>,
    pub washer: Arc<Washer>,
    counts: Row,
    /// A hit on an entry that expires beyond this has nothing to do about that.
    horizon: Horizon,
    /// `None` until the first write, and again after each clearing.
    generation: ArcSwapOption<Generation>,
    pub cache_meta: Arc<CacheMeta>,
    pub owner: Owner,
    pub flights: Arc<Flights>,
    extra_align: u8,
    pub events: Box<Events>,
    /// `None` in a cache of bytes.
    chains: Option<Box<CollisionChains>>,
    /// Its lock is held while the generation is being changed.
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
    pub load_time: TimeSum,
    pub waits: std::sync::atomic::AtomicU64,
    pub period: Period,
}

/// What an insert says besides key and value.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    pub group: Option<u64>,
    pub hint: Hint,
    /// In place of the cache's, in nanoseconds.
    pub time_to_live: Option<u64>,
    /// Whether it is made in a poll, and so neither sleeps nor runs others' destructors.
    pub is_task: bool,
}

/// Where a new entry belongs.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub generation: &'a Arc<Generation>,
    pub group: Option<&'a Hold>,
}

/// A key that is ready to be looked up, in the generation that was current when it was hashed.
#[derive(Clone, Copy)]
pub struct HashedKey<'a, 'k> {
    pub key: RawKey<'a, 'k>,
    uid: UniqueId,
}

/// A [`HashedKey`] that does not borrow its key.
#[derive(Clone, Copy)]
pub struct Digest<'a> {
    pub hashed: Hashed<'a, BlockMeta>,
    uid: UniqueId,
}

impl RawCache {
    pub fn new(
        washer: &Arc<Washer>,
        flights: &Arc<Flights>,
        owner: Owner,
        cache_meta: CacheMeta,
        (align, has_objects): (usize, bool),
    ) -> Result<Self, Error> {
        washer.has_deadlines.fetch_or(cache_meta.lifetime != Lifetime::ENDLESS, Ordering::Relaxed);
        Ok(Self {
            uid: AtomicU64::new(UniqueId::NONE.0),
            clears: AtomicU64::new(0),
            index: Arc::clone(&washer.index),
            generations: Arc::clone(&washer.generations),
            washer: Arc::clone(washer),
            counts: washer.generations.counters.row().map_err(Error::mapping)?,
            horizon: washer.time.horizon(cache_meta.lifetime.margin()),
            generation: ArcSwapOption::empty(),
            cache_meta: Arc::new(cache_meta),
            owner,
            flights: Arc::clone(flights),
            extra_align: Label::extra_align_for(align),
            events: Box::default(),
            chains: has_objects.then(|| Box::new(CollisionChains::new(washer.is_repeatable()))),
            removed: Mutex::new(false),
            #[cfg(feature = "metrics")]
            serial: super::export::next_serial(),
        })
    }

    #[inline(always)]
    pub fn reads(&self) -> Reads<'_> {
        Reads(self)
    }

    #[inline(always)]
    pub fn writes(&self) -> Writes<'_> {
        Writes(self)
    }

    #[inline(always)]
    pub fn objects(&self) -> Objects<'_> {
        Objects(self)
    }

    #[inline(always)]
    pub fn uid(&self) -> UniqueId {
        UniqueId(self.uid.load(Ordering::Relaxed))
    }

    /// Changes with each tick of the policy's clock, and when the cache is cleared or removed.
    #[inline]
    pub fn era(&self) -> (u64, u32) {
        // Acquire pairs with `clear_memory`: whoever sees the new era finds no entry of the old one.
        let clears = self.clears.load(Ordering::Acquire);
        (self.uid().0.wrapping_add(clears), self.owner.partition.clock.now().to_bits())
    }

    pub fn drop_group(&self, name: u64) {
        self.drop_entries(Some(name), &|| {
            if let Some(generation) = self.generation.load_full()
                && let Some(group) = generation.groups().drop_group(Some(name))
            {
                self.owner.discard(&generation, Some(group));
            }
        });
    }

    pub fn clear(&self) {
        self.drop_entries(None, &|| self.clear_memory());
    }

    fn drop_entries(&self, group: Option<u64>, in_memory: &dyn Fn()) {
        match self.cache_meta.lower() {
            Some(lower) => lower.drop_entries(group, in_memory),
            None => in_memory(),
        }
    }

    /// Drops all entries. As a rule the next write opens a new generation, in which no old key is found. But
    /// a listener has to hear of an entry before its key is written again, so its cache keeps the generation,
    /// and has every entry in a group.
    fn clear_memory(&self) {
        if self.cache_meta.listener.is_none() {
            self.end_generation(lock(&self.removed));
        } else if let Some(generation) = self.generation.load_full() {
            generation.groups().drop_all_groups();
            // Release pairs with `era`.
            self.clears.fetch_add(1, Ordering::Release);
            self.owner.discard(&generation, None);
        }
    }

    pub fn is_removed(&self) -> bool {
        *lock(&self.removed)
    }

    /// Drops all entries and refuses new ones.
    pub fn close(&self) {
        let mut removed = lock(&self.removed);
        *removed = true;
        self.end_generation(removed);
    }

    fn end_generation(&self, turning: MutexGuard<'_, bool>) {
        self.uid.store(UniqueId::NONE.0, Ordering::Relaxed);
        let Some(old) = self.generation.swap(None) else { return };
        old.mark_dropped();
        drop(turning);
        self.owner.discard(&old, None);
    }

    #[cold]
    fn open_generation(&self) -> Result<Arc<Generation>, Error> {
        let removed = lock(&self.removed);
        if *removed {
            return Err(Error::Removed);
        }
        if let Some(generation) = self.generation.load_full() {
            return Ok(generation);
        }
        let generation = self.generations.open(&self.cache_meta)?;
        self.cache_meta
            .lower()
            .inspect(|it| it.note_generation(&generation, &self.owner.partition));
        // Release pairs with `hash_key`.
        self.uid.store(generation.uid().0, Ordering::Release);
        self.generation.store(Some(Arc::clone(&generation)));
        Ok(generation)
    }

    /// Counts a value that a caller holds in place of a cached one.
    pub fn count_outside(&self, bytes: usize) -> ChargeGuard {
        Box::new(self.owner.partition.pins().count_outside(bytes))
    }

    /// Moves the period of recent counts on, if that is due.
    #[cold]
    pub fn renew_period(&self) {
        self.events.period.renew(self.owner.partition.clock.now(), || {
            let usage = self.usage();
            self.cache_meta.sampler.entries.store(usage.entries, Ordering::Relaxed);
            usage
        });
    }

    pub fn usage(&self) -> Usage {
        let [hits, misses, inserts, _] = self.counts.sums();
        let live =
            self.generation.load().as_ref().map(|generation| generation.live()).unwrap_or_default();
        let counts = Counts {
            hits,
            misses,
            inserts,
            refusals: self.events.refusals.load(Ordering::Relaxed),
            loads: self.events.loads.load(Ordering::Relaxed),
            failed_loads: self.events.failed_loads.load(Ordering::Relaxed),
            load_time: Uncompared(self.events.load_time.get()),
            waits: self.events.waits.load(Ordering::Relaxed),
            evictions: self.cache_meta.evictions.load(Ordering::Relaxed),
            total_eviction_age: Uncompared(self.cache_meta.eviction_age.get()),
            expiries: self.cache_meta.expiries.load(Ordering::Relaxed),
            rescued_bytes: self.cache_meta.rescued_bytes.load(Ordering::Relaxed),
            listener_panics: self.cache_meta.listener.as_ref().map_or(0, |it| it.panics()),
        };
        Usage {
            bytes: live.bytes as usize,
            entries: live.entries as usize,
            pinned_bytes: 0,
            counts,
            disk: self.cache_meta.lower().map(|it| it.stats()).unwrap_or_default(),
        }
    }
}
