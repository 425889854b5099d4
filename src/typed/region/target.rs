//! Choosing the peer and the address for a request.

use std::fmt;
use std::sync::Arc;

use super::cache::RegionCache;
use super::driver::Driver;
use super::entry::{Region, Replica};
use super::error::Error;
use super::info::Peer;
use super::store::{Address, Permit, Whereabouts};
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
    pub(super) place: u8,
    pub(super) address: Arc<Address>,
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
        self.region.replica(self.place).peer
    }

    /// The address of the peer's store.
    pub fn address(&self) -> &str {
        &self.address.text
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Target"))
            .field("region", &self.region.id())
            .field("peer", &self.peer())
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
    /// [`Error::Driver`], [`StoreAtLimit`](Error::StoreAtLimit), or
    /// [`NoPeer`](Error::NoPeer) if it has no columnar learner that is up. The region is
    /// invalidated then, since it may have gained one.
    pub fn target(&self, region: &Region, role: Role) -> Result<Option<Target>, Error<D::Error>> {
        block_on(self.target_async(region, role))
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
        // Each round but the last finds one of the region's stores removed.
        loop {
            let now = self.now();
            if !region.renew(&self.0.settings.lifetime, now) {
                return Ok(None);
            }
            let Some(place) = self.choose(region, role, now) else {
                region.invalidate();
                return Err(Error::NoPeer { region: region.id() });
            };
            let store = &region.replica(place).store;
            let store_epoch = store.epoch();
            let Whereabouts::At(address) = self.resolve(store).await? else { continue };
            let at_limit = || Error::StoreAtLimit { store: store.id() };
            let take = |limit| Permit::take(store, limit).ok_or_else(at_limit);
            let _permit = self.0.settings.store_limit.map(take).transpose()?;
            return Ok(Some(Target {
                region: region.clone(),
                place,
                address,
                store_epoch,
                _permit,
            }));
        }
    }

    fn choose(&self, region: &Region, role: Role, now: u64) -> Option<u8> {
        let (leader, limit) = (region.lead().place, self.0.settings.store_limit);
        let is_ready = |replica: &Replica| {
            !replica.store.is_shunned(now) && limit.is_none_or(|it| replica.store.has_room(it))
        };
        let up = region.replicas().filter(|(_, replica)| replica.is_up());
        match role {
            Role::Leader => Some(leader),
            Role::Follower => {
                let followers = up.filter(|&(place, replica)| {
                    place != leader && !replica.peer.is_columnar() && is_ready(replica)
                });
                in_turn(followers, region.take_turn(false)).or(Some(leader))
            }
            Role::Columnar => {
                let (all, turn) =
                    (up.filter(|(_, it)| it.peer.is_columnar()), region.take_turn(true));
                in_turn(all.clone().filter(|(_, it)| is_ready(it)), turn)
                    .or_else(|| in_turn(all, turn))
            }
        }
    }
}

fn in_turn<T>(candidates: impl Iterator<Item = (u8, T)> + Clone, turn: usize) -> Option<u8> {
    let count = candidates.clone().count();
    // Cycling, since a candidate may drop out between the two passes.
    candidates.cycle().nth(turn.checked_rem(count)?).map(|(place, _)| place)
}
