//! The peer and the address for a request.

use std::fmt;
use std::sync::Arc;

use super::call::Call;
use super::choose::{choose, in_place_of_dead, other_than};
use super::client::{Need, Outcome};
use super::driver::Driver;
use super::entry::Region;
use super::error::Error;
use super::info::Peer;
use super::resolve::{check, resolve};
use super::standing::{Term, Trust};
use super::store::{Address, Permit, Store, Whereabouts};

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
/// to [`RegionCache::on_error`](super::RegionCache::on_error).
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

pub(super) async fn aim<D: Driver>(
    call: &Call<'_, D>,
    region: &Region,
    wanted: Role,
) -> Outcome<Option<Target>, D> {
    let limit = call.routes.settings.store_limit;
    let (mut has_checked, mut has_failed, mut substitute) = (false, false, None);
    // Each round but the last finds a store removed or dead, or is without its address.
    loop {
        let (now, term, lead) = (call.routes.now(), region.term(), region.lead());
        if !region.renew(&call.routes.settings.lifetime, now) {
            return Ok(None);
        }
        let Some(stop) =
            substitute.take().or_else(|| choose(region, wanted, lead.place, limit, now))
        else {
            region.distrust(term, Trust::Doubted);
            return Err(Error::NoPeer { region: region.id() });
        };
        let store = &region.replica(stop.place).store;
        let store_epoch = store.epoch();
        let address = match approach(call, region, stop, wanted, has_failed).await? {
            Approach::At(address) => address,
            Approach::Removed => continue,
            Approach::Instead(other) => {
                (substitute, has_failed) = (Some(other), true);
                continue;
            }
        };
        if !has_checked && store.claim_check(now) {
            has_checked = true;
            check(call, store, &address).await;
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
        let _permit = limit.map(|it| Permit::take(store, it).ok_or_else(at_limit)).transpose()?;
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

/// The driver may know one store and not another. But if it `has_failed` before, only a peer
/// whose address is known is tried instead.
async fn approach<D: Driver>(
    call: &Call<'_, D>,
    region: &Region,
    stop: Stop,
    wanted: Role,
    has_failed: bool,
) -> Outcome<Approach, D> {
    let store = &region.replica(stop.place).store;
    if let Some(Whereabouts::At(address)) = store.whereabouts() {
        return Ok(Approach::At(address));
    }
    let other = other_than(region, stop.place, wanted);
    let is_known = other.is_some_and(|it| region.replica(it.place).store.has_address());
    match resolve(call, store, Need::given(is_known)).await {
        Ok(Whereabouts::At(address)) => Ok(Approach::At(address)),
        Ok(Whereabouts::Removed) => Ok(Approach::Removed),
        Err(error) => other.filter(|_| is_known || !has_failed).map(Approach::Instead).ok_or(error),
    }
}

/// How the search for a peer's address ended.
enum Approach {
    At(Arc<Address>),
    Removed,
    /// It could not be had, and this peer is to be asked.
    Instead(Stop),
}
