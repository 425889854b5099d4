//! A cached region: a description that never changes, and marks that requests leave on it.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::info::{Epoch, Peer, RegionInfo, supersedes};
use super::key::KeyRange;
use super::lead::{Lead, SharedLead};
use super::ledger::{allocation, shared_allocation};
use super::lifetime::Lifetime;
use super::map::Map;
use super::rotation::Rotation;
use super::standing::{Standing, Term, Trust};
use super::store::Store;
use super::target::Role;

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
    /// The table's era in which its token was last seen.
    era: AtomicU64,
    /// The store of the first leader, one cache miss nearer than in `replicas`.
    home: Arc<Store>,
    standing: Standing,
    home_place: u8,
    has_down_peer: bool,
    id: u64,
    range: KeyRange,
    epoch: Epoch,
    replicas: Box<[Replica]>,
    /// No other entry of this cache has had it.
    serial: u64,
    followers: Rotation,
    columnar: Rotation,
}

pub(super) struct Replica {
    pub peer: Peer,
    pub store: Arc<Store>,
}

impl Replica {
    /// Whether it may be sent such a request. Even a learner may be asked as the leader, since it
    /// may have been promoted.
    pub fn serves(&self, role: Role) -> bool {
        self.peer.is_columnar() == (role == Role::Columnar)
            && !self.peer.is_witness()
            && !self.store.is_removed()
    }

    pub fn is_up(&self) -> bool {
        !self.peer.is_down() && !self.store.is_dead()
    }
}

/// The first voter that is up, or else the first, counting on from the place `start`.
fn first_voter(replicas: &[Replica], start: usize) -> Option<u8> {
    let places = (0..replicas.len()).map(|step| (start + step) % replicas.len());
    let voters =
        places.filter(|&it| replicas[it].peer.is_voter() && !replicas[it].store.is_removed());
    voters.min_by_key(|&it| !replicas[it].is_up()).map(|place| place as u8)
}

fn place_of_leader(replicas: &[Replica], peer: u64) -> Option<u8> {
    let is_it = |replica: &Replica| replica.peer.id() == peer && replica.serves(Role::Leader);
    replicas.iter().position(is_it).map(|place| place as u8)
}

/// Where a search begins that knows only what the driver has `reported`.
fn first_lead(replicas: &[Replica], reported: Option<u8>) -> Option<Lead> {
    let named = reported.filter(|&place| !replicas[usize::from(place)].store.is_removed());
    let place = named.or_else(|| first_voter(replicas, 0))?;
    Some(Lead {
        place,
        origin: place,
        reported,
        is_named: named.is_some(),
        is_insisted_on: false,
        store_epoch: replicas[usize::from(place)].store.epoch(),
    })
}

