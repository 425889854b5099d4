//! Choosing the peer and the address for a request.

use std::fmt;
use std::sync::Arc;

use super::cache::RegionCache;
use super::driver::Driver;
use super::entry::{Region, Replica};
use super::error::Error;
use super::info::Peer;
use super::load::Outcome;
use super::outage::Need;
use super::rotation::{Detour, Turn};
use super::standing::{Term, Trust};
use super::store::{Address, Permit, Store, Whereabouts};
use super::turn::Deadline;
use crate::typed::block_on::block_on;

/// Which of a region's peers a request is for.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use blockwash::region::Role;
///
/// let region = regions.locate(b"apple")?;
/// let follower = regions.target(&region, Role::Follower)?.expect("a valid region");
/// assert_ne!(Some(follower.peer()), region.leader());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Role {
    /// The leader, or while none is known the peer that is being tried.
    #[default]
    Leader,
    /// The followers in turn, or the leader if none of them can take the request.
    Follower,
    /// The columnar learners, in a rotation of their own.
    Columnar,
}

/// A peer by its place in the region, and what it is asked as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stop {
    pub place: u8,
    pub role: Role,
}

/// Where to send one request. It counts as in flight on its store until it is dropped, or given
/// to [`RegionCache::on_error`].
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use blockwash::region::Role;
///
/// let target = regions.target(&regions.locate(b"apple")?, Role::Leader)?.expect("a valid region");
/// assert_eq!((target.region().id(), target.peer().id()), (1, 11));
/// assert_eq!(target.address(), "store1:20160");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Target {
    pub(super) region: Region,
    pub(super) wanted: Role,
    pub(super) stop: Stop,
    pub(super) address: Arc<Address>,
    /// These three are as they were when it was chosen. The lead is a place.
    pub(super) lead: u8,
    pub(super) term: Term,
    pub(super) store_epoch: u32,
    _permit: Option<Permit>,
}

impl Target {
    /// The region, whose id and epoch the request has to carry.
    pub fn region(&self) -> &Region {
        &self.region
    }

    /// The peer.
    pub fn peer(&self) -> Peer {
        self.region.replica(self.stop.place).peer
    }

    /// The address of the peer's store.
    pub fn address(&self) -> &str {
        &self.address.text
    }

    /// What the peer is asked as. That is [`Role::Leader`] for a follower read that has fallen back
    /// on the leader, which is then to be sent without the flags of a replica read or a stale read.
    pub fn role(&self) -> Role {
        self.stop.role
    }

    pub(super) fn store(&self) -> &Store {
        &self.region.replica(self.stop.place).store
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Target"))
            .field("region", &self.region.id())
            .field("peer", &self.peer())
            .field("role", &self.role())
            .field("address", &self.address())
            .finish_non_exhaustive()
    }
}

impl<D: Driver> RegionCache<D> {
    /// The peer and address for a request to `region`, or `None` if that is no longer valid and
    /// has to be located again. It takes no lock unless the driver has to be asked for the address.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`] or [`TimedOut`](Error::TimedOut) if no peer's address is known,
    /// [`StoreAtLimit`](Error::StoreAtLimit), or [`NoPeer`](Error::NoPeer) if it has no columnar
    /// learner. The region is loaded again then, since it may have gained one.
    pub fn target(&self, region: &Region, role: Role) -> Result<Option<Target>, Error<D::Error>> {
        block_on(self.aim(region, role, self.deadline()))
    }

    /// Like [`target`](Self::target), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`target`](Self::target).
    pub async fn target_async(
        &self,
        region: &Region,
        role: Role,
    ) -> Result<Option<Target>, Error<D::Error>> {
        self.aim(region, role, None).await
    }

