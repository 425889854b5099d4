//! Runs a query over many regions.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::builder::QueryCacheBuilder;
use super::join::try_join;
use super::lookup::{Results, Slot, Step};
use super::part::{Computed, Outcome, Part};
use super::request::{Query, Target, Task, Validity};
use crate::{CacheStats, Error, Tenant, Wait};

/// Keeps each region's results for as long as they are valid and the pool has room. It is cheap to
/// clone, and its memory is freed with the last clone.
///
/// The [module's documentation](super) says what it assumes of the engine.
///
/// ```
/// use std::time::Duration;
/// use blockwash::query::{Computed, KeyRange, Outcome, Query, QueryCache, Region};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let cache = QueryCache::new(&tenant, "results")?;
/// let months = Region::new(&tenant, KeyRange::ALL)?.split(b"02-01")?;
/// let sum = |_| Ok::<_, String>(Computed::new("7").compute_time(Duration::from_millis(20)));
///
/// let until_the_15th = [KeyRange::new(b"01-01", b"02-16")?];
/// let until_the_16th = [KeyRange::new(b"01-01", b"02-17")?];
/// cache.run(Query::new(b"sum(amount)", &until_the_15th, 100), &months, sum)?;
/// let parts = cache.run(Query::new(b"sum(amount)", &until_the_16th, 101), &months, sum)?;
/// assert_eq!([parts[0].outcome(), parts[1].outcome()], [Outcome::Hit, Outcome::Stored]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct QueryCache(Arc<Shared>);

struct Shared {
    /// No result's validity depends on it, so it orders nothing.
    enabled: AtomicBool,
    results: Results,
}

impl QueryCache {
    /// A cache with default settings.
    ///
    /// # Errors
    ///
    /// As for [`QueryCacheBuilder::create`].
    pub fn new(tenant: &Tenant, name: &str) -> Result<Self, Error> {
        Self::builder(tenant, name).create()
    }

