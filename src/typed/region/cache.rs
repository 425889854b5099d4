//! The cache's public calls.

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::answer::StoreError;
use super::backoff::Backoff;
use super::builder::{RegionCacheBuilder, Settings};
use super::call::Call;
use super::client::{Client, Outcome};
use super::driver::Driver;
use super::entry::Region;
use super::error::{Error, MalformedRegion};
use super::info::RegionInfo;
use super::key::{KeyRange, Locator};
use super::load::load;
use super::map::Authority;
use super::repair::{self, Action};
use super::resolve::address_of;
use super::routes::Routes;
use super::scan::{Shares, cover, group};
use super::stats::RegionStats;
use super::table::Table;
use super::target::{Role, Target, aim};
use super::turn::Deadline;
use crate::Tenant;
use crate::typed::block_on::block_on;

/// Maps keys to regions and stores to addresses, and asks a [`Driver`] for what it lacks.
///
/// It is cheap to clone. The [module](super) shows a whole retry loop.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// use blockwash::region::Locator;
///
/// assert_eq!(regions.cached(b"m"), None);
/// assert_eq!(regions.locate(b"m")?.id(), 2);
/// assert_eq!(regions.locate(Locator::EndKey(b"m"))?.id(), 1);
/// assert!(regions.cached(Locator::Id(2)).is_some());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct RegionCache<D>(Arc<Shared<D>>, Patience);

/// How long this handle's blocking calls wait for other callers.
type Patience = Option<Duration>;

struct Shared<D> {
    routes: Routes,
    client: Client<D>,
}

impl<D: Driver> RegionCache<D> {
    /// Adds a region cache with default settings to `tenant`.
    ///
    /// # Errors
    ///
    /// As for [`RegionCacheBuilder::create`].
    pub fn new(tenant: &Tenant, name: &str, driver: D) -> Result<Self, crate::Error> {
        Self::builder(tenant, name, driver).create()
    }

