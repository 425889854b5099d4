//! The map, published for readers and kept in step with the pool.
//!
//! Regions live on the heap and are charged to the tenant. Each also has a token, a small entry in
//! the pool, which stands for it there: lookups read the token and so heat it, and when washing
//! takes the token a listener takes the region out and gives its charge back.
//!
//! Reading a token costs as much as the rest of a lookup, so most lookups read the beacon instead:
//! one entry, always in the processor's cache, whose value is never used twice. While it and the
//! count of washes stay the same, a token that has been seen has not been cleared or washed away.
//! A region's token is read on its first use in each such round, and on a sample of the others.

use std::cell::Cell;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use bytemuck::{Pod, Zeroable};

use super::entry::Region;
use super::key::Locator;
use super::ledger::Ledger;
use super::lock;
use super::map::{Arrival, Map, Offer};
use crate::epoch::{self, Published, Reading};
use crate::{Cache, CacheStats, Cause, Claim, Error, Hint, Tenant};

/// A wash takes thousands of regions. Publishing after each would copy two paths for each, so
/// this many may wait, or a sixteenth of a small map.
const MOST_UNPUBLISHED: usize = 256;

/// The key of the pool's cache: a token's serial, or the name of a load, which is never stored.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct Name(u64);

impl Name {
    /// Serials count up from zero and never get here.
    const LOAD: u64 = 1 << 63;
    const BEACON: Self = Self(Self::LOAD - 1);
}

pub struct Table {
    /// From a region's serial to its id, and the beacon.
    tokens: Cache<Name, u64>,
    heap: Arc<Heap>,
    beacons: AtomicU32,
}

/// The part that the listener reaches. It must hold no handle on the pool.
#[derive(Default)]
struct Heap {
    published: Published<Map>,
    /// How often washing has changed the published map.
    washes: AtomicU32,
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
        let listener = move |&Name(serial): &Name, &id: &u64, cause| {
            // The table removes a token only when its region is not in the map.
            if cause != Cause::Removed
                && let Some(heap) = weak.upgrade()
            {
                heap.evict(id, serial);
            }
        };
        let builder = tenant.cache_builder(name).priority(priority).on_evict(listener);
        Ok(Self { tokens: builder.remove_on_drop().create()?, heap, beacons: AtomicU32::new(0) })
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
        let washes = u64::from(self.heap.washes.load(Relaxed));
        let round = self.tokens.get(&Name::BEACON).map(|beacon| *beacon << 32 | washes);
        if round == Some(region.round().load(Relaxed)) && !is_sampled() {
            return true;
        }
        let is_resident = self.tokens.get(&Name(region.serial())).is_some();
        // Writing only a change keeps a hot region's line shared.
        if let Some(round) = round.filter(|&it| is_resident && it != region.round().load(Relaxed)) {
            region.round().store(round, Relaxed);
        }
        is_resident
    }

    pub fn is_resident(&self, region: &Region) -> bool {
        self.tokens.contains(&Name(region.serial()))
    }

    /// The duty to do the load with this hash, or a way to wait for whoever has it.
    pub fn claim(&self, hash: u64) -> Claim<'_, u64> {
        self.tokens.entry(&Name(hash | Name::LOAD)).claim()
    }

    /// Caches those of `regions` that are news, all at once as readers see it. One that the pool
    /// has no room for still displaces what it puts out of date.
    pub fn offer(&self, regions: &[Region], arrival: Arrival<'_>) -> Vec<Offer> {
        self.light_beacon();
        // Finding room may wash and so call the listener, which takes the lock.
        let admitted: Vec<_> = regions.iter().map(|region| self.admit(region)).collect();
        let (mut displaced, mut unwanted, mut offers) = (Vec::new(), Vec::new(), Vec::new());
        let mut draft = lock(&self.heap.draft);
        for (region, is_admitted) in regions.iter().zip(admitted) {
            // An entry that has lost its token is a miss, and must not stay on as a valid twin.
            (draft.map.get(Locator::Id(region.id())))
                .filter(|&twin| twin == region && !self.is_resident(twin))
                .inspect(|twin| twin.invalidate());
            let offer = draft.map.make_way(region, arrival, &mut displaced);
            // If the token goes after this look, the listener waits for the lock and finds the
            // region. If it went before, the listener may have been and gone.
            if matches!(offer, Offer::Taken(_)) && self.is_resident(region) {
                draft.map.insert(region);
            } else if is_admitted {
                unwanted.push(region);
            }
            offers.push(offer);
        }
        self.heap.publish(draft);
        // Only now, so that a lookup which is turned away finds what has replaced them.
        displaced.iter().for_each(Region::invalidate);
        for region in displaced.iter().chain(unwanted) {
            self.tokens.remove(&Name(region.serial()));
            self.ledger().release(region.bytes());
        }
        offers
    }

    /// Without room for it, lookups read every token.
    fn light_beacon(&self) {
        if !self.tokens.contains(&Name::BEACON) {
            let value = u64::from(self.beacons.fetch_add(1, Relaxed)) + 1;
            let _ = self.tokens.entry(&Name::BEACON).hint(Hint::Prewarm).insert_if_absent(&value);
        }
    }

    /// Charges for `region` and stores its token, or does neither.
    fn admit(&self, region: &Region) -> bool {
        (self.ledger().add(self.tenant(), region.bytes()))
            .and_then(|()| self.tokens.insert(&Name(region.serial()), &region.id()))
            .inspect_err(|_| self.ledger().release(region.bytes()))
            .is_ok()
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
            self.washes.fetch_add(1, Relaxed);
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
