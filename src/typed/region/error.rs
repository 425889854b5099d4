//! Why there is no region, or no peer, to return.

use super::key::KeyRange;

/// Why a call on a [`RegionCache`](super::RegionCache) failed. A full pool is never the reason.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use blockwash::region::{Locator, Error};
///
/// let missing = regions.locate(Locator::Id(404));
/// assert!(matches!(missing, Err(Error::NoSuchRegion { region: 404, .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error<E> {
    /// This call's own request to the driver failed. Nobody gets another caller's error.
    #[error("the placement driver failed")]
    Driver(#[source] E),

    /// The driver described an impossible region. Nothing of that reply was cached.
    #[error(transparent)]
    Malformed(#[from] MalformedRegion),

    /// A range that the caller gave starts after its end.
    #[error("the range {range:?} starts after its end")]
    #[non_exhaustive]
    BackwardsRange {
        /// The range.
        range: KeyRange,
    },

    /// The driver knows no region with this id.
    #[error("there is no region {region}")]
    #[non_exhaustive]
    NoSuchRegion {
        /// The id.
        region: u64,
    },

    /// For a whole backoff budget the driver had no region, or only one older than the cache has
    /// seen, or in a scan only one without a leader.
    #[error("the placement driver gave no usable region within the backoff budget")]
    Unavailable,

    /// The region has no peer for the request: none of that kind, or only down or removed ones.
    #[error("region {region} has no peer that can take the request")]
    #[non_exhaustive]
    NoPeer {
        /// Its id.
        region: u64,
    },

    /// The store has as many requests in flight as
    /// [it may](super::RegionCacheBuilder::store_limit).
    #[error("store {store} is at its limit of requests in flight")]
    #[non_exhaustive]
    StoreAtLimit {
        /// Its id.
        store: u64,
    },
}

/// What is impossible about a [`RegionInfo`](super::RegionInfo).
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use blockwash::region::MalformedRegion;
///
/// let refused = regions.insert(&[RegionInfo::new(9, KeyRange::new("", ""), Epoch::new(1, 9), [])]);
/// assert!(matches!(refused, Err(MalformedRegion::NoPeers { region: 9, .. })));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MalformedRegion {
    /// Its start is not before its end.
    #[error("region {region} does not start before its end")]
    #[non_exhaustive]
    EmptyRange {
        /// Its id.
        region: u64,
    },

    /// It has no peers.
    #[error("region {region} has no peers")]
    #[non_exhaustive]
    NoPeers {
        /// Its id.
        region: u64,
    },

    /// It has more than 255 peers.
    #[error("region {region} has more than {} peers", super::lead::MOST_PEERS)]
    #[non_exhaustive]
    TooManyPeers {
        /// Its id.
        region: u64,
    },
}