    /// Starts a region cache that has settings.
    pub fn builder<'t>(tenant: &'t Tenant, name: &str, driver: D) -> RegionCacheBuilder<'t, D> {
        RegionCacheBuilder::new(tenant, name, driver)
    }

    pub(super) fn assemble(table: Table, driver: D, settings: Settings) -> Self {
        let client = Client::new(table.tenant().pool().clone(), driver);
        Self(Arc::new(Shared { routes: Routes::new(table, settings), client }), None)
    }

    /// The region that `by` names, from the cache alone. Takes no lock and allocates nothing.
    #[inline]
    pub fn cached<'k>(&self, by: impl Into<Locator<'k>>) -> Option<Region> {
        self.0.routes.cached(by.into())
    }

    /// The region that `by` names: a key, or any other [`Locator`]. A hit takes no lock.
    ///
    /// Callers that miss together share one request to the driver if they name the same thing, or
    /// any keys of one out-of-date entry. If it fails or is cancelled, one of them takes over. After
    /// three failures in a row, each of the rest asks for itself.
    ///
    /// If the driver fails, is slow or has nothing newer, the region that the cache had is returned,
    /// since its peers may still serve. Without one, a reply that is empty, is for other keys, or is
    /// older than what the cache has seen is asked for again after a wait. An older one that the
    /// driver keeps giving is believed in the end.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`], [`Malformed`](Error::Malformed),
    /// [`NoSuchRegion`](Error::NoSuchRegion), [`NoPeer`](Error::NoPeer),
    /// [`Unavailable`](Error::Unavailable) or [`TimedOut`](Error::TimedOut).
    #[inline]
    pub fn locate<'k>(&self, by: impl Into<Locator<'k>>) -> Result<Region, Error<D::Error>> {
        let by = by.into();
        self.cached(by).map_or_else(|| self.load_blocking(by), Ok)
    }

    /// Like [`locate`](Self::locate), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate`](Self::locate).
    pub async fn locate_async<'k>(
        &self,
        by: impl Into<Locator<'k>>,
    ) -> Result<Region, Error<D::Error>> {
        let by = by.into();
        match self.cached(by) {
            Some(region) => Ok(region),
            None => load(&self.call(None), by).await,
        }
    }

    /// The regions that cover `ranges`, in key order, each once and none overlapping. The ranges
    /// may be one or many, in any order, and may overlap.
    ///
    /// Only the gaps in the cache are scanned. A reply that is cut at the limit is continued at
    /// once. A hole is asked for again until it is covered. So is a region without a leader, but only
    /// three times in a call. As in [`locate`](Self::locate), the regions that the cache had stand
    /// in for those that the driver does not give.
    ///
    /// # Errors
    ///
    /// [`Error::BackwardsRange`], [`Driver`](Error::Driver),
    /// [`Malformed`](Error::Malformed), [`Unavailable`](Error::Unavailable) or
    /// [`TimedOut`](Error::TimedOut).
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let found = regions.locate_ranges(&[KeyRange::new("k", "")])?;
    /// assert_eq!(found.iter().map(|region| region.id()).collect::<Vec<_>>(), [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn locate_ranges(&self, ranges: &[KeyRange]) -> Result<Vec<Region>, Error<D::Error>> {
        Ok(block_on(cover(&self.call(self.deadline()), ranges.to_vec()))?.into_regions())
    }

    /// Like [`locate_ranges`](Self::locate_ranges), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    pub async fn locate_ranges_async(
        &self,
        ranges: &[KeyRange],
    ) -> Result<Vec<Region>, Error<D::Error>> {
        Ok(cover(&self.call(None), ranges.to_vec()).await?.into_regions())
    }

    /// One task for each region that `ranges` touch: the region, and their parts that are in it.
    /// Both are in key order, and ranges that overlap are joined.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let tasks = regions.split_ranges(&[KeyRange::new("a", "b"), KeyRange::new("k", "p")])?;
    /// assert_eq!(tasks[0].1, [KeyRange::new("a", "b"), KeyRange::new("k", "m")]);
    /// assert_eq!(tasks[1].1, [KeyRange::new("m", "p")]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn split_ranges(&self, ranges: &[KeyRange]) -> Result<Shares<KeyRange>, Error<D::Error>> {
        Ok(block_on(cover(&self.call(self.deadline()), ranges.to_vec()))?.into_tasks())
    }

    /// Like [`split_ranges`](Self::split_ranges), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    pub async fn split_ranges_async(
        &self,
        ranges: &[KeyRange],
    ) -> Result<Shares<KeyRange>, Error<D::Error>> {
        Ok(cover(&self.call(None), ranges.to_vec()).await?.into_tasks())
    }

    /// Sorts `keys` into their regions. The regions are in key order, and the keys of each are in
    /// the order given.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let groups = regions.group_keys(["pear", "fig", "apple"])?;
    /// assert_eq!((groups[0].0.id(), &groups[0].1[..]), (1, &["fig", "apple"][..]));
    /// assert_eq!((groups[1].0.id(), &groups[1].1[..]), (2, &["pear"][..]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn group_keys<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Shares<K>, Error<D::Error>> {
        let keys = keys.into_iter().collect();
        block_on(group(&self.call(self.deadline()), keys))
    }

    /// Like [`group_keys`](Self::group_keys), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`locate_ranges`](Self::locate_ranges).
    pub async fn group_keys_async<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = K>,
    ) -> Result<Shares<K>, Error<D::Error>> {
        let keys = keys.into_iter().collect();
        group(&self.call(None), keys).await
    }

    /// The peer and address for a request to `region`, or `None` if that is no longer valid and
    /// has to be located again. It takes no lock unless the driver has to be asked for the address.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`] or [`TimedOut`](Error::TimedOut) if no peer's address is known,
    /// [`StoreAtLimit`](Error::StoreAtLimit), or [`NoPeer`](Error::NoPeer) if it has no columnar
    /// learner. The region is loaded again then, since it may have gained one.
    pub fn target(&self, region: &Region, role: Role) -> Result<Option<Target>, Error<D::Error>> {
        block_on(aim(&self.call(self.deadline()), region, role))
    }

    /// Like [`target`](Self::target), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`target`](Self::target).
    pub async fn target_async(
        &self,
        region: &Region,
        role: Role,
    ) -> Result<Option<Target>, Error<D::Error>> {
        aim(&self.call(None), region, role).await
    }

    /// Repairs the cache by what `target` answered, and says what to do next. It never asks the
    /// driver and never sleeps, so it has no async form. The connections are the caller's, who
    /// closes the one that answered if the error [says so](StoreError::needs_reconnect).
    ///
    /// `backoff` belongs to the request, across all its tries. It remembers the peers that have
    /// answered, and the region's next [target](Self::target) is one of the rest. A request fails
    /// when its budget is spent and it has tried them all. After eight retries that needed no wait,
    /// further ones wait too, so every retry loop ends.
    pub fn on_error(&self, target: Target, error: &StoreError, backoff: &mut Backoff) -> Action {
        repair::on_error(&self.0.routes, target, error, backoff)
    }

    /// The address of the store with this id, or `None` if it has been removed. A known address is
    /// kept until the driver gives another.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`] or [`TimedOut`](Error::TimedOut), if no address is known.
    pub fn store_address(&self, store: u64) -> Result<Option<String>, Error<D::Error>> {
        block_on(address_of(&self.call(self.deadline()), store))
    }

    /// Like [`store_address`](Self::store_address), on any async runtime.
    ///
    /// # Errors
    ///
    /// [`Error::Driver`], if no address is known.
    pub async fn store_address_async(&self, store: u64) -> Result<Option<String>, Error<D::Error>> {
        address_of(&self.call(None), store).await
    }

    /// Caches regions that the caller has learnt of, from a split that it asked for, say, and
    /// removes all that they cover. Lookups see all of them or none.
    ///
    /// Returns how many were accepted. One is not if the cache has seen a newer one, or if none
    /// of its peers could lead.
    ///
    /// # Errors
    ///
    /// See [`MalformedRegion`]. Nothing changes then.
    pub fn insert(&self, regions: &[RegionInfo]) -> Result<usize, MalformedRegion> {
        regions.iter().try_for_each(RegionInfo::check)?;
        Ok(self.0.routes.install(regions, Authority::Hearsay).len())
    }

    /// A handle on the same cache whose blocking calls wait at most so long for other callers'
    /// requests to the driver. They then use the route that the cache had, or fail with
    /// [`Error::TimedOut`]. An async caller gives up by dropping its future.
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// let region = regions.wait_at_most(std::time::Duration::from_millis(50)).locate(b"apple")?;
    /// assert_eq!(region.id(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn wait_at_most(&self, limit: Duration) -> Self {
        Self(Arc::clone(&self.0), Some(limit))
    }

    /// See [`RegionCacheBuilder::priority`].
    pub fn priority(&self) -> u32 {
        self.0.routes.table.priority()
    }

    /// Changes the priority, of the regions that it has too.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`](crate::Error::InvalidSetting) for zero.
    pub fn set_priority(&self, priority: u32) -> Result<(), crate::Error> {
        self.0.routes.table.set_priority(priority)
    }

    /// The driver that it was given.
    pub fn driver(&self) -> &D {
        self.0.client.driver()
    }

    /// Its figures at this moment.
    pub fn stats(&self) -> RegionStats {
        RegionStats::new(&self.0.routes, self.0.client.calls())
    }

    #[cold]
    fn load_blocking(&self, by: Locator<'_>) -> Outcome<Region, D> {
        block_on(load(&self.call(self.deadline()), by))
    }

    fn call(&self, deadline: Deadline) -> Call<'_, D> {
        Call { routes: &self.0.routes, client: &self.0.client, deadline }
    }

    /// For a blocking call that begins now.
    fn deadline(&self) -> Deadline {
        self.1.and_then(|limit| Instant::now().checked_add(limit))
    }
}

impl<D> Clone for RegionCache<D> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0), self.1)
    }
}

impl<D> fmt::Debug for RegionCache<D> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("RegionCache"))
            .field("tenant", &self.0.routes.table.tenant().name())
            .field("name", &self.0.routes.table.name())
            .finish_non_exhaustive()
    }
}
