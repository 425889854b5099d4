//! What a tenant would miss with another amount of memory.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::raw::RawCache;
use super::usage::{Counts, Usage};
use crate::policy::Tick;
use crate::sync::{Mutex, lock};

/// A cache's recent counts cover three to four times so many ticks. That is about as far back as its sampled
/// uses count, and less would swing with the phase of a loop.
const PERIOD: u32 = 24;

/// Where a cache's recent counts start.
#[derive(Default)]
pub struct Period {
    began: AtomicU32,
    /// Its hits, misses and evictions when each of the last periods began.
    starts: Mutex<[[u64; 3]; 4]>,
}

impl Period {
    pub fn renew(&self, now: Tick, usage: impl FnOnce() -> Usage) {
        if now.since(Tick::from_bits(self.began.load(Relaxed))) >= PERIOD {
            self.began.store(now.to_bits(), Relaxed);
            let (Counts { hits, misses, evictions, .. }, mut starts) =
                (usage().counts, lock(&self.starts));
            // A cache that is idle keeps its last lookups.
            if hits + misses > starts[3][0] + starts[3][1] {
                *starts = [starts[1], starts[2], starts[3], [hits, misses, evictions]];
            }
        }
    }

    fn recent(&self, Counts { hits, misses, evictions, .. }: Counts) -> [f64; 3] {
        let start = lock(&self.starts)[0];
        [0, 1, 2].map(|at| [hits, misses, evictions][at].saturating_sub(start[at]) as f64)
    }
}

/// A tenant's estimated miss ratios, had each of its caches had a multiple of the memory that it has
/// now. From [`TenantStats::miss_curve`](crate::TenantStats::miss_curve).
///
/// They are for its lookups of the last two or three turnovers, and come from the sample of keys that the washer
/// learns from. For a cache whose own keys are not sampled they follow the shape of the pool's curve.
///
/// ```
/// # let tenant = blockwash::Pool::builder(8 << 20).background_washer(false).build()?.add_tenant("t", blockwash::Quota::new(0, 8 << 20))?;
/// // A loop over 12 MB, in a pool of 8 MiB.
/// let pages = tenant.typed_cache::<u64, [u8]>("pages")?;
/// for page in (0..3000).cycle().take(60_000) {
///     pages.get_or_insert_with(&page, || [0; 4000]);
/// }
/// let curve = tenant.stats().miss_curve().unwrap();
/// assert!(curve.at_half() > 0.6 && curve.at_twice() < 0.15);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct MissCurve {
    at_half: f64,
    at_twice: f64,
    at_four_times: f64,
}

/// Its ratios are never NaN.
impl Eq for MissCurve {}

impl MissCurve {
    pub(super) fn new<'a>(caches: impl Iterator<Item = (&'a RawCache, Usage)>) -> Option<Self> {
        let (mut lookups, mut sums) = (0.0, [0.0; 3]);
        for (cache, usage) in caches {
            cache.renew_period();
            let own = cache.cache_meta.sampler.savings(usage.entries).filter(|it| !it.is_empty());
            let savings = own.unwrap_or_else(|| cache.washer.shared_savings());
            let counts @ [hits, misses, _] = cache.events.period.recent(usage.counts);
            if !savings.is_empty() {
                lookups += hits + misses;
                sums.iter_mut().zip(savings.estimate(counts)).for_each(|(sum, it)| *sum += it);
            }
        }
        let [at_half, at_twice, at_four_times] = sums.map(|misses| misses / lookups);
        (lookups > 0.0).then_some(Self { at_half, at_twice, at_four_times })
    }

    /// Misses as a share of lookups, with half the memory.
    pub fn at_half(&self) -> f64 {
        self.at_half
    }

    /// The same with twice the memory.
    pub fn at_twice(&self) -> f64 {
        self.at_twice
    }

    /// The same with four times the memory.
    pub fn at_four_times(&self) -> f64 {
        self.at_four_times
    }
}
