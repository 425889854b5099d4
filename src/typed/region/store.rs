//! What is known of each store. All regions on a store share one record of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use arc_swap::ArcSwapOption;

use super::driver::Liveness;
use super::health::Health;
use super::ledger::{allocation, shared_allocation};

/// How long requests that have a choice keep away from a store that did not answer, in nanoseconds.
const SHUN: u64 = 10_000_000_000;

/// One answer of the driver. A request keeps the one that it was sent by, so that its failure
/// casts doubt on that answer and on no later one.
pub struct Address {
    pub text: Box<str>,
    /// How often the store had changed its address before.
    pub moves: u32,
    is_doubted: AtomicBool,
    has_timed_out: AtomicBool,
}

impl Address {
    fn new(text: Box<str>, moves: u32) -> Arc<Self> {
        let (is_doubted, has_timed_out) = Default::default();
        Arc::new(Self { text, moves, is_doubted, has_timed_out })
    }

    /// The driver is asked before it is used again.
    pub fn doubt(&self) {
        self.is_doubted.store(true, Relaxed);
    }
}

/// What can be said of a store's address without the driver.
pub enum Whereabouts {
    At(Arc<Address>),
    Removed,
}

pub struct Store {
    /// Rises when it fails, which puts the regions that it leads out of date.
    epoch: AtomicU32,
    is_removed: AtomicBool,
    id: u64,
    address: ArcSwapOption<Address>,
    /// Until this time, requests that have a choice go elsewhere.
    shunned_until: AtomicU64,
    health: Health,
    /// Apart from `epoch`, which every lookup reads.
    in_flight: Box<CacheLine>,
}

#[derive(Default)]
#[repr(align(64))]
struct CacheLine(AtomicUsize);

impl Store {
    /// With room for a host name of the greatest length.
    pub const BYTES: usize = shared_allocation(size_of::<Self>())
        + allocation(2 * size_of::<CacheLine>())
        + shared_allocation(size_of::<Address>())
        + allocation(260);

    pub fn new(id: u64) -> Self {
        Self {
            epoch: AtomicU32::new(0),
            is_removed: AtomicBool::new(false),
            id,
            address: ArcSwapOption::empty(),
            shunned_until: AtomicU64::new(0),
            health: Health::default(),
            in_flight: Box::default(),
        }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    #[inline]
    pub fn epoch(&self) -> u32 {
        self.epoch.load(Relaxed)
    }

    /// Ends `epoch`. Of all callers that name the same one, one gets `true`.
    pub fn end_epoch(&self, epoch: u32) -> bool {
        self.epoch.compare_exchange(epoch, epoch.wrapping_add(1), Relaxed, Relaxed).is_ok()
    }

    #[inline]
    pub fn is_removed(&self) -> bool {
        self.is_removed.load(Relaxed)
    }

    /// `None` if the driver has to be asked.
    pub fn whereabouts(&self) -> Option<Whereabouts> {
        if self.is_removed() {
            return Some(Whereabouts::Removed);
        }
        (self.address.load_full())
            .filter(|address| !address.is_doubted.load(Relaxed))
            .map(Whereabouts::At)
    }

    /// Takes the driver's answer.
    pub fn resolve(&self, answer: Option<String>) -> Whereabouts {
        let Some(text) = answer else {
            self.is_removed.store(true, Relaxed);
            return Whereabouts::Removed;
        };
        let known = self.address.load_full();
        let has_moved = known.as_ref().is_some_and(|known| *known.text != text);
        if has_moved {
            self.clear_name();
        }
        let moves = known.map_or(0, |known| known.moves.wrapping_add(has_moved.into()));
        let address = Address::new(text.into(), moves);
        self.address.store(Some(Arc::clone(&address)));
        Whereabouts::At(address)
    }

    /// Lifts the doubt from its address, for want of a better one.
    pub fn keep_address(&self) -> Option<Whereabouts> {
        let known = self.address.load_full()?;
        let address = Address::new(known.text.clone(), known.moves);
        // Unless the driver has answered another caller meanwhile.
        self.address.compare_and_swap(&known, Some(address));
        self.address.load_full().map(Whereabouts::At)
    }

    pub fn has_address(&self) -> bool {
        self.address.load().is_some()
    }

    pub fn moves(&self) -> u32 {
        self.address.load().as_ref().map_or(0, |address| address.moves)
    }

    pub fn has_moved_from(&self, address: &Address) -> bool {
        self.moves() != address.moves
    }

    /// For a store that does not answer at `address`.
    pub fn avoid(&self, address: &Address, now: u64) {
        address.doubt();
        self.shunned_until.store(now.saturating_add(SHUN), Relaxed);
    }

    /// One slow answer means little. But an address that the store has left may never refuse a
    /// connection, so a second counts.
    pub fn time_out(&self, address: &Address, now: u64) {
        self.suspect();
        if address.has_timed_out.swap(true, Relaxed) {
            self.avoid(address, now);
        }
    }

    /// Has its liveness checked.
    pub fn suspect(&self) {
        self.health.suspect();
    }

    /// Whether this caller is to check its liveness.
    pub fn claim_check(&self, now: u64) -> bool {
        self.health.claim_check(now)
    }

    /// Takes the result of a check at `address`.
    pub fn judge(&self, liveness: Liveness, address: &Address, now: u64) {
        self.health.set_checked(liveness == Liveness::Dead, now);
        match liveness {
            Liveness::Alive => self.clear_name(),
            Liveness::Dead => self.avoid(address, now),
            Liveness::Unknown => {}
        }
    }

    /// Whether the last check found it so.
    pub fn is_dead(&self) -> bool {
        self.health.is_dead()
    }

    fn clear_name(&self) {
        self.health.clear();
        self.shunned_until.store(0, Relaxed);
    }

    pub fn is_shunned(&self, now: u64) -> bool {
        now < self.shunned_until.load(Relaxed)
    }

    pub fn has_room(&self, limit: usize) -> bool {
        self.in_flight.0.load(Relaxed) < limit
    }
}

/// One of a store's requests in flight.
pub struct Permit(Arc<Store>);

impl Permit {
    pub fn take(store: &Arc<Store>, limit: usize) -> Option<Self> {
        let one_more = |count| (count < limit).then(|| count + 1);
        store.in_flight.0.try_update(Relaxed, Relaxed, one_more).ok()?;
        Some(Self(Arc::clone(store)))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.in_flight.0.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_epoch_ends_once_also_where_it_wraps() {
        let store = Store { epoch: AtomicU32::new(u32::MAX), ..Store::new(1) };
        assert_eq!([store.end_epoch(u32::MAX), store.end_epoch(u32::MAX)], [true, false]);
        assert_eq!(store.epoch(), 0);
    }
}
