//! From a store's answer to a repair of the cache and the caller's next step.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::backoff::Backoff;
use super::cache::RegionCache;
use super::driver::Driver;
use super::info::RegionInfo;
use super::lifetime::nanos;
use super::target::Target;

/// How long reads that have a choice keep away from a store that could not be reached.
const SHUN: Duration = Duration::from_secs(10);

/// What a store answered instead of serving a request, for [`RegionCache::on_error`].
///
/// ```
/// let answer = blockwash::region::StoreError::NotLeader(Some(12));
/// assert_eq!(answer.to_string(), "the peer is not the leader");
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// With the leader's peer id, if the store knows it.
    #[error("the peer is not the leader")]
    NotLeader(Option<u64>),
    /// Another store has the address now.
    #[error("the address is another store's")]
    StoreNotMatch,
    /// The store has no peer of the region.
    #[error("the store does not have the region")]
    RegionNotFound,
    /// The store's region does not contain the key.
    #[error("the key is not in the region")]
    KeyNotInRegion,
    /// With the regions that the store has in its place. One that names no leader is taken to be
    /// led from that store.
    #[error("the region has another epoch")]
    EpochNotMatch(Vec<RegionInfo>),
    /// The store is overloaded.
    #[error("the store is busy")]
    ServerIsBusy,
    /// The request was overtaken by a change of leader.
    #[error("the command is stale")]
    StaleCommand,
    /// The request is too large to be replicated.
    #[error("the Raft entry is too large")]
    RaftEntryTooLarge,
    /// There was no answer: the connection failed or timed out. A request that the caller
    /// cancelled is not one.
    #[error("the store cannot be reached")]
    Unreachable,
}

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

/// What an answer calls for, before the request's budget has its say.
enum Step {
    Now(Action),
    Wait,
    Fail,
}

impl<D: Driver> RegionCache<D> {
    /// Repairs the cache by what `target` answered, and says what to do next. It never asks the
    /// driver and never sleeps, so it has no async form.
    ///
    /// `backoff` belongs to the request, across all its tries. After eight that needed no wait,
    /// further ones wait too, so every retry loop ends.
    pub fn on_error(&self, target: Target, error: &StoreError, backoff: &mut Backoff) -> Action {
        match self.repair(&target, error) {
            Step::Now(action) if backoff.take_free_retry() => action,
            Step::Now(_) | Step::Wait => backoff.next_wait().map_or(Action::Fail, Action::Backoff),
            Step::Fail => Action::Fail,
        }
    }

    /// Marks go on the target's own entry and address, so a late report cannot touch newer ones.
    fn repair(&self, target: &Target, error: &StoreError) -> Step {
        let region = &target.region;
        match error {
            StoreError::NotLeader(Some(peer)) if region.switch_leader(*peer) => {
                Step::Now(Action::Retry)
            }
            StoreError::NotLeader(Some(_))
            | StoreError::RegionNotFound
            | StoreError::KeyNotInRegion => reload(target),
            StoreError::NotLeader(None) => {
                region.try_next_peer(target.place);
                Step::Wait
            }
            StoreError::StoreNotMatch => {
                target.address.doubt();
                Step::Now(Action::Retry)
            }
            StoreError::EpochNotMatch(current) => self.follow_epoch(target, current),
            StoreError::ServerIsBusy | StoreError::StaleCommand => Step::Wait,
            StoreError::RaftEntryTooLarge => Step::Fail,
            StoreError::Unreachable => self.avoid_store(target),
        }
    }

    fn follow_epoch(&self, target: &Target, current: &[RegionInfo]) -> Step {
        let region = &target.region;
        if current.iter().any(|info| info.check().is_err()) {
            return reload(target);
        }
        if current.iter().any(|info| region.supersedes(info.id(), info.range(), info.epoch())) {
            // The store has yet to apply the change that the cache knows of.
            return Step::Wait;
        }
        let led: Vec<_> =
            current.iter().map(|info| led_from(info, target.peer().store())).collect();
        // Installing comes first, so that no lookup in between has to ask the driver.
        if !self.install(&led, None).iter().any(|kept| kept.serial() == region.serial()) {
            region.invalidate();
        }
        Step::Now(Action::Relocate)
    }

    fn avoid_store(&self, target: &Target) -> Step {
        let (region, now) = (&target.region, self.now());
        let store = &region.replica(target.place).store;
        if store.has_moved_from(&target.address) {
            return Step::Now(Action::Retry);
        }
        target.address.doubt();
        store.shun_until(now.saturating_add(nanos(SHUN)));
        // A new epoch would invalidate a newer entry that is led from the same store. If the
        // store is still away, that entry's own requests will say so.
        if self.0.table.map().rivals(region).any(|rival| rival.serial() != region.serial()) {
            return reload(target);
        }
        if store.end_epoch(target.store_epoch) {
            self.0.counts.store_failures.fetch_add(1, Relaxed);
        }
        // An election takes time, but another follower is there at once.
        if target.place == region.lead().place { Step::Wait } else { Step::Now(Action::Retry) }
    }
}

fn reload(target: &Target) -> Step {
    target.region.invalidate();
    Step::Now(Action::Relocate)
}

/// A store does not say who leads the regions that it lists. After a split it usually does itself.
fn led_from(info: &RegionInfo, store: u64) -> RegionInfo {
    let local = info.peers().iter().find(|peer| peer.store() == store && peer.is_voter());
    match (info.leader(), local) {
        (None, Some(peer)) => info.clone().led_by(peer.id()),
        _ => info.clone(),
    }
}
