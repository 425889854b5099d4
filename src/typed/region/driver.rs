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
/// Replies may be late or out of date. If a request fails or takes too long, the cache goes on with
/// the region or address that it had. If it had none, it waits for as long as the request takes, and
/// an error goes to the caller without a retry.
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

    /// Waits for `time`. This is the timer of the caller's runtime, since the cache has none. It
    /// spaces out repeated requests, and limits those that the cache can do without.
    fn sleep(&self, time: Duration) -> impl Future<Output = ()> + Send;

    /// Whether a store is alive, by gRPC's health check, say. The default does not know.
    ///
    /// After a store has failed to answer, this is asked before the next request goes to it, by one
    /// caller and at most once a second. Requests pass over a dead store until nothing else is left.
    fn check_liveness(&self, store: u64, address: &str) -> impl Future<Output = Liveness> + Send {
        let _ = (store, address);
        std::future::ready(Liveness::Unknown)
    }
}

/// What [`Driver::check_liveness`] has found.
///
/// ```
/// use blockwash::region::Liveness;
///
/// # let health_check: Result<bool, std::io::Error> = Ok(true);
/// let liveness = match health_check {
///     Ok(true) => Liveness::Alive,
///     Ok(false) => Liveness::Unknown,
///     Err(_) => Liveness::Dead,
/// };
/// assert_eq!(liveness, Liveness::Alive);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Liveness {
    /// It answers, so it was only slow.
    Alive,
    /// It does not answer.
    Dead,
    /// There is no telling. Only the stores' own answers count.
    Unknown,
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

    fn check_liveness(&self, store: u64, address: &str) -> impl Future<Output = Liveness> + Send {
        D::check_liveness(self, store, address)
    }
}
