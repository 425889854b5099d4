//! The map, published for readers and kept in step with the pool.
//!
//! Regions live on the heap and are charged to the tenant. Each also has a token, a small entry in
//! the pool, which stands for it there: lookups read the token and so heat it, and when washing
//! takes the token a listener takes the region out and gives its charge back. The token's key is the
//! region's id, so its history outlasts a reload, a split and an eviction.
//!
//! Reading a token costs as much as the rest of a lookup. But the policy counts all hits within one
//! of its ticks as one use, so a token is read on its region's first use in each tick, and on a
//! sample of the others.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};

use super::entry::Region;
use super::key::Locator;
use super::ledger::Ledger;
use super::lock;
use super::map::{Arrival, Map, Offer};
use crate::epoch::{self, Published, Reading};
use crate::{Cache, CacheStats, Entry, Error, Tenant};

/// A wash takes thousands of regions. Publishing after each would copy two paths for each, so
/// this many may wait, or a sixteenth of a small map.
const MOST_UNPUBLISHED: usize = 256;

pub struct Table {
    /// From a region's id to its serial.
    tokens: Cache<u64, u64>,
    heap: Arc<Heap>,
}

/// The part that the listener reaches. It must hold no handle on the pool.
#[derive(Default)]
struct Heap {
    published: Published<Map>,
    draft: Mutex<Draft>,
    ledger: Ledger,
}

#[derive(Default)]
struct Draft {
    map: Map,
    /// The sizes of the washed regions that are still published.
    washed: Vec<usize>,
}

impl Table {
    pub fn new(tenant: &Tenant, name: &str, priority: u32) -> Result<Self, Error> {
        let heap = Arc::<Heap>::default();
        let weak = Arc::downgrade(&heap);
        let listener = move |&id: &u64, &serial: &u64, _| {
            weak.upgrade().inspect(|heap| heap.evict(id, serial));
        };
        let builder = tenant.cache_builder(name).priority(priority).on_evict(listener);
        Ok(Self { tokens: builder.remove_on_drop().create()?, heap })
    }

    pub fn name(&self) -> &str {
        self.tokens.name()
    }

    #[inline]
    pub fn tenant(&self) -> &Tenant {
        self.tokens.tenant()
    }

    pub fn stats(&self) -> CacheStats {
        self.tokens.stats()
    }

    pub fn priority(&self) -> u32 {
        self.tokens.priority()
    }

    pub fn set_priority(&self, priority: u32) -> Result<(), Error> {
        self.tokens.set_priority(priority)
    }

    pub fn ledger(&self) -> &Ledger {
        &self.heap.ledger
    }

