//! What a caller asks for, and each region's share of that.

use std::time::Duration;

use super::range::KeyRange;
use super::region::Region;

/// A plan over some ranges of keys, as of a timestamp.
///
/// ```
/// use blockwash::query::{KeyRange, Query};
///
/// let days = [KeyRange::new(b"2025-01-01", b"2025-01-16")?];
/// let query = Query::new(b"sum(amount)", &days, 1_000);
/// # Ok::<(), blockwash::query::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Query<'a> {
    pub(super) plan: &'a [u8],
    ranges: &'a [KeyRange<'a>],
    pub(super) timestamp: u64,
    pub(super) patience: Option<Duration>,
}

impl<'a> Query<'a> {
    /// `plan` has to hold all that the result depends on besides the data, such as the schema's
    /// version and the time zone, and should hold neither the ranges nor the timestamp. The order
    /// of the ranges is kept, and is part of the key.
    pub fn new(plan: &'a [u8], ranges: &'a [KeyRange<'a>], timestamp: u64) -> Self {
        Self { plan, ranges, timestamp, patience: None }
    }

    /// Limits how long [`run`](super::QueryCache::run) waits for other calls' computations, over
    /// all its parts. It then computes the rest itself. An async caller gives up by dropping its
    /// future.
    #[must_use]
    pub fn wait_at_most(mut self, limit: Duration) -> Self {
        self.patience = Some(limit);
        self
    }

    /// A task for each region that the ranges touch.
    pub(super) fn tasks(
        self,
        regions: impl IntoIterator<Item: Into<Target<'a>>>,
    ) -> Vec<(Validity<'a>, Task<'a>)> {
        let tasks = regions.into_iter().map(Into::into).enumerate().map(|(region, target)| {
            let ranges = self.ranges.iter().filter_map(|range| range.clip(target.bounds));
            (target.validity, Task { region, ranges: ranges.collect() })
        });
        tasks.filter(|(_, task)| !task.ranges.is_empty()).collect()
    }
}

/// A region to run a query on: a [`&Region`](Region), or one that is known by its data version.
///
/// ```
/// use blockwash::query::{Computed, KeyRange, Outcome, Query, QueryCache, Target};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let cache = QueryCache::builder(&tenant, "results").min_compute_time(Default::default()).create()?;
/// let outcomes = [41, 41, 42].map(|version| {
///     let region = Target::versioned(7, KeyRange::ALL, version);
///     let query = Query::new(b"max(price)", &[KeyRange::ALL], 100);
///     cache.run(query, [region], |_| Ok::<_, ()>(Computed::new("99"))).unwrap()[0].outcome()
/// });
/// assert_eq!(outcomes, [Outcome::Stored, Outcome::Hit, Outcome::Stored]);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Target<'a> {
    bounds: KeyRange<'a>,
    validity: Validity<'a>,
}

#[derive(Clone, Copy, Debug)]
pub enum Validity<'a> {
    Hooks(&'a Region),
    Version { region: u64, version: u64 },
}

impl<'a> Target<'a> {
    /// The region of this id, whose results are served only to calls with the same `version`.
    ///
    /// A version names one state of the region's data, locks included, and is never used for
    /// another: a log's applied index, say. The computation has to scan that state, or
    /// [report](super::Computed::met_newer_data) that it found a later one.
    pub fn versioned(id: u64, bounds: KeyRange<'a>, version: u64) -> Self {
        Self { bounds, validity: Validity::Version { region: id, version } }
    }
}

impl<'a> From<&'a Region> for Target<'a> {
    fn from(region: &'a Region) -> Self {
        Self { bounds: region.bounds(), validity: Validity::Hooks(region) }
    }
}

/// One region's share of a query, for the caller to compute.
///
/// ```
/// use blockwash::query::{Computed, KeyRange, Query, QueryCache, Region, Task};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let regions = Region::new(&tenant, KeyRange::ALL)?.split(b"m")?;
/// let ranges = [KeyRange::new(b"k", b"p")?];
/// let first_key = |task: Task| Ok::<_, String>(Computed::new(task.ranges()[0].start()));
/// let cache = QueryCache::new(&tenant, "results")?;
/// let parts = cache.run(Query::new(b"plan", &ranges, 1), &regions, first_key)?;
/// assert_eq!([&parts[0][..], &parts[1][..]], [b"k", b"m"]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Task<'a> {
    region: usize,
    ranges: Vec<KeyRange<'a>>,
}

impl<'a> Task<'a> {
    /// The region's position among those that the call was given.
    pub fn region(&self) -> usize {
        self.region
    }

    /// The query's ranges, cut to the region's bounds. There is at least one, and none is empty.
    pub fn ranges(&self) -> &[KeyRange<'a>] {
        &self.ranges
    }
}