    /// Starts a cache that has settings.
    pub fn builder<'t>(tenant: &'t Tenant, name: &str) -> QueryCacheBuilder<'t> {
        QueryCacheBuilder::new(tenant, name)
    }

    pub(super) fn assemble(results: Results) -> Self {
        Self(Arc::new(Shared { enabled: AtomicBool::new(true), results }))
    }

    /// One part for each of `regions` that the query's ranges touch, in the order of `regions`.
    /// Keys that are in none of them are left out.
    ///
    /// `compute` is called once, on this thread, for each part that is not cached. If another call
    /// is already computing a part, this one does its other parts and then waits; it computes that
    /// part itself if the other's result may not be shared. So `compute` must not run the query that
    /// it is part of.
    ///
    /// If the other's computation fails, one of its waiters takes over. If that fails too, each of
    /// the rest computes for itself.
    ///
    /// # Errors
    ///
    /// The first error of this call's own `compute`. The parts computed before it stay cached.
    pub fn run<'a, E>(
        &self,
        query: Query<'a>,
        regions: impl IntoIterator<Item: Into<Target<'a>>>,
        mut compute: impl FnMut(Task<'a>) -> Result<Computed, E>,
    ) -> Result<Vec<Part>, E> {
        let (enabled, tasks) = (self.is_enabled(), query.tasks(regions));
        let (mut parts, mut waits) = (Vec::with_capacity(tasks.len()), Vec::new());
        for (validity, task) in tasks {
            match self.first_step(enabled, query, validity, &task) {
                Step::Done(part) => parts.push(part),
                Step::Compute(destination) => parts.push(destination.deliver(compute(task))?),
                waiting @ Step::Wait(..) => waits.push((task, waiting)),
            }
        }
        // Nobody is waiting for this call by now, so two calls cannot wait for each other.
        let mut patience = query.patience;
        for (task, mut step) in waits {
            parts.push(loop {
                step = match step {
                    Step::Done(part) => break part,
                    Step::Compute(destination) => break destination.deliver(compute(task))?,
                    Step::Wait(slot, wait) => wait_for(slot, wait, &mut patience),
                };
            });
        }
        parts.sort_unstable_by_key(Part::region);
        Ok(parts)
    }

    /// Like [`run`](Self::run), on any async runtime, and for
    /// [several regions at a time](QueryCacheBuilder::concurrency). If it is dropped, one of the calls
    /// that were waiting for each of its parts takes over.
    ///
    /// # Errors
    ///
    /// As for [`run`](Self::run). The other computations are dropped.
    pub fn run_async<'a, E, Compute, Computing, Regions>(
        &'a self,
        query: Query<'a>,
        regions: Regions,
        compute: Compute,
    ) -> impl Future<Output = Result<Vec<Part>, E>> + use<'a, E, Compute, Computing, Regions>
    where
        Regions: IntoIterator<Item: Into<Target<'a>>>,
        Compute: Fn(Task<'a>) -> Computing,
        Computing: Future<Output = Result<Computed, E>>,
    {
        // Outside the future, which is then `Send` whatever the iterator is.
        let tasks = query.tasks(regions);
        async move {
            let (enabled, compute) = (self.is_enabled(), &compute);
            let mut tasks = tasks.into_iter();
            let next_part = move || {
                let (validity, task) = tasks.next()?;
                Some(finish(self.first_step(enabled, query, validity, &task), task, compute))
            };
            try_join(next_part, self.0.results.settings.concurrency).await
        }
    }

    /// Switches the cache on or off. Switching it off drops its results, and from then on it adds
    /// one atomic read to a query.
    ///
    /// The regions' hooks go on counting, so that it can be switched on in the middle of an apply.
    pub fn set_enabled(&self, enabled: bool) {
        if self.0.enabled.swap(enabled, Relaxed) && !enabled {
            self.0.results.entries.clear();
        }
    }

    /// Whether it is switched on, as it is at first.
    pub fn is_enabled(&self) -> bool {
        self.0.enabled.load(Relaxed)
    }

    /// See [`QueryCacheBuilder::priority`].
    pub fn priority(&self) -> u32 {
        self.0.results.entries.priority()
    }

    /// Changes the priority, of the results that it has too.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`] for zero.
    pub fn set_priority(&self, priority: u32) -> Result<(), Error> {
        self.0.results.entries.set_priority(priority)
    }

    /// The figures of its cache, where each region's result is an entry. Invalid results count
    /// until they are washed, and one that is too new for its reader counts as a hit.
    /// [`Part::outcome`] is exact.
    pub fn stats(&self) -> CacheStats {
        self.0.results.entries.stats()
    }

    fn first_step<'a>(
        &'a self,
        enabled: bool,
        query: Query<'_>,
        validity: Validity<'a>,
        task: &Task<'_>,
    ) -> Step<'a> {
        if enabled {
            self.0.results.look_up(query, validity, task)
        } else {
            Step::uncached(task, Outcome::Disabled)
        }
    }
}

/// Blocks, and takes the time for that out of `patience`.
fn wait_for<'a>(slot: Slot<'a>, wait: Wait<'a>, patience: &mut Option<Duration>) -> Step<'a> {
    let Some(left) = patience else { return slot.resume(wait.wait()) };
    let began = Instant::now();
    let outcome = wait.wait_timeout(*left);
    *left = left.saturating_sub(began.elapsed());
    match outcome {
        Ok(entry) => slot.resume(entry),
        Err(_) => slot.start(None),
    }
}

async fn finish<'a, E, Computing: Future<Output = Result<Computed, E>>>(
    mut step: Step<'_>,
    task: Task<'a>,
    compute: &impl Fn(Task<'a>) -> Computing,
) -> Result<Part, E> {
    loop {
        step = match step {
            Step::Done(part) => return Ok(part),
            Step::Compute(destination) => return destination.deliver(compute(task).await),
            Step::Wait(slot, wait) => slot.resume(wait.await),
        };
    }
}

impl fmt::Debug for QueryCache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("QueryCache"))
            .field("name", &self.0.results.entries.name())
            .field("enabled", &self.is_enabled())
            .finish_non_exhaustive()
    }
}
