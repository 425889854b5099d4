//! What a store can answer, and what each answer calls for.

use super::budget::Cause;
use super::info::RegionInfo;
use super::repair::Action;

/// What a store answered instead of serving a request, for
/// [`on_error`](super::RegionCache::on_error). Most are named after the fields of kvproto's
/// `errorpb.Error`.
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
    /// Another store has the address now, or is at the other end of the connection. The caller has
    /// to [reconnect](Self::needs_reconnect).
    #[error("the address is another store's")]
    StoreNotMatch,
    /// The store has no peer of the region. One that was removed under a write may have proposed it.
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
    /// The request was overtaken by a change of leader, or by the store's shutdown. A write may
    /// have been proposed already.
    #[error("the command is stale")]
    StaleCommand,
    /// The request is too large to be replicated.
    #[error("the Raft entry is too large")]
    RaftEntryTooLarge,
    /// There was no answer: the connection could not be made, or broke. A request that the caller
    /// cancelled is not one.
    #[error("the store cannot be reached")]
    Unreachable,
    /// The request was sent, and its deadline passed. The store may only be slow, so its other
    /// regions are left alone unless a [check](super::Driver::check_liveness) finds it dead.
    #[error("the store did not answer in time")]
    TimedOut,
    /// A new leader has yet to fetch a timestamp from the driver.
    #[error("the leader's maximum timestamp is not synchronized yet")]
    MaxTimestampNotSynced,
    /// The region cannot confirm a read just now, as during a split.
    #[error("the read index is not ready")]
    ReadIndexNotReady,
    /// The region takes no writes while it is being merged.
    #[error("the region is being merged")]
    ProposalInMergingMode,
    /// The peer has yet to get the region's data.
    #[error("the peer is not initialized")]
    RegionNotInitialized,
    /// A store of the region has no room for the write.
    #[error("the disk is full")]
    DiskFull,
    /// The peer has not caught up with the timestamp of a stale read.
    #[error("the peer's data is not ready")]
    DataIsNotReady,
    /// The region is under unsafe recovery.
    #[error("the region is being recovered")]
    RecoveryInProgress,
    /// The peer is a witness, and has no data.
    #[error("the peer is a witness")]
    IsWitness,
    /// The store's peer of the region has another id.
    #[error("the store has another peer of the region")]
    MismatchPeerId,
    /// The request was cut by buckets that are out of date. The cache keeps no buckets, so the
    /// caller updates its own from the answer.
    #[error("the region's buckets have another version")]
    BucketVersionNotMatch,
    /// The region is being set back to an earlier time.
    #[error("a flashback is in progress")]
    FlashbackInProgress,
    /// The second phase of a flashback came without the first.
    #[error("the region is not prepared for a flashback")]
    FlashbackNotPrepared,
    /// The store cannot tell whether the write has happened. It is never sent again, and
    /// [`Backoff::is_undetermined`](super::Backoff::is_undetermined) says so.
    #[error("the write may or may not have happened")]
    UndeterminedResult,
    /// A region error that has no variant here.
    #[error("the store gave an unknown region error")]
    Unknown,
}

impl StoreError {
    /// Whether the caller has to close the connection that gave this answer, before it acts on
    /// [`on_error`](super::RegionCache::on_error).
    ///
    /// A store can move to another host and keep its name, as in Kubernetes. The driver then gives
    /// the same address as before, and only a new connection looks the name up again.
    ///
    /// ```
    /// use blockwash::region::StoreError;
    ///
    /// assert!(StoreError::StoreNotMatch.needs_reconnect());
    /// assert!(!StoreError::ServerIsBusy.needs_reconnect());
    /// ```
    pub fn needs_reconnect(&self) -> bool {
        matches!(self, Self::StoreNotMatch)
    }

