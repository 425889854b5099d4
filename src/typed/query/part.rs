//! One region's result, on its way into the cache and out of it.

use std::ops::Deref;
use std::time::Duration;

use crate::Handle;

/// What a computation returns.
///
/// ```
/// use std::time::Duration;
/// use blockwash::query::Computed;
///
/// # let (sum, met_a_lock) = (7_u64, false);
/// let computed = Computed::new(sum.to_le_bytes())
///     .met_newer_data(met_a_lock)
///     .compute_time(Duration::from_millis(12));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Computed {
    pub(super) bytes: Vec<u8>,
    pub(super) met_newer_data: bool,
    pub(super) compute_time: Option<Duration>,
}

impl Computed {
    /// The result of a scan that met no lock, and no version above its timestamp.
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        Self { bytes: bytes.into(), met_newer_data: false, compute_time: None }
    }

    /// Says whether the scan met a lock, or a version above its timestamp. A later read might then
    /// get another answer with no further write, so this one is returned but not stored.
    pub fn met_newer_data(mut self, met: bool) -> Self {
        self.met_newer_data = met;
        self
    }

    /// The time that admission goes by, in place of how long the call took. That leaves out
    /// queues and the network, when another machine did the work.
    pub fn compute_time(mut self, time: Duration) -> Self {
        self.compute_time = Some(time);
        self
    }
}

/// Where a [`Part`] came from and, if it was computed, whether it was kept or else why not.
///
/// ```
/// # use blockwash::query::{Computed, KeyRange, Outcome, Query, QueryCache, Region};
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let (cache, region) = (QueryCache::new(&tenant, "results")?, Region::new(&tenant, KeyRange::ALL)?);
/// # let query = Query::new(b"plan", &[KeyRange::ALL], 1);
/// let locked = |_| Ok::<_, String>(Computed::new("7").met_newer_data(true));
/// assert_eq!(cache.run(query, [&region], locked)?[0].outcome(), Outcome::MetNewerData);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// It was cached, or another call was already computing it.
    Hit,
    /// It was computed and handed to the pool.
    Stored,
    /// The cache is switched off.
    Disabled,
    /// The computation overlapped an apply or an invalidation, or the region is retired.
    RegionChanged,
    /// The scan met a lock or a newer version.
    MetNewerData,
    /// It is above the [size limit](super::QueryCacheBuilder::max_result_size).
    TooLarge,
    /// It took less than the [least time](super::QueryCacheBuilder::min_compute_time) worth saving.
    TooCheap,
    /// The pool had no room for it, or the cache was cleared or removed meanwhile.
    NoRoom,
}

/// One region's result. It derefs to the bytes, which need not be aligned. A hit is read in place,
/// through a [`Handle`].
///
/// ```
/// # use blockwash::query::{Computed, KeyRange, Query, QueryCache, Region};
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let cache = QueryCache::new(&tenant, "results")?;
/// let regions = Region::new(&tenant, KeyRange::ALL)?.split(b"m")?;
/// let ranges = [KeyRange::starting_at(b"x")];
/// let parts = cache.run(Query::new(b"plan", &ranges, 1), &regions, |_| {
///     Ok::<_, String>(Computed::new("7"))
/// })?;
/// assert_eq!((parts.len(), parts[0].region(), &parts[0][..]), (1, 1, &b"7"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Part {
    region: usize,
    source: Source,
}

#[derive(Clone, Debug)]
enum Source {
    /// An entry, and how many of its bytes are the result.
    Cached(Handle, usize),
    Computed(Vec<u8>, Outcome),
}

impl Part {
    pub(super) fn cached(region: usize, entry: Handle, len: usize) -> Self {
        Self { region, source: Source::Cached(entry, len) }
    }

    pub(super) fn computed(region: usize, computed: Computed, outcome: Outcome) -> Self {
        Self { region, source: Source::Computed(computed.bytes, outcome) }
    }

    /// The region's position among those that the call was given.
    pub fn region(&self) -> usize {
        self.region
    }

    /// What the cache did.
    pub fn outcome(&self) -> Outcome {
        match self.source {
            Source::Cached(..) => Outcome::Hit,
            Source::Computed(_, outcome) => outcome,
        }
    }
}

impl Deref for Part {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.source {
            Source::Cached(entry, len) => &entry[..*len],
            Source::Computed(bytes, _) => bytes,
        }
    }
}

impl AsRef<[u8]> for Part {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