impl Region {
    /// `None` if no replica could lead.
    pub(super) fn new(
        info: &RegionInfo,
        replicas: Box<[Replica]>,
        serial: u64,
        (lifetime, now): (&Lifetime, u64),
    ) -> Option<Self> {
        let reported = info.leader().and_then(|leader| place_of_leader(&replicas, leader.id()));
        let lead = first_lead(&replicas, reported)?;
        let has_down_peer = replicas.iter().any(|replica| replica.peer.is_down());
        Some(Self(Arc::new(Entry {
            serial,
            lead: SharedLead::new(lead),
            era: AtomicU64::new(u64::MAX),
            home: Arc::clone(&replicas[usize::from(lead.place)].store),
            home_place: lead.place,
            replicas,
            expires: AtomicU64::new(lifetime.deadline(now, serial, has_down_peer)),
            standing: Standing::default(),
            has_down_peer,
            range: info.range().clone(),
            id: info.id(),
            epoch: info.epoch(),
            // Or the first request of every region would go to the same place in its list.
            followers: Rotation::starting_at(serial as u16),
            columnar: Rotation::starting_at(serial as u16),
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

    /// Marks it so that the next lookup loads it again, and fails if the driver does. An entry that
    /// has replaced it is not affected. This takes no lock.
    pub fn invalidate(&self) {
        self.0.standing.void();
    }

    pub(super) fn trust(&self) -> Trust {
        self.0.standing.trust()
    }

    pub(super) fn term(&self) -> Term {
        self.0.standing.term()
    }

    pub(super) fn distrust(&self, term: Term, trust: Trust) {
        self.0.standing.lower(term, trust);
    }

    #[inline]
    pub(super) fn serial(&self) -> u64 {
        self.0.serial
    }

    #[inline]
    pub(super) fn era(&self) -> &AtomicU64 {
        &self.0.era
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

    /// The columnar learners' rotation, or else the followers'.
    pub(super) fn rotation(&self, role: Role) -> &Rotation {
        if role == Role::Columnar { &self.0.columnar } else { &self.0.followers }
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
        self.0.standing.trust() == Trust::Believed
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

    /// Whether it could be believed again, for want of a better one.
    pub(super) fn can_be_restored(&self) -> bool {
        self.trust() != Trust::Void && first_lead(&self.0.replicas, self.lead().reported).is_some()
    }

    /// Believes it again, as if it had just been loaded. Returns whether that could be done.
    pub(super) fn restore(&self, lifetime: &Lifetime, now: u64) -> bool {
        // What requests have found out about the leader stands, unless its store has failed since.
        self.0.lead.change(|lead| {
            let store = &self.replica(lead.place).store;
            let has_failed = store.epoch() != lead.store_epoch || store.is_removed();
            first_lead(&self.0.replicas, lead.reported).filter(|_| has_failed)
        });
        self.0.expires.store(lifetime.deadline(now, self.0.serial, self.0.has_down_peer), Relaxed);
        self.can_be_restored() && self.0.standing.restore()
    }

    /// Takes the leader that a `twin` of it was given, if that is news.
    pub(super) fn hear_from(&self, twin: &Self, is_valid: bool) {
        let reported = twin.leader().and_then(|leader| self.place_of_leader(leader.id()));
        self.0.lead.change(|lead| match reported {
            None => Some(Lead { reported, ..lead }),
            Some(place) if place == lead.place => Some(Lead { reported, is_named: true, ..lead }),
            Some(_) if reported == lead.reported => None,
            // A store's word is later than the driver's, for as long as the entry is valid.
            Some(_) if lead.is_named && is_valid => Some(Lead { reported, ..lead }),
            Some(_) => first_lead(&self.0.replicas, reported),
        });
    }

    pub(super) fn has_peers_of(&self, other: &Self) -> bool {
        self.peers().count() == other.peers().count()
            && other.peers().all(|theirs| self.peers().any(|peer| peer == theirs))
    }

    /// Whether it comes from after the description given, so that the two cannot both be true.
    pub(super) fn supersedes(&self, id: u64, range: &KeyRange, epoch: Epoch) -> bool {
        supersedes((self.id(), self.range(), self.epoch()), (id, range, epoch))
    }

    /// Whether the two cannot be cached together.
    pub(super) fn is_rival_of(&self, other: &Self) -> bool {
        self.id() == other.id() || self.range().overlaps(other.range())
    }

    pub(super) fn info(&self) -> RegionInfo {
        let info = RegionInfo::new(self.id(), self.range().clone(), self.epoch(), self.peers());
        self.leader().into_iter().fold(info, |info, leader| info.led_by(leader.id()))
    }

    /// The place of the peer with this id, if requests for the leader can go to it.
    pub(super) fn place_of_leader(&self, peer: u64) -> Option<u8> {
        place_of_leader(&self.0.replicas, peer)
    }

    pub(super) fn voter_after(&self, place: u8) -> Option<u8> {
        first_voter(&self.0.replicas, usize::from(place) + 1)
    }

    /// Sends requests for the leader to `place`, unless they have stopped going to `from`. So any
    /// number that fail together move on once, and a late one does not undo what another has found.
    ///
    /// Returns whether that completes a round of the search.
    pub(super) fn move_lead(&self, from: u8, place: u8, is_named: bool) -> bool {
        let store_epoch = self.replica(place).store.epoch();
        let before = self.0.lead.change(|lead| {
            let origin = if is_named { place } else { lead.origin };
            let moved = Lead { place, origin, is_named, is_insisted_on: true, store_epoch, ..lead };
            (lead.place == from).then_some(moved)
        });
        before.is_some_and(|lead| !is_named && lead.origin == place)
    }

    /// What it takes on the heap while it is cached.
    pub(super) fn bytes(&self) -> usize {
        Self::bytes_for(self.0.replicas.len(), self.range())
    }

    pub(super) fn bytes_for(replicas: usize, range: &KeyRange) -> usize {
        shared_allocation(size_of::<Entry>())
            + allocation(replicas * size_of::<Replica>())
            + Map::BYTES_PER_REGION
            // The half is for the copies of long keys in the tree: under three to a leaf.
            + range.heap_bytes() * 3 / 2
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
