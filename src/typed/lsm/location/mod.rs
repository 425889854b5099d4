//! Where each partition's replicas are.

mod record;
mod store;

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

pub use self::record::{Location, Placement};
use self::store::Store;
use super::background::{Background, Spawner, Submission};
use super::key::Key;
use super::lock;
use super::turn::{in_turn, in_turn_async};
use super::wait::Patience;
use crate::typed::require::require;
use crate::{CacheBuilder, Error, LoadError, Tenant};

/// Background lookups at a time, so that one that hangs does not hold up the rest.
const WORKERS: usize = 4;
const SECOND: Duration = Duration::from_secs(1);

/// What came of [`LocationCache::refresh_in_background`].
///
/// ```
/// use blockwash::lsm::{LocationCache, Placement, Refresh};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let locations = LocationCache::new(&tenant, "locations")?;
/// let look_up = || std::io::Result::Ok(Placement::new(7, [1, 2, 3]));
/// assert_eq!(locations.refresh_in_background(40, tenant.pool().now(), look_up), Refresh::Started);
/// locations.wait_for_refreshes();
/// assert_eq!(locations.get(40).unwrap().epoch(), 7);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Refresh {
    /// This call's lookup has been queued.
    Started,
    /// A later answer is cached already.
    NotNeeded,
    /// Another refresh of the partition is queued or under way.
    Pending,
    /// There have been too many, of this partition or of all. Ask again later.
    Limited,
}

pub(super) struct Settings {
    pub time_to_live: Duration,
    pub refresh_interval: Duration,
    pub refreshes_per_second: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            time_to_live: 600 * SECOND,
            refresh_interval: SECOND / 10,
            refreshes_per_second: 100,
        }
    }
}

/// Each partition's replicas and leader, until they expire or a newer reply comes.
///
/// ```
/// use blockwash::lsm::{LocationCache, Placement};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let ask = |epoch, leader| std::io::Result::Ok(Placement::new(epoch, [1, 2, 3]).led_by(leader));
/// let locations = LocationCache::new(&tenant, "locations")?;
/// let bad = locations.get_or_load(40, || ask(7, 1))?.checked_at();
///
/// // Node 1 tells two callers that it is not the leader. One of them looks it up.
/// assert_eq!(locations.refresh_if_older_than(40, bad, || ask(8, 2))?.leader(), Some(2));
/// assert_eq!(locations.refresh_if_older_than(40, bad, || ask(9, 3))?.leader(), Some(2));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct LocationCache(Arc<Shared>);

struct Shared {
    store: Store,
    refreshes: Background<u64>,
    refresh_interval: Duration,
    pace: Pace,
}

cache_basics!(LocationCache, 1000, 0.store.cache);

impl LocationCache {
    pub(super) fn create(
        tenant: &Tenant,
        cache: CacheBuilder<'_, Key, [u64]>,
        settings: Settings,
        spawner: Spawner,
    ) -> Result<Self, Error> {
        let Settings { time_to_live, refresh_interval, refreshes_per_second } = settings;
        require(!time_to_live.is_zero(), "`time_to_live`", "more than zero")?;
        require(refreshes_per_second > 0, "`refreshes_per_second`", "at least 1")?;
        Ok(Self(Arc::new(Shared {
            store: Store::new(cache.create()?, time_to_live),
            refreshes: Background::new(tenant, spawner, WORKERS)?,
            refresh_interval,
            pace: Pace { cost: SECOND / refreshes_per_second, paid_until: Mutex::default() },
        })))
    }

