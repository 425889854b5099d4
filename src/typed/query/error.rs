//! What can go wrong.

use super::gate::Refusal;

/// Why a range or a change to a region was refused. Nothing has changed then.
///
/// ```
/// use blockwash::query::{Error, KeyRange};
///
/// assert!(matches!(KeyRange::new(b"z", b"a"), Err(Error::BackwardsRange)));
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A range starts after its end.
    #[error("the range starts after its end")]
    BackwardsRange,

    /// A split would leave one of the halves without keys.
    #[error("a region can be split only at a key strictly inside its bounds")]
    SplitOutsideRegion,

    /// The second region of a merge does not start where the first ends.
    #[error("a region can be merged only with the one that starts where it ends")]
    NotAdjacent,

    /// The region has been split or merged. Use the regions that this returned.
    #[error("the region has been split or merged")]
    Retired,

    /// A region cannot be split or merged while a write is being applied to it.
    #[error("a write is being applied to the region")]
    Applying,

    /// The tenant could not be charged for a new region.
    #[error(transparent)]
    Pool(#[from] crate::Error),
}

impl Error {
    pub(super) fn refused(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Retired => Self::Retired,
            Refusal::Applying => Self::Applying,
        }
    }
}
