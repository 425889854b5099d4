//! Why there is no region, or no peer, to return.

use std::convert::Infallible;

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

    /// For a whole backoff budget the driver had no region for the keys, and the cache had none.
    #[error("the placement driver gave no usable region within the backoff budget")]
    Unavailable,

    /// The region has no peer for the request: none of that kind, or only removed ones.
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

    /// Another caller's request to the driver took longer than this one was
    /// [willing to wait](super::RegionCache::wait_at_most).
    #[error("gave up waiting for another caller's request to the placement driver")]
    TimedOut,
}

impl<E> Error<E> {
    /// The driver's own error, or any other as one of that type. It lets `?` work where the driver's
    /// errors are `anyhow::Error` or `Box<dyn Error>`, which are no [`std::error::Error`] themselves.
    ///
    /// ```
    /// use blockwash::region::{Driver, Error, RegionCache};
    ///
    /// fn region_of(regions: &RegionCache<impl Driver<Error = anyhow::Error>>) -> anyhow::Result<u64> {
    ///     Ok(regions.locate(b"apple").map_err(Error::flatten)?.id())
    /// }
    ///
    /// assert_eq!(Error::Driver(anyhow::anyhow!("no quorum")).flatten().to_string(), "no quorum");
    /// ```
    pub fn flatten(self) -> E
    where
        E: From<Error<Infallible>>,
    {
        E::from(match self {
            Self::Driver(error) => return error,
            Self::Malformed(region) => Error::Malformed(region),
            Self::BackwardsRange { range } => Error::BackwardsRange { range },
            Self::NoSuchRegion { region } => Error::NoSuchRegion { region },
            Self::Unavailable => Error::Unavailable,
            Self::NoPeer { region } => Error::NoPeer { region },
            Self::StoreAtLimit { store } => Error::StoreAtLimit { store },
            Self::TimedOut => Error::TimedOut,
        })
    }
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
