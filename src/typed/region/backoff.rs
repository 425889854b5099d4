//! What one request carries from try to try.

use std::collections::BTreeMap;
use std::time::Duration;

use super::budget::{Budget, Cause};
use super::info::RegionInfo;
use super::trail::Trail;
use crate::typed::jitter::Jitter;

/// One request's retries: its budget of waits, and which peers it has tried and what they said.
/// Make one for each request, or clone an unused one.
///
/// Each cause of a wait has a ceiling of its own, which doubles from its first to its longest. A
/// wait is between half and all of that.
///
/// ```
/// use std::time::Duration;
/// use blockwash::region::Backoff;
///
/// let mut backoff = Backoff::new(Duration::from_secs(1));
/// let waits: Vec<_> = std::iter::from_fn(|| backoff.next_wait()).collect();
/// assert!(waits[0] <= Duration::from_millis(2));
/// assert_eq!(waits.iter().sum::<Duration>(), Duration::from_secs(1));
/// ```
#[derive(Clone, Debug)]
pub struct Backoff {
    pub(super) budget: Budget,
    /// By the region's id. A request that succeeds at once has none.
    pub(super) trails: BTreeMap<u64, Trail>,
    /// The region that it last gave up on.
    pub(super) abandoned: Option<Box<RegionInfo>>,
    pub(super) is_undetermined: bool,
}

impl Backoff {
    /// Waits that add up to `budget`.
    pub const fn new(budget: Duration) -> Self {
        let budget = Budget::new(budget);
        Self { budget, trails: BTreeMap::new(), abandoned: None, is_undetermined: false }
    }

    /// Sets the first ceiling and the longest, for every cause. Neither is taken as less than a
    /// microsecond, so the budget always runs out.
    #[must_use]
    pub fn waits(mut self, first: Duration, longest: Duration) -> Self {
        let longest = longest.max(Duration::from_micros(1));
        self.budget.ceilings = Some([first.clamp(Duration::from_micros(1), longest), longest]);
        self
    }

    /// Makes the jitter repeatable.
    #[must_use]
    pub const fn jitter_seed(mut self, seed: u64) -> Self {
        self.budget.jitter = Some(Jitter(seed));
        self
    }

    /// Takes a wait out of the budget for a reason of the caller's own, or returns `None` if that
    /// is spent. By default its ceiling grows from 2 ms to 500 ms.
    pub fn next_wait(&mut self) -> Option<Duration> {
        self.budget.wait(Cause::Routing)
    }

    /// Whether a write that has failed may have happened all the same: one of its tries got no
    /// answer, or one that a store can give after proposing it. Those are
    /// [`UndeterminedResult`](super::StoreError::UndeterminedResult),
    /// [`StaleCommand`](super::StoreError::StaleCommand),
    /// [`RegionNotFound`](super::StoreError::RegionNotFound) and
    /// [`Unknown`](super::StoreError::Unknown).
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// use blockwash::region::{Action, Backoff, Role, StoreError};
    ///
    /// let target = regions.target(&regions.locate(b"apple")?, Role::Leader)?.expect("a valid region");
    /// let mut backoff = Backoff::default();
    /// assert_eq!(regions.on_error(target, &StoreError::UndeterminedResult, &mut backoff), Action::Fail);
    /// assert!(backoff.is_undetermined());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_undetermined(&self) -> bool {
        self.is_undetermined
    }

    /// Whether the driver has been waited for long enough to take its word over the cache's.
    pub(super) fn is_overdue(&self) -> bool {
        self.budget.is_overdue(self.budget.spent())
    }
}

/// A budget of 20 seconds.
impl Default for Backoff {
    fn default() -> Self {
        Self::new(Duration::from_secs(20))
    }
}
