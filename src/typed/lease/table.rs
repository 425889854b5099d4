//! One node's handle on a leased table.

use std::fmt;
use std::future::ready;
use std::ops::Range;
use std::panic::RefUnwindSafe;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::builder::{LeasedTableBuilder, Settings};
use super::delays::Delays;
use super::error::{Error, Miss};
use super::keeper::{Keeper, Served};
use super::maintain;
use super::page::Record;
use super::row::Row;
use super::snapshot::{Pages, Snapshot};
use super::store::Store;
use super::wait::WaitLimit;
use super::write::WriteLease;
use crate::os::lock;
use crate::typed::block_on::block_on;
use crate::typed::jitter::Jitter;
use crate::{CacheStats, Clock, Tenant};

/// One node's copy of a table, ordered by the bytes of its keys. It is cheap to clone, and its
/// memory is freed with the last clone.
///
/// The [module's documentation](super) says what it assumes of time.
///
/// ```
/// use std::collections::BTreeMap;
/// use blockwash::lease::{InProcessStore, LeasedTable};
/// use blockwash::{Clock, ManualClock};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let clock = ManualClock::new();
/// let rates = LeasedTable::new(&tenant, "rates", InProcessStore::new(), clock.clone())?;
/// let storage = BTreeMap::from(["CHF", "EUR", "GBP"].map(|code| (Vec::from(code), "1.00")));
///
/// // On a thread of its own, for as long as the table is wanted, and with a real sleep.
/// for _ in 0..10 {
///     let scan = |_timestamp, from| Ok::<_, String>(storage.range(from..).take(100).collect());
///     if let Err(error) = rates.maintain(scan) {
///         eprintln!("reads of rates may go to storage: {error}");
///     }
///     clock.advance(rates.maintenance_due_in());
/// }
///
/// let last = rates.scan(b"A", Some(b"F"), clock.now())?.next_back().unwrap()?;
/// assert_eq!(last.key(), b"EUR");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct LeasedTable<S>(Arc<Node<S>>);

pub struct Node<S> {
    /// All that readers use, besides the pages.
    pub served: ArcSwapOption<Served>,
    pub pages: Pages,
    pub store: S,
    pub clock: Box<dyn Clock>,
    pub settings: Settings,
    keeper: Mutex<Keeper>,
}

// The clock is read under no lock, so its panic leaves nothing half done.
impl<S: RefUnwindSafe> RefUnwindSafe for Node<S> {}

impl<S> Node<S> {
    pub fn keeper(&self) -> MutexGuard<'_, Keeper> {
        lock(&self.keeper)
    }

    /// Changes what the node holds, and shows readers the result.
    pub fn update(&self, change: impl FnOnce(&mut Keeper)) {
        let mut keeper = self.keeper();
        change(&mut keeper);
        self.served.store(keeper.served().map(Arc::new));
        let ended = keeper.ended.take();
        drop(keeper);
        drop(ended);
    }

    fn snapshot<T>(
        &self,
        timestamp: Duration,
        read: impl FnOnce(&Arc<Snapshot>) -> T,
    ) -> Result<T, Miss> {
        match &*self.served.load() {
            Some(served) if served.timestamps.contains(&timestamp) => Ok(read(&served.snapshot)),
            _ => Err(Miss::NotLeased),
        }
    }
}

impl<S: Store> Node<S> {
    /// Makes at most one attempt to change the row, and returns what it has become. A loser reads
    /// what the winner wrote, which is nearly always what it wanted.
    pub async fn try_once(
        &self,
        change: impl FnOnce(Row, Duration) -> Option<Row>,
    ) -> Result<Row, Error> {
        let row = self.read_row().await?;
        let Some(new) = change(row, self.clock.now()) else { return Ok(row) };
        if self.swap_row(row, new).await? { Ok(new) } else { self.read_row().await }
    }

    pub async fn read_row(&self) -> Result<Row, Error> {
        self.store.read(self.pages.name()).await.map_err(|cause| Error::Store(cause.into()))
    }

    pub async fn swap_row(&self, old: Row, new: Row) -> Result<bool, Error> {
        let swapped = self.store.compare_and_swap(self.pages.name(), old, new).await;
        swapped.map_err(|cause| Error::Store(cause.into()))
    }
}

impl<S: Store> LeasedTable<S> {
    /// A table with default settings. `name` is that of its row in `store`, and of its cache in
    /// `tenant`. `clock` tells this node's timestamps; the pool's own clock is not used.
    ///
    /// # Errors
    ///
    /// As for [`LeasedTableBuilder::create`].
    pub fn new(
        tenant: &Tenant,
        name: &str,
        store: S,
        clock: impl Clock,
    ) -> Result<Self, crate::Error> {
        Self::builder(tenant, name, store, clock).create()
    }