    /// The partition's location, if it is cached and has not expired.
    #[inline]
    pub fn get(&self, partition: u64) -> Option<Location<'_>> {
        self.0.store.get(partition)
    }

    /// The partition's location, from the cache or else from `look_up`. Of all callers that miss
    /// it at once, one looks it up.
    ///
    /// If something newer than the reply is known, that is returned and stays. Should it have
    /// expired or been washed, the reply is returned but not cached.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub fn get_or_load<E>(
        &self,
        partition: u64,
        look_up: impl FnOnce() -> Result<Placement, E>,
    ) -> Result<Location<'_>, LoadError<E>> {
        self.get_or_load_within(None, partition, look_up)
    }

    /// Like [`get_or_load`](Self::get_or_load), on any async runtime.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub async fn get_or_load_async<E>(
        &self,
        partition: u64,
        look_up: impl Future<Output = Result<Placement, E>>,
    ) -> Result<Location<'_>, LoadError<E>> {
        if let Some(location) = self.get(partition) {
            return Ok(location);
        }
        self.load_async(partition, None, look_up).await
    }

    /// Like [`get_or_load`](Self::get_or_load), but only a location that was checked after `time`
    /// will do. Callers that pass the [`checked_at`](Location::checked_at) of one bad answer cause
    /// one lookup between them. Meanwhile [`get`](Self::get) serves the old location.
    ///
    /// # Errors
    ///
    /// See [`LoadError`]. The old location then stays.
    pub fn refresh_if_older_than<E>(
        &self,
        partition: u64,
        time: Duration,
        look_up: impl FnOnce() -> Result<Placement, E>,
    ) -> Result<Location<'_>, LoadError<E>> {
        self.refresh_if_older_than_within(None, partition, time, look_up)
    }

    /// Like [`refresh_if_older_than`](Self::refresh_if_older_than), on any async runtime.
    ///
    /// # Errors
    ///
    /// See [`LoadError`]. The old location then stays.
    pub async fn refresh_if_older_than_async<E>(
        &self,
        partition: u64,
        time: Duration,
        look_up: impl Future<Output = Result<Placement, E>>,
    ) -> Result<Location<'_>, LoadError<E>> {
        if let Some(location) = self.checked_after(partition, Some(time)) {
            return Ok(location);
        }
        self.load_async(partition, Some(time), look_up).await
    }

    /// Has [`refresh_if_older_than`](Self::refresh_if_older_than) done in the background, within
    /// the rate limits, and returns at once. An error is discarded, so report it in `look_up`.
    pub fn refresh_in_background<E>(
        &self,
        partition: u64,
        time: Duration,
        look_up: impl FnOnce() -> Result<Placement, E> + Send + 'static,
    ) -> Refresh {
        let Shared { store, refreshes, refresh_interval, pace } = &*self.0;
        let (checked, now) = (store.peek(partition).map(|old| old.checked_at()), store.now());
        if checked > Some(time) {
            return Refresh::NotNeeded;
        }
        let too_soon = checked.is_some_and(|at| now.saturating_sub(at) < *refresh_interval);
        let shared = Arc::downgrade(&self.0);
        let refresh = move || {
            if let Some(cache) = shared.upgrade().map(Self) {
                drop(cache.refresh_if_older_than(partition, time, look_up));
            }
        };
        match refreshes.submit(partition, || !too_soon && pace.admits(now), Box::new(refresh)) {
            Submission::Queued => Refresh::Started,
            Submission::Duplicate => Refresh::Pending,
            Submission::Refused => Refresh::Limited,
        }
    }

    /// Blocks until no background refresh is waiting or under way. For tests and for shutting
    /// down: one that is under way keeps the cache open.
    pub fn wait_for_refreshes(&self) {
        self.0.refreshes.wait_until_idle();
    }

    /// Takes in a reply that came unasked, such as a redirection. Returns false, and changes
    /// nothing, if a higher epoch is cached.
    pub fn update(&self, partition: u64, reply: Placement) -> bool {
        self.0.store.update(partition, reply)
    }

    /// Forgets the partition, epoch and all, and returns whether anything was kept of it. A lookup
    /// that is under way is not cached.
    pub fn remove(&self, partition: u64) -> bool {
        self.0.store.remove(partition)
    }

    fn checked_after(&self, partition: u64, time: Option<Duration>) -> Option<Location<'_>> {
        self.0.store.peek(partition).filter(|location| Some(location.checked_at()) > time)
    }

    async fn load_async<E>(
        &self,
        partition: u64,
        time: Option<Duration>,
        look_up: impl Future<Output = Result<Placement, E>>,
    ) -> Result<Location<'_>, LoadError<E>> {
        let store = &self.0.store;
        let find = || self.checked_after(partition, time);
        let load = async { Ok(store.begin_lookup(partition).finish(look_up.await?)) };
        in_turn_async((&store.cache, Key::of(&turn_key(partition))), find, load).await
    }

    pub(super) fn get_or_load_within<E>(
        &self,
        patience: Patience,
        partition: u64,
        look_up: impl FnOnce() -> Result<Placement, E>,
    ) -> Result<Location<'_>, LoadError<E>> {
        self.get(partition).map_or_else(|| self.load(patience, partition, None, look_up), Ok)
    }

    pub(super) fn refresh_if_older_than_within<E>(
        &self,
        patience: Patience,
        partition: u64,
        time: Duration,
        look_up: impl FnOnce() -> Result<Placement, E>,
    ) -> Result<Location<'_>, LoadError<E>> {
        let cached = self.checked_after(partition, Some(time));
        cached.map_or_else(|| self.load(patience, partition, Some(time), look_up), Ok)
    }

    fn load<E>(
        &self,
        patience: Patience,
        partition: u64,
        time: Option<Duration>,
        look_up: impl FnOnce() -> Result<Placement, E>,
    ) -> Result<Location<'_>, LoadError<E>> {
        let store = &self.0.store;
        let find = || self.checked_after(partition, time);
        let load = || Ok(store.begin_lookup(partition).finish(look_up()?));
        in_turn((&store.cache, Key::of(&turn_key(partition))), patience, find, load)
    }
}

wait_at_most!(LocationCache);

/// Longer than the key of any entry.
fn turn_key(partition: u64) -> [u64; 2] {
    [partition, 0]
}

impl fmt::Debug for LocationCache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("LocationCache").field(&self.0.store.cache).finish()
    }
}

/// A rate limit. Each refresh costs some time, and up to a second can be spent in advance.
struct Pace {
    cost: Duration,
    paid_until: Mutex<Duration>,
}

impl Pace {
    fn admits(&self, now: Duration) -> bool {
        let mut paid_until = lock(&self.paid_until);
        let next = now.max(*paid_until).saturating_add(self.cost);
        let admitted = next - now <= SECOND;
        if admitted {
            *paid_until = next;
        }
        admitted
    }
}
