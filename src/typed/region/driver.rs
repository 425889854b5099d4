//! What the cache asks of the placement driver.

use std::sync::Arc;
use std::time::Duration;

use super::info::RegionInfo;
use super::key::{KeyRange, Locator};

/// The placement driver, which knows where regions and stores are.
///
/// The cache polls these futures inside the caller's own, under no lock, and drops them when that
/// is dropped. Its blocking calls poll them on the calling thread. So a driver for plain threads
/// simply blocks in its `async fn`s, and one that needs a runtime is used through the `_async`
/// calls. A driver must not locate through the cache that it serves.
///
/// Replies may be late or out of date. An error goes to the caller without a retry.
///
/// ```
/// use std::convert::Infallible;
/// use std::time::Duration;
/// use blockwash::region::{Driver, Epoch, KeyRange, Locator, Peer, RegionCache, RegionInfo};
///
/// struct Fixed(Vec<RegionInfo>);
///
/// impl Driver for Fixed {
///     type Error = Infallible;
///
///     async fn region(&self, by: Locator<'_>) -> Result<Option<RegionInfo>, Infallible> {
///         Ok(self.0.iter().find(|region| by.matches(region.id(), region.range())).cloned())
///     }
///
///     async fn scan(&self, ranges: &[KeyRange], limit: usize) -> Result<Vec<RegionInfo>, Infallible> {
///         let wanted = |region: &&RegionInfo| {
///             ranges.iter().any(|range| range.intersection(region.range()).is_some())
///         };
///         Ok(self.0.iter().filter(wanted).take(limit).cloned().collect())
///     }
///
///     async fn store_address(&self, store: u64) -> Result<Option<String>, Infallible> {
///         Ok(Some(format!("store{store}:20160")))
///     }
///
///     async fn sleep(&self, time: Duration) {
///         std::thread::sleep(time);
///     }
/// }
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let all = RegionInfo::new(1, KeyRange::new("", ""), Epoch::new(1, 1), [Peer::voter(11, 1)]);
/// let regions = RegionCache::new(&tenant, "regions", Fixed(vec![all.led_by(11)]))?;
/// assert_eq!(regions.locate(b"any key")?.id(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub trait Driver: Send + Sync + 'static {
    /// Why a request failed.
    type Error;

    /// The region that `by` names, or `None` if the driver knows none just now.
    fn region(
        &self,
        by: Locator<'_>,
    ) -> impl Future<Output = Result<Option<RegionInfo>, Self::Error>> + Send;

    /// The first `limit` regions that overlap `ranges`, which are in order and disjoint.
    ///
    /// A driver that scans one range at a time may answer for the first range alone. The cache
    /// asks again for whatever a reply leaves uncovered.
    fn scan(
        &self,
        ranges: &[KeyRange],
        limit: usize,
    ) -> impl Future<Output = Result<Vec<RegionInfo>, Self::Error>> + Send;

    /// The address of the store with this id, or `None` if it has been removed for good.
    fn store_address(
        &self,
        store: u64,
    ) -> impl Future<Output = Result<Option<String>, Self::Error>> + Send;

    /// Waits for `time`, before the cache repeats a request whose reply it could not use. This is
    /// the timer of the caller's runtime, since the cache has none.
    fn sleep(&self, time: Duration) -> impl Future<Output = ()> + Send;
}

impl<D: Driver> Driver for Arc<D> {
    type Error = D::Error;

    fn region(
        &self,
        by: Locator<'_>,
    ) -> impl Future<Output = Result<Option<RegionInfo>, D::Error>> + Send {
        D::region(self, by)
    }

    fn scan(
        &self,
        ranges: &[KeyRange],
        limit: usize,
    ) -> impl Future<Output = Result<Vec<RegionInfo>, D::Error>> + Send {
        D::scan(self, ranges, limit)
    }

    fn store_address(
        &self,
        store: u64,
    ) -> impl Future<Output = Result<Option<String>, D::Error>> + Send {
        D::store_address(self, store)
    }

    fn sleep(&self, time: Duration) -> impl Future<Output = ()> + Send {
        D::sleep(self, time)
    }
}
