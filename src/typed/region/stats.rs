//! What a region cache holds and has done.

use super::routes::Routes;
use crate::CacheStats;

/// A region cache's figures.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// regions.locate(b"apple")?;
/// regions.locate(b"banana")?;
/// let stats = regions.stats();
/// assert_eq!((stats.regions(), stats.stores(), stats.driver_calls()), (1, 3, 4));
/// assert_eq!((stats.cache().name(), stats.cache().evictions()), ("regions", 0));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct RegionStats {
    cache: CacheStats,
    regions: usize,
    stores: usize,
    charged_bytes: usize,
    driver_calls: u64,
    store_failures: u64,
}

impl RegionStats {
    pub(super) fn new(routes: &Routes, driver_calls: u64) -> Self {
        Self {
            cache: routes.table.stats(),
            regions: routes.table.map().len(),
            stores: routes.stores.len(),
            charged_bytes: routes.table.ledger().charged(),
            driver_calls,
            store_failures: routes.store_failures(),
        }
    }

    /// The figures that its tenant shows under its name, evictions among them. Each region has an
    /// entry there, but the hits and misses are of the cache's own lookups and not of its callers'.
    pub fn cache(&self) -> &CacheStats {
        &self.cache
    }

    /// Regions held. Invalid and expired ones count until they are replaced or washed.
    pub fn regions(&self) -> usize {
        self.regions
    }

    /// Stores known, removed ones included.
    pub fn stores(&self) -> usize {
        self.stores
    }

    /// What the tenant is charged for them, besides their entries in the pool.
    pub fn charged_bytes(&self) -> usize {
        self.charged_bytes
    }

    /// Requests made to the driver, for regions and for addresses.
    pub fn driver_calls(&self) -> u64 {
        self.driver_calls
    }

    /// How often a store's epoch was raised because it could not be reached.
    pub fn store_failures(&self) -> u64 {
        self.store_failures
    }
}
