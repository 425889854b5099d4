//! Regions of ten one-byte keys each, and a computation that describes its task.

use std::convert::Infallible;
use std::time::Duration;

use blockwash::query::{
    Computed, KeyRange, Outcome, Part, Query, QueryCache, Region, Target, Task,
};
use blockwash::{ManualClock, Pool, Quota, Tenant};

pub const WHOLE: &[KeyRange] = &[KeyRange::ALL];

pub struct Engine {
    pub tenant: Tenant,
    pub clock: ManualClock,
    pub cache: QueryCache,
    pub regions: Vec<Region>,
}

impl Engine {
    pub fn new(regions: u8) -> Self {
        let clock = ManualClock::new();
        let pool = Pool::builder(128 << 20).background_washer(false).clock(clock.clone()).build();
        let tenant = pool.unwrap().add_tenant("t", Quota::new(0, 128 << 20)).unwrap();
        let region = |at: u8| Region::new(&tenant, range(&[10 * at], &[10 * at + 10])).unwrap();
        let regions = (0..regions).map(region).collect();
        Self { cache: QueryCache::new(&tenant, "results").unwrap(), tenant, clock, regions }
    }

    /// Checks that each part, cached or not, answers its own task.
    pub fn run<'a>(
        &self,
        query: Query<'a>,
        regions: impl IntoIterator<Item: Into<Target<'a>>>,
    ) -> Vec<Outcome> {
        let regions: Vec<Target> = regions.into_iter().map(Into::into).collect();
        let mut computed = Vec::new();
        let Ok(parts) = self.cache.run(query, regions.clone(), |task| {
            computed.push(task.region());
            describe(task)
        });
        let missed = parts.iter().filter(|part| part.outcome() != Outcome::Hit);
        assert_eq!(missed.map(Part::region).collect::<Vec<_>>(), computed);

        let off = QueryCache::new(&self.tenant, "off").unwrap();
        off.set_enabled(false);
        let Ok(expected) = off.run(query, regions, describe);
        assert_eq!(contents(&parts), contents(&expected));
        outcomes(&parts)
    }

    pub fn run_whole(&self) -> Vec<Outcome> {
        self.run(whole(), &self.regions)
    }

    /// The outcome for the first region alone.
    pub fn run_first(&self, compute: impl Fn() -> Computed) -> Outcome {
        let Ok(parts) = self.cache.run(whole(), &self.regions[..1], |_| ok(compute()));
        parts[0].outcome()
    }
}

pub fn whole() -> Query<'static> {
    Query::new(b"plan", WHOLE, 100)
}

pub fn range<'a>(start: &'a [u8], end: &'a [u8]) -> KeyRange<'a> {
    KeyRange::new(start, end).unwrap()
}

pub fn ok(computed: Computed) -> Result<Computed, Infallible> {
    Ok(computed)
}

/// A result that took long enough to be admitted.
pub fn slow(bytes: impl Into<Vec<u8>>) -> Computed {
    Computed::new(bytes).compute_time(Duration::from_secs(1))
}

pub fn describe(task: Task<'_>) -> Result<Computed, Infallible> {
    Ok(slow(format!("{:?}", task.ranges())))
}

pub fn outcomes(parts: &[Part]) -> Vec<Outcome> {
    parts.iter().map(Part::outcome).collect()
}

pub fn contents(parts: &[Part]) -> Vec<(usize, &[u8])> {
    parts.iter().map(|part| (part.region(), &part[..])).collect()
}