    /// The map at this moment. Takes no lock.
    #[inline]
    pub fn map(&self) -> Reading<'_, Map> {
        self.heap.published.read()
    }

    /// The region that `by` names, if `accept` does and the pool still has it. Adds heat to it.
    #[inline]
    pub fn find(&self, by: Locator<'_>, accept: impl Fn(&Region) -> bool) -> Option<Region> {
        let mut map = self.map();
        loop {
            let region = map.get(by)?;
            if accept(region) && self.touch(region) {
                return Some(region.clone());
            }
            // It may just have been replaced, which is no reason to ask the driver.
            let newer = self.map();
            if newer.get(by)?.serial() == region.serial() {
                return None;
            }
            map = newer;
        }
    }

    #[inline]
    fn touch(&self, region: &Region) -> bool {
        // While this stays the same, a token that has been seen has not been cleared away.
        let (generation, tick) = self.tokens.era();
        let era = generation.rotate_left(16) ^ u64::from(tick);
        let is_current = region.era().load(Relaxed) == era;
        if is_current && !is_sampled() {
            return true;
        }
        let is_resident = self.tokens.get(&region.id()).is_some();
        // Writing only a change keeps a hot region's line shared.
        if is_resident && !is_current {
            region.era().store(era, Relaxed);
        }
        is_resident
    }

    pub fn is_resident(&self, region: &Region) -> bool {
        self.tokens.contains(&region.id())
    }

    /// A key for callers to queue on. Nothing is stored under it.
    pub fn errand<'k>(&self, hash: &'k u64) -> Entry<'_, 'k, u64> {
        self.tokens.entry(hash)
    }

    /// Caches those of `regions` that are news, all at once as readers see it. One that the pool
    /// has no room for still displaces what it puts out of date.
    ///
    /// Tokens are written before the lock is taken and after, since that may call the listener.
    pub fn offer(&self, regions: &[Region], arrival: Arrival<'_>) -> Vec<Offer> {
        let admitted: Vec<_> = regions.iter().map(|region| self.admit(region)).collect();
        let (mut displaced, mut unwanted, mut kept) = (Vec::new(), Vec::new(), Vec::new());
        let (mut offers, mut draft) = (Vec::new(), lock(&self.heap.draft));
        for (region, is_admitted) in regions.iter().zip(admitted) {
            // An entry that has lost its token is a miss, and must not stay on as a valid twin.
            let holder = self.holder(region);
            (draft.map.get(Locator::Id(region.id())))
                .filter(|&twin| twin == region && holder.is_none_or(|it| it == region.serial()))
                .inspect(|twin| twin.invalidate());
            let offer = draft.map.make_way(region, arrival, &mut displaced);
            if matches!(offer, Offer::Taken(_)) && is_admitted && holder.is_some() {
                draft.map.insert(region);
                kept.push(region);
            } else if is_admitted {
                unwanted.push(region);
            }
            offers.push(offer);
        }
        self.heap.publish(draft);
        // Only now, so that a lookup which is turned away finds what has replaced them.
        displaced.iter().for_each(Region::invalidate);
        kept.into_iter().for_each(|region| self.hand_token_to(region));
        for region in displaced.iter().chain(unwanted) {
            self.tokens
                .entry(&region.id())
                .without_waiting()
                .remove_if(|&serial| serial == region.serial());
            self.ledger().release(region.bytes());
        }
        offers
    }

    /// Charges for `region` and sees to it that its id has a token, or does neither. A token that is
    /// there stays with its entry for now, which may be the newer.
    fn admit(&self, region: &Region) -> bool {
        (self.ledger().add(self.tenant(), region.bytes()))
            .and_then(|()| {
                self.tokens.entry(&region.id()).without_waiting().insert_if_absent(&region.serial())
            })
            .inspect_err(|_| self.ledger().release(region.bytes()))
            .is_ok()
    }

    /// The serial of the entry that has the token of `region`'s id.
    fn holder(&self, region: &Region) -> Option<u64> {
        self.tokens.entry(&region.id()).peek().map(|serial| *serial)
    }

    /// For a region that has entered the map. Whenever its token goes after this, the listener
    /// finds it there.
    fn hand_token_to(&self, region: &Region) {
        let (id, serial) = (region.id(), region.serial());
        let is_displaced = || !self.map().holds(region);
        if self.holder(region) != Some(serial)
            && !is_displaced()
            && self.tokens.entry(&id).without_waiting().insert(&serial).is_err()
        {
            self.heap.evict(id, serial);
        }
    }
}

/// True for one call in 32, in no pattern that a cycle of lookups could fall in step with.
#[inline]
fn is_sampled() -> bool {
    thread_local!(static STATE: Cell<u32> = const { Cell::new(0) });
    STATE.set(STATE.get().wrapping_mul(1_664_525).wrapping_add(1_013_904_223));
    STATE.get() >> 27 == 0
}

impl Heap {
    fn evict(&self, id: u64, serial: u64) {
        let mut draft = lock(&self.draft);
        let found = draft.map.get(Locator::Id(id)).filter(|region| region.serial() == serial);
        let Some(region) = found.cloned() else { return };
        draft.map.remove(&region);
        draft.washed.push(region.bytes());
        if draft.washed.len() > MOST_UNPUBLISHED.min(draft.map.len() / 16) {
            self.publish(draft);
        }
    }

    /// Shows the draft to readers, and frees what has left it after giving up the lock.
    fn publish(&self, mut draft: MutexGuard<'_, Draft>) {
        self.published.replace(draft.map.clone());
        let washed = draft.washed.drain(..).sum();
        drop(draft);
        epoch::collect();
        self.ledger.release(washed);
    }
}
