//! From a store's answer to a repair of the cache and the caller's next step.

use std::time::Duration;

use super::answer::{Remedy, StoreError};
use super::backoff::Backoff;
use super::budget::Cause;
use super::info::RegionInfo;
use super::map::Authority;
use super::routes::Routes;
use super::steer::Steering;
use super::target::{Role, Target};
use super::trail::Trail;

/// What to do about a request that failed.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use blockwash::region::{Action, Backoff, Role, StoreError};
///
/// let region = regions.locate(b"apple")?;
/// let target = regions.target(&region, Role::Leader)?.expect("a valid region");
/// let action = regions.on_error(target, &StoreError::NotLeader(Some(12)), &mut Backoff::default());
/// assert_eq!(action, Action::Retry);
/// assert_eq!(region.leader().map(Peer::id), Some(12));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
// A retry loop has to handle each of these, so a catch-all arm would only hide a new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[must_use]
pub enum Action {
    /// Get a new target in the same region, and send the request again now.
    Retry,
    /// Wait for so long, and then do as for `Retry`.
    Backoff(Duration),
    /// Locate the request's keys again. They may be in several regions by now.
    Relocate,
    /// Give up: the request cannot succeed, or its budget is spent.
    Fail,
}

/// See [`RegionCache::on_error`](super::RegionCache::on_error).
pub(super) fn on_error(
    routes: &Routes,
    target: Target,
    error: &StoreError,
    backoff: &mut Backoff,
) -> Action {
    let Backoff { budget, trails, abandoned, is_undetermined } = backoff;
    *is_undetermined |= error.is_undetermined();
    let trail = trails.entry(target.region.id()).or_insert_with(|| Trail::new(&target));
    if trail.epoch != target.region.epoch() {
        *trail = Trail::new(&target);
    }
    let Some(remedy) = repair(routes, &target, error, trail) else { return Action::Fail };
    routes.shelter(&target.region);
    Steering { routes, target: &target, remedy, trail, budget, abandoned }.decide()
}

/// `None` if the request must not be sent again.
///
/// Marks go on the target's own entry and address, so a late report cannot touch newer ones.
fn repair(
    routes: &Routes,
    target: &Target,
    error: &StoreError,
    trail: &mut Trail,
) -> Option<Remedy> {
    use StoreError::*;
    Some(match error {
        NotLeader(Some(peer)) => {
            target.region.place_of_leader(*peer).map_or(Remedy::RELOAD, Remedy::led_from)
        }
        NotLeader(None) => Remedy::ELECTION,
        RegionNotFound | KeyNotInRegion | MismatchPeerId => Remedy::RELOAD,
        BucketVersionNotMatch => Remedy::RELOCATE,
        EpochNotMatch(current) => follow_epoch(routes, target, current, trail),
        StoreNotMatch => {
            target.address.doubt();
            Remedy::RETRY
        }
        Unreachable | TimedOut if target.store().has_moved_from(&target.address) => Remedy::RETRY,
        Unreachable => avoid_store(routes, target),
        TimedOut => {
            target.store().time_out(&target.address, routes.now());
            Remedy::SLOW
        }
        ServerIsBusy => Remedy::BUSY,
        StaleCommand => Remedy::wait(Cause::StaleCommand),
        MaxTimestampNotSynced => Remedy::wait(Cause::MaxTimestamp),
        ReadIndexNotReady => Remedy::wait(Cause::ReadIndex),
        ProposalInMergingMode => Remedy::wait(Cause::Merging),
        RegionNotInitialized => Remedy::wait(Cause::NotInitialized),
        DiskFull => Remedy::wait(Cause::DiskFull),
        RecoveryInProgress => Remedy::wait_and_reload(Cause::Recovery),
        IsWitness => Remedy::wait_and_reload(Cause::Witness),
        DataIsNotReady => Remedy::ON_LEADER,
        FlashbackInProgress if target.role() == Role::Follower => Remedy::ON_LEADER,
        Unknown => Remedy::ELSEWHERE,
        FlashbackInProgress | FlashbackNotPrepared => return None,
        RaftEntryTooLarge | UndeterminedResult => return None,
    })
}

fn follow_epoch(
    routes: &Routes,
    target: &Target,
    current: &[RegionInfo],
    trail: &mut Trail,
) -> Remedy {
    let region = &target.region;
    if current.iter().any(|info| info.check().is_err()) {
        return Remedy::RELOAD;
    }
    let led: Vec<_> = current.iter().map(|info| led_from(info, target.peer().store())).collect();
    if current.iter().any(|info| region.supersedes(info.id(), info.range(), info.epoch())) {
        // Most likely the store has yet to apply the change that the cache knows of.
        if target.role() == Role::Leader {
            trail.round.older = led;
        }
        return Remedy::wait(Cause::StoreBehind);
    }
    // Installing comes first, so that no lookup in between has to ask the driver.
    let kept = routes.install(&led, Authority::Hearsay);
    kept.iter().for_each(|kept| routes.shelter(kept));
    let is_listed = kept.iter().any(|kept| kept.serial() == region.serial());
    if is_listed { Remedy::RELOCATE } else { Remedy::RELOAD }
}

fn avoid_store(routes: &Routes, target: &Target) -> Remedy {
    let (region, store) = (&target.region, target.store());
    store.suspect();
    store.avoid(&target.address, routes.now());
    // A new epoch would invalidate a newer entry that is led from the same store. If the
    // store is still away, that entry's own requests will say so.
    if routes.table.map().rivals(region).any(|rival| rival.serial() != region.serial()) {
        return Remedy::RELOAD;
    }
    routes.end_epoch(store, target.store_epoch);
    if target.role() == Role::Leader { Remedy::LOST_LEADER } else { Remedy::LOST_FOLLOWER }
}

/// A store does not say who leads the regions that it lists. After a split it usually does itself.
fn led_from(info: &RegionInfo, store: u64) -> RegionInfo {
    let local = info.peers().iter().find(|peer| peer.store() == store && peer.is_voter());
    match (info.leader(), local) {
        (None, Some(peer)) => info.clone().led_by(peer.id()),
        _ => info.clone(),
    }
}