    /// Whether the store may have carried the request out all the same.
    pub(super) fn is_undetermined(&self) -> bool {
        use StoreError::*;
        match self {
            // A peer that stops or is removed gives these to the writes that it has proposed, which
            // the other peers may yet commit.
            StaleCommand | RegionNotFound => true,
            UndeterminedResult | TimedOut | Unreachable | Unknown => true,
            // A write gets these before it is proposed, or from a check that every peer makes
            // before applying it.
            NotLeader(_)
            | StoreNotMatch
            | KeyNotInRegion
            | EpochNotMatch(_)
            | ServerIsBusy
            | RaftEntryTooLarge
            | MaxTimestampNotSynced
            | ReadIndexNotReady
            | ProposalInMergingMode
            | RegionNotInitialized
            | DiskFull
            | DataIsNotReady
            | RecoveryInProgress
            | IsWitness
            | MismatchPeerId
            | BucketVersionNotMatch
            | FlashbackInProgress
            | FlashbackNotPrepared => false,
        }
    }
}

/// When the next try is made, before the request's budget has its say.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pace {
    Now(Action),
    Wait(Cause),
}

/// How long a request for the leader stays with the peer that answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stay {
    No,
    /// The repair may be all that it takes.
    Once,
    /// The trouble usually passes.
    AWhile,
}

/// What an answer says of the peer's place in the region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Shown {
    Nothing,
    /// It is at work on the region, as far as can be told.
    Member,
    /// It has the region and does not lead it. With the place of the peer that does.
    Follower(Option<u8>),
}

/// What an answer calls for.
#[derive(Clone, Copy, Debug)]
pub(super) struct Remedy {
    /// Sets the wait before the same peer is asked again.
    pub cause: Cause,
    pub stay: Stay,
    /// The pace if the request stays, and if it moves on.
    pub staying: Pace,
    pub moving: Pace,
    pub shown: Shown,
    /// Whether the driver is to be asked about the region.
    pub reloads: bool,
    /// Whether other followers would answer the same.
    pub needs_leader: bool,
}

impl Remedy {
    /// Another peer may do better.
    pub const ELSEWHERE: Self = Self {
        cause: Cause::Routing,
        stay: Stay::No,
        staying: Pace::Now(Action::Retry),
        moving: Pace::Now(Action::Retry),
        shown: Shown::Nothing,
        reloads: false,
        needs_leader: false,
    };
    pub const RETRY: Self = Self { stay: Stay::Once, ..Self::ELSEWHERE };
    pub const RELOCATE: Self = Self {
        staying: Pace::Now(Action::Relocate),
        moving: Pace::Now(Action::Relocate),
        ..Self::RETRY
    };
    pub const RELOAD: Self = Self { reloads: true, ..Self::RELOCATE };
    pub const ON_LEADER: Self = Self { needs_leader: true, shown: Shown::Member, ..Self::RETRY };
    pub const ELECTION: Self =
        Self { stay: Stay::No, shown: Shown::Follower(None), ..Self::wait(Cause::Election) };
    pub const BUSY: Self = Self { moving: Pace::Now(Action::Retry), ..Self::wait(Cause::Busy) };
    pub const SLOW: Self =
        Self { cause: Cause::NoAnswer, staying: Pace::Wait(Cause::NoAnswer), ..Self::RETRY };
    pub const LOST_FOLLOWER: Self = Self { cause: Cause::NoAnswer, ..Self::ELSEWHERE };
    /// Another follower is there at once, but another leader takes an election.
    pub const LOST_LEADER: Self =
        Self { moving: Pace::Wait(Cause::Election), reloads: true, ..Self::LOST_FOLLOWER };

    pub const fn led_from(place: u8) -> Self {
        Self { shown: Shown::Follower(Some(place)), ..Self::ELSEWHERE }
    }

    pub const fn wait(cause: Cause) -> Self {
        let (stay, shown, pace) = (Stay::AWhile, Shown::Member, Pace::Wait(cause));
        Self { cause, stay, staying: pace, moving: pace, shown, ..Self::ELSEWHERE }
    }

    pub const fn wait_and_reload(cause: Cause) -> Self {
        Self { stay: Stay::Once, shown: Shown::Nothing, reloads: true, ..Self::wait(cause) }
    }
}