    async fn aim(
        &self,
        region: &Region,
        wanted: Role,
        deadline: Deadline,
    ) -> Outcome<Option<Target>, D> {
        let (mut has_checked, mut has_failed, mut substitute) = (false, false, None);
        // Each round but the last finds a store removed or dead, or is without its address.
        loop {
            let (now, term, lead) = (self.now(), region.term(), region.lead());
            if !region.renew(&self.0.settings.lifetime, now) {
                return Ok(None);
            }
            let chosen = substitute.take().or_else(|| self.choose(region, wanted, lead.place, now));
            let Some(stop) = chosen else {
                region.distrust(term, Trust::Doubted);
                return Err(Error::NoPeer { region: region.id() });
            };
            let store = &region.replica(stop.place).store;
            let store_epoch = store.epoch();
            let whereabouts = match store.whereabouts() {
                Some(known) => known,
                None => {
                    let other = other_than(region, stop.place, wanted);
                    let is_known =
                        other.is_some_and(|it| region.replica(it.place).store.has_address());
                    match self.resolve(store, Need::given(is_known), deadline).await {
                        Ok(found) => found,
                        // The driver may know one store and not another, but gets only two chances.
                        Err(error) => {
                            substitute =
                                Some(other.filter(|_| is_known || !has_failed).ok_or(error)?);
                            has_failed = true;
                            continue;
                        }
                    }
                }
            };
            let Whereabouts::At(address) = whereabouts else { continue };
            if !has_checked && store.claim_check(now) {
                has_checked = true;
                self.check(store, &address).await;
                if store.is_dead() {
                    continue;
                }
            }
            if stop.role == Role::Leader && stop.place == lead.place && !lead.is_insisted_on {
                substitute = in_place_of_dead(region, stop.place);
                if substitute.is_some() {
                    continue;
                }
            }
            let at_limit = || Error::StoreAtLimit { store: store.id() };
            let take = |limit| Permit::take(store, limit).ok_or_else(at_limit);
            let _permit = self.0.settings.store_limit.map(take).transpose()?;
            let (region, lead) = (region.clone(), lead.place);
            return Ok(Some(Target {
                region,
                wanted,
                stop,
                address,
                lead,
                term,
                store_epoch,
                _permit,
            }));
        }
    }

    fn choose(&self, region: &Region, role: Role, lead: u8, now: u64) -> Option<Stop> {
        let leader = Stop { place: lead, role: Role::Leader };
        if role == Role::Leader {
            return Some(leader);
        }
        let limit = self.0.settings.store_limit;
        let has_room = |replica: &Replica| limit.is_none_or(|it| replica.store.has_room(it));
        let all = region.replicas().filter(|&(place, it)| place != lead && it.serves(role));
        let turn = match region.rotation(role).take() {
            Turn::Detour(Detour::Leader) => return Some(leader),
            Turn::Detour(Detour::Peer(place)) => {
                if all.clone().any(|(other, replica)| other == place && has_room(replica)) {
                    return Some(Stop { place, role });
                }
                0
            }
            Turn::Next(turn) => turn,
        };
        let up = all.clone().filter(|(_, it)| !it.peer.is_down());
        let ready = up.clone().filter(|(_, it)| !it.store.is_shunned(now) && has_room(it));
        let place = match in_turn(ready, turn) {
            None if role == Role::Follower => return Some(leader),
            place => place.or_else(|| in_turn(up, turn)).or_else(|| in_turn(all, turn))?,
        };
        Some(Stop { place, role })
    }
}

/// The peer to ask if the one at `failed` has no address. One that has comes first.
fn other_than(region: &Region, failed: u8, role: Role) -> Option<Stop> {
    let others = region.replicas().filter(|&(place, it)| place != failed && it.serves(role));
    let order = |it: &Replica| (!it.store.has_address(), !it.is_up(), !it.peer.is_voter());
    let (place, _) = others.min_by_key(|(_, it)| order(it))?;
    let leads = place == region.lead().place;
    Some(Stop { place, role: if leads { Role::Leader } else { role } })
}

/// The voter to ask if the store at `place` is dead. A request also wakes a peer that hibernates.
fn in_place_of_dead(region: &Region, place: u8) -> Option<Stop> {
    let next = region.replica(place).store.is_dead().then(|| region.voter_after(place))??;
    let store = &region.replica(next).store;
    (store.has_address() && !store.is_dead()).then_some(Stop { place: next, role: Role::Leader })
}

fn in_turn<T>(candidates: impl Iterator<Item = (u8, T)> + Clone, turn: usize) -> Option<u8> {
    let count = candidates.clone().count();
    // Cycling, since a candidate may drop out between the two passes.
    candidates.cycle().nth(turn.checked_rem(count)?).map(|(place, _)| place)
}
