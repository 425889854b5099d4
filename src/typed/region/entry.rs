//! A cached region: a description that never changes, and marks that requests leave on it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};

use super::info::{Epoch, Peer, RegionInfo};
use super::key::KeyRange;
use super::lead::{Lead, SharedLead};
use super::ledger::{allocation, shared_allocation};
use super::lifetime::Lifetime;
use super::map::Map;
use super::store::Store;

/// A region as the cache knew it at one epoch. It is cheap to clone, and pins nothing in the pool.
///
/// Clones share the leader and the mark of invalidation with the cache. Two are equal if they have
/// the same id and epoch.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// let region = regions.locate(b"apple")?;
/// assert_eq!((region.id(), region.range()), (1, &KeyRange::new("", "m")));
/// assert_eq!(region.leader().map(Peer::store), Some(1));
///
/// region.invalidate();
/// assert_eq!(regions.cached(b"apple"), None);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Region(Arc<Entry>);

/// What a lookup reads comes first.
#[repr(C)]
struct Entry {
    lead: SharedLead,
    expires: AtomicU64,
    /// The table's round in which its token was last seen.
    round: AtomicU64,
    /// The store of the first leader, one cache miss nearer than in `replicas`.
    home: Arc<Store>,
    home_place: u8,
    is_invalid: AtomicBool,
    has_down_peer: bool,
    follower_turn: AtomicU16,
    columnar_turn: AtomicU16,
    id: u64,
    range: KeyRange,
    epoch: Epoch,
    replicas: Box<[Replica]>,
    /// No other entry of this cache has had it.
    serial: u64,
}

pub(super) struct Replica {
    pub peer: Peer,
    pub store: Arc<Store>,
}

impl Replica {
    pub fn is_up(&self) -> bool {
        !self.peer.is_down() && !self.store.is_removed()
    }

    fn may_lead(&self) -> bool {
        self.peer.is_voter() && self.is_up()
    }
}

impl Region {
    /// `None` if no replica could lead.
    pub(super) fn new(
        info: &RegionInfo,
        replicas: Box<[Replica]>,
        serial: u64,
        (lifetime, now): (&Lifetime, u64),
    ) -> Option<Self> {
        let named = replicas.iter().position(|replica| Some(replica.peer) == info.leader());
        let first = named.or_else(|| replicas.iter().position(Replica::may_lead))?;
        let (place, store_epoch) = (first as u8, replicas[first].store.epoch());
        let lead = Lead { place, origin: place, is_named: named.is_some(), store_epoch };
        let has_down_peer = replicas.iter().any(|replica| replica.peer.is_down());
        Some(Self(Arc::new(Entry {
            serial,
            lead: SharedLead::new(lead),
            round: AtomicU64::new(0),
            home: Arc::clone(&replicas[first].store),
            home_place: place,
            replicas,
            expires: AtomicU64::new(lifetime.deadline(now, serial, has_down_peer)),
            is_invalid: AtomicBool::new(false),
            has_down_peer,
            range: info.range().clone(),
            id: info.id(),
            epoch: info.epoch(),
            // Or the first request of every region would go to the same place in its list.
            follower_turn: AtomicU16::new(serial as u16),
            columnar_turn: AtomicU16::new(serial as u16),
        })))
    }

    /// Its id.
    #[inline]
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// Its keys.
    #[inline]
    pub fn range(&self) -> &KeyRange {
        &self.0.range
    }

    /// Its epoch, which a request has to carry.
    #[inline]
    pub fn epoch(&self) -> Epoch {
        self.0.epoch
    }

    /// Its peers, without those on stores that are known to have been removed.
    pub fn peers(&self) -> impl Iterator<Item = Peer> {
        let present = self.0.replicas.iter().filter(|replica| !replica.store.is_removed());
        present.map(|replica| replica.peer)
    }

    /// The peer that was last said to lead it, or `None` while the cache is trying each in turn.
    pub fn leader(&self) -> Option<Peer> {
        let lead = self.lead();
        lead.is_named.then(|| self.replica(lead.place).peer)
    }

    /// Marks it so that the next lookup loads it again. An entry that has replaced it is not
    /// affected. This takes no lock.
    pub fn invalidate(&self) {
        // Release pairs with `is_valid`: whoever sees the mark on a displaced entry also sees the
        // map that replaced it.
        self.0.is_invalid.store(true, Release);
    }

    #[inline]
    pub(super) fn serial(&self) -> u64 {
        self.0.serial
    }

