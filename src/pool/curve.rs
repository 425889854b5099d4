//! What a tenant would miss with another amount of memory.

use super::raw::RawCache;
use super::stats::Usage;

/// A tenant's estimated miss ratios, had each of its caches had a multiple of the memory that it has
/// now. From [`TenantStats::miss_curve`](crate::TenantStats::miss_curve).
///
/// They are for all lookups of its present caches, as [`hit_ratio`](crate::CacheStats::hit_ratio) is,
/// and come from the sample of keys that the washer learns from.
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
        let (mut all, mut watched, mut sums) = (0.0, 0.0, [0.0; 3]);
        for (cache, Usage { entries, hits, misses, evictions, .. }) in caches {
            let estimate =
                cache.cache_meta.sampler.estimate_misses(entries, [hits, misses, evictions]);
            let lookups = hits as f64 + misses as f64;
            all += lookups;
            watched += estimate.map_or(0.0, |_| lookups);
            sums.iter_mut()
                .zip(estimate.unwrap_or([misses; 3]))
                .for_each(|(sum, it)| *sum += it as f64);
        }
        let [at_half, at_twice, at_four_times] = sums.map(|misses| misses / all);
        (watched > all / 2.0).then_some(Self { at_half, at_twice, at_four_times })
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