    /// Starts a table that has settings.
    pub fn builder<'t>(
        tenant: &'t Tenant,
        name: &str,
        store: S,
        clock: impl Clock,
    ) -> LeasedTableBuilder<'t, S> {
        LeasedTableBuilder::new(tenant, name, store, clock)
    }

    pub(super) fn assemble(
        pages: Pages,
        store: S,
        clock: Box<dyn Clock>,
        settings: Settings,
    ) -> Self {
        let delays = Delays(Jitter(settings.jitter_seed));
        let keeper = Mutex::new(Keeper::new(settings.read_lease, delays));
        Self(Arc::new(Node {
            served: ArcSwapOption::empty(),
            pages,
            store,
            clock,
            settings,
            keeper,
        }))
    }

    /// The key's record as of `timestamp`, or `None` if the table has no such key then.
    ///
    /// It takes no lock, and calls neither the store nor the clock.
    ///
    /// # Errors
    ///
    /// A [`Miss`], if only storage can tell.
    pub fn get(&self, key: &[u8], timestamp: Duration) -> Result<Option<Record<'_>>, Miss> {
        self.0.snapshot(timestamp, |snapshot| snapshot.get(&self.0.pages, key))?
    }

    /// The records as of `timestamp` from `start` up to but not including `end`, in either
    /// direction. It waits for nothing, and looks each page up when it gets there.
    ///
    /// # Errors
    ///
    /// [`Miss::NotLeased`] at once, or [`Miss::Washed`] as the scan's last item. The records before
    /// that are right: go on in storage from the last of them.
    pub fn scan<'a>(
        &'a self,
        start: &[u8],
        end: Option<&[u8]>,
        timestamp: Duration,
    ) -> Result<impl DoubleEndedIterator<Item = Result<Record<'a>, Miss>>, Miss> {
        Ok(self.0.snapshot(timestamp, Arc::clone)?.scan(&self.0.pages, start, end))
    }

    /// Does whatever is due: takes or renews the read lease, loads the table, or fetches washed
    /// pages that readers have missed. Call it again after
    /// [`maintenance_due_in`](Self::maintenance_due_in), whether or not it succeeded. Calling it
    /// more often, or from many threads, causes no more renewals.
    ///
    /// `scan(timestamp, from)` returns the next records in storage's snapshot at `timestamp`, in
    /// ascending order, starting with the first key at or after `from`. It chooses how many; none
    /// means that there are no more.
    ///
    /// A load renews the lease between batches, so it can take any time if each batch takes under a
    /// quarter of a lease. For slower batches, run two maintenance loops: one renews while the
    /// other loads.
    ///
    /// # Errors
    ///
    /// Any [`Error`] of the store, the scan or the table's size. The table has by then put off
    /// its next attempt, for longer after each failure.
    pub fn maintain<K, V, E>(
        &self,
        mut scan: impl FnMut(Duration, Vec<u8>) -> Result<Vec<(K, V)>, E>,
    ) -> Result<(), Error>
    where
        K: AsRef<[u8]>,
        V: AsRef<[u8]>,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        block_on(self.maintain_async(|timestamp, from| ready(scan(timestamp, from))))
    }

    /// Like [`maintain`](Self::maintain), on any async runtime. If it is dropped during a load,
    /// the next call starts that again.
    ///
    /// # Errors
    ///
    /// As for [`maintain`](Self::maintain).
    pub async fn maintain_async<K, V, E, Batch>(
        &self,
        scan: impl FnMut(Duration, Vec<u8>) -> Batch,
    ) -> Result<(), Error>
    where
        K: AsRef<[u8]>,
        V: AsRef<[u8]>,
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
        Batch: Future<Output = Result<Vec<(K, V)>, E>>,
    {
        maintain::maintain(&self.0, scan).await
    }

    /// How long to sleep before the next call of [`maintain`](Self::maintain).
    pub fn maintenance_due_in(&self) -> Duration {
        let now = self.0.clock.now();
        self.0.keeper().due_in(now)
    }

    /// Drops this node's copy, and any load that is under way, so that maintenance loads the table
    /// again. It is for a change that no lease announced, such as a failover that lost commits.
    pub fn unload(&self) {
        self.0.update(Keeper::end_tenure);
    }

    /// Stops the read lease from being renewed, waits for it to end, and takes the write lease or
    /// joins the writers who have it. It waits by calling `sleep`, usually [`std::thread::sleep`].
    ///
    /// # Errors
    ///
    /// [`Error::Store`] or [`Error::WriteLeaseTooShort`]. Another call goes on from wherever this
    /// one got to.
    pub fn write_lease(&self, sleep: impl FnMut(Duration)) -> Result<WriteLease<S>, Error> {
        self.wait_at_most(Duration::MAX).write_lease(sleep)
    }

    /// Like [`write_lease`](Self::write_lease), with any runtime's `sleep`. If it is dropped, what
    /// it has put in the store expires.
    ///
    /// # Errors
    ///
    /// As for [`write_lease`](Self::write_lease).
    pub async fn write_lease_async<Sleep: Future<Output = ()>>(
        &self,
        sleep: impl FnMut(Duration) -> Sleep,
    ) -> Result<WriteLease<S>, Error> {
        self.wait_at_most(Duration::MAX).write_lease_async(sleep).await
    }

    /// Limits how long the call that follows waits for the write lease. No other call waits for
    /// another node, or for another caller's load.
    pub fn wait_at_most(&self, limit: Duration) -> WaitLimit<'_, S> {
        WaitLimit::new(&self.0, limit)
    }
}

impl<S> LeasedTable<S> {
    /// The timestamps that this node can serve: from its load to the end of its lease.
    pub fn cached_timestamps(&self) -> Option<Range<Duration>> {
        self.0.served.load().as_ref().map(|served| served.timestamps.clone())
    }

    /// See [`CacheBuilder::priority`](crate::CacheBuilder::priority).
    pub fn priority(&self) -> u32 {
        self.0.pages.priority()
    }

    /// Changes the priority, of the pages that it has too.
    ///
    /// # Errors
    ///
    /// As for [`Cache::set_priority`](crate::Cache::set_priority).
    pub fn set_priority(&self, priority: u32) -> Result<(), crate::Error> {
        self.0.pages.set_priority(priority)
    }

    /// The figures of its cache, whose entries are pages of about 8 KiB. A read outside the lease
    /// counts as neither hit nor miss.
    pub fn stats(&self) -> CacheStats {
        self.0.pages.stats()
    }
}

impl<S> Clone for LeasedTable<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S> fmt::Debug for LeasedTable<S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("LeasedTable"))
            .field("name", &self.0.pages.name())
            .field("cached_timestamps", &self.cached_timestamps())
            .finish_non_exhaustive()
    }
}