    #[inline]
    pub(super) fn round(&self) -> &AtomicU64 {
        &self.0.round
    }

    #[inline]
    pub(super) fn lead(&self) -> Lead {
        self.0.lead.get()
    }

    #[inline]
    pub(super) fn replica(&self, place: u8) -> &Replica {
        &self.0.replicas[usize::from(place)]
    }

    /// Each replica with its place.
    pub(super) fn replicas(&self) -> impl Iterator<Item = (u8, &Replica)> + Clone {
        (0..=u8::MAX).zip(&self.0.replicas)
    }

    /// Counts on in the followers' rotation, or in the columnar learners'.
    pub(super) fn take_turn(&self, is_columnar: bool) -> usize {
        let turn = if is_columnar { &self.0.columnar_turn } else { &self.0.follower_turn };
        turn.fetch_add(1, Relaxed).into()
    }

    #[inline]
    pub(super) fn has_expired(&self, now: u64) -> bool {
        self.0.expires.load(Relaxed) <= now
    }

    /// Whether requests may be routed by it.
    #[inline]
    pub(super) fn is_valid(&self, now: u64) -> bool {
        let lead = self.lead();
        let is_home = lead.place == self.0.home_place;
        let store = if is_home { &self.0.home } else { &self.replica(lead.place).store };
        // Acquire pairs with `invalidate`.
        !self.0.is_invalid.load(Acquire)
            && !self.has_expired(now)
            && store.epoch() == lead.store_epoch
            && !store.is_removed()
    }

    /// Like `is_valid`, and counts as a use.
    #[inline]
    pub(super) fn renew(&self, lifetime: &Lifetime, now: u64) -> bool {
        let is_valid = self.is_valid(now);
        if is_valid && !self.0.has_down_peer && lifetime.is_due(self.0.expires.load(Relaxed), now) {
            self.0.expires.fetch_max(lifetime.deadline(now, self.0.serial, false), Relaxed);
        }
        is_valid
    }

    /// Whether it comes from after the description given, so that the two cannot both be true.
    pub(super) fn supersedes(&self, id: u64, range: &KeyRange, epoch: Epoch) -> bool {
        let has_later_range = self.epoch().version() > epoch.version();
        if self.id() == id {
            has_later_range || self.epoch().conf_ver() > epoch.conf_ver()
        } else {
            has_later_range && self.range().overlaps(range)
        }
    }

    /// Makes the peer with this id the leader. Returns whether it is one of this region's.
    pub(super) fn switch_leader(&self, peer: u64) -> bool {
        let is_it = |replica: &Replica| replica.peer.id() == peer && !replica.store.is_removed();
        let Some((place, replica)) = self.replicas().find(|(_, replica)| is_it(replica)) else {
            return false;
        };
        let store_epoch = replica.store.epoch();
        self.0.lead.set(Lead { place, origin: place, is_named: true, store_epoch });
        true
    }

    /// Moves on from the peer at `tried`, once however many requests ask. After a full round it
    /// invalidates the region instead.
    pub(super) fn try_next_peer(&self, tried: u8) {
        let lead = self.lead();
        if lead.place != tried {
            return;
        }
        let count = self.0.replicas.len();
        let next = (1..count)
            .map(|step| ((usize::from(tried) + step) % count) as u8)
            .take_while(|&place| place != lead.origin)
            .find(|&place| self.replica(place).may_lead());
        let Some(place) = next else { return self.invalidate() };
        let store_epoch = self.replica(place).store.epoch();
        self.0.lead.replace(lead, Lead { place, is_named: false, store_epoch, ..lead });
    }

    /// What it takes on the heap while it is cached.
    pub(super) fn bytes(&self) -> usize {
        shared_allocation(size_of::<Entry>())
            + allocation(size_of_val(&*self.0.replicas))
            + Map::BYTES_PER_REGION
            // The half is for the copies of long keys in the tree: under three to a leaf.
            + self.range().heap_bytes() * 3 / 2
    }
}

impl PartialEq for Region {
    fn eq(&self, other: &Self) -> bool {
        (self.id(), self.epoch()) == (other.id(), other.epoch())
    }
}

impl Eq for Region {}

impl Hash for Region {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (self.id(), self.epoch()).hash(hasher);
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Region"))
            .field("id", &self.id())
            .field("range", self.range())
            .field("epoch", &self.epoch())
            .field("leader", &self.leader())
            .finish_non_exhaustive()
    }
}
