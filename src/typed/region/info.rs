//! A region as the placement driver or a store describes it.

use super::error::MalformedRegion;
use super::key::KeyRange;

/// How often a region has changed.
///
/// ```
/// let epoch = blockwash::region::Epoch::new(5, 2);
/// assert_eq!((epoch.conf_ver(), epoch.version()), (5, 2));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Epoch {
    conf_ver: u64,
    version: u64,
}

impl Epoch {
    /// An epoch of these two counts.
    pub const fn new(conf_ver: u64, version: u64) -> Self {
        Self { conf_ver, version }
    }

    /// Rises when a peer is added or removed.
    pub const fn conf_ver(self) -> u64 {
        self.conf_ver
    }

    /// Rises with each split or merge, beyond that of every region that held one of its keys.
    pub const fn version(self) -> u64 {
        self.version
    }
}

/// One replica of a region.
///
/// During a joint consensus, an `IncomingVoter` and a `DemotingVoter` are both [voters](Self::voter),
/// since either may lead.
///
/// ```
/// use blockwash::region::Peer;
///
/// let peer = Peer::columnar(71, 4).down();
/// assert!(peer.is_columnar() && peer.is_down() && !peer.is_voter());
/// assert_eq!((peer.id(), peer.store()), (71, 4));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Peer {
    id: u64,
    store: u64,
    kind: Kind,
    is_down: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Kind {
    Voter,
    Learner,
    Columnar,
    Witness,
}

impl Peer {
    /// A peer that can be the leader, on the store with the id `store`.
    pub const fn voter(id: u64, store: u64) -> Self {
        Self { id, store, kind: Kind::Voter, is_down: false }
    }

    /// A peer that serves reads as a follower does, but cannot be elected.
    pub const fn learner(id: u64, store: u64) -> Self {
        Self { kind: Kind::Learner, ..Self::voter(id, store) }
    }

    /// A learner that keeps the region by column, and gets only the requests meant for one.
    pub const fn columnar(id: u64, store: u64) -> Self {
        Self { kind: Kind::Columnar, ..Self::voter(id, store) }
    }

    /// A peer that keeps no data, whatever its role in Raft. It gets no requests.
    pub const fn witness(id: u64, store: u64) -> Self {
        Self { kind: Kind::Witness, ..Self::voter(id, store) }
    }

    /// Marks it as down. Unless it leads, it gets a request only as the last resort. Its region is
    /// loaded again [regularly](super::RegionCacheBuilder::down_peer_refresh).
    #[must_use]
    pub const fn down(self) -> Self {
        Self { is_down: true, ..self }
    }

    /// Its id.
    pub const fn id(self) -> u64 {
        self.id
    }

    /// Its store's id.
    pub const fn store(self) -> u64 {
        self.store
    }

    /// Whether it can be the leader.
    pub const fn is_voter(self) -> bool {
        matches!(self.kind, Kind::Voter)
    }

    /// Whether it is a columnar learner.
    pub const fn is_columnar(self) -> bool {
        matches!(self.kind, Kind::Columnar)
    }

    /// Whether it is a witness.
    pub const fn is_witness(self) -> bool {
        matches!(self.kind, Kind::Witness)
    }

    /// Whether it was reported as down.
    pub const fn is_down(self) -> bool {
        self.is_down
    }
}

/// A region as the placement driver or a store describes it. The cache checks it on arrival.
///
/// ```
/// use blockwash::region::{Epoch, KeyRange, Peer, RegionInfo};
///
/// let peers = [Peer::voter(71, 1), Peer::voter(72, 2), Peer::voter(73, 3)];
/// let region = RegionInfo::new(7, KeyRange::new("a", "m"), Epoch::new(3, 2), peers).led_by(72);
/// assert_eq!(region.leader(), Some(peers[1]));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct RegionInfo {
    id: u64,
    range: KeyRange,
    epoch: Epoch,
    peers: Vec<Peer>,
    leader: Option<u64>,
}

impl RegionInfo {
    /// A region whose leader is not known.
    pub fn new(
        id: u64,
        range: KeyRange,
        epoch: Epoch,
        peers: impl IntoIterator<Item = Peer>,
    ) -> Self {
        Self { id, range, epoch, peers: peers.into_iter().collect(), leader: None }
    }

    /// Names its leader by peer id. An id that none of its peers has means no leader.
    #[must_use]
    pub fn led_by(self, peer: u64) -> Self {
        Self { leader: Some(peer), ..self }
    }

    /// Its id.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Its keys.
    pub fn range(&self) -> &KeyRange {
        &self.range
    }

    /// Its epoch.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Its peers.
    pub fn peers(&self) -> &[Peer] {
        &self.peers
    }

    /// Its leader, if that is known.
    pub fn leader(&self) -> Option<Peer> {
        self.peers.iter().copied().find(|peer| Some(peer.id) == self.leader)
    }

    pub(super) fn supersedes(&self, id: u64, range: &KeyRange, epoch: Epoch) -> bool {
        supersedes((self.id, &self.range, self.epoch), (id, range, epoch))
    }

    pub(super) fn check(&self) -> Result<(), MalformedRegion> {
        let region = self.id;
        if self.range.is_empty() {
            Err(MalformedRegion::EmptyRange { region })
        } else if self.peers.is_empty() {
            Err(MalformedRegion::NoPeers { region })
        } else if self.peers.len() > super::lead::MOST_PEERS {
            Err(MalformedRegion::TooManyPeers { region })
        } else {
            Ok(())
        }
    }
}

/// Whether one description of a region comes from after another, so that the two cannot both be true.
pub(super) fn supersedes(
    (id, range, epoch): (u64, &KeyRange, Epoch),
    (other_id, other_range, other_epoch): (u64, &KeyRange, Epoch),
) -> bool {
    let has_later_range = epoch.version > other_epoch.version;
    if id == other_id {
        has_later_range || epoch.conf_ver > other_epoch.conf_ver
    } else {
        has_later_range && range.overlaps(other_range)
    }
}
