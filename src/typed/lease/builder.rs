//! The settings of a leased table.

use std::fmt;
use std::time::Duration;

use super::store::Store;
use super::table::LeasedTable;
use crate::typed::jitter::random_seed;
use crate::typed::require::require;
use crate::{Clock, Error, Tenant};

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub read_lease: Duration,
    pub write_lease: Duration,
    pub size_limit: usize,
    pub priority: u32,
    pub jitter_seed: u64,
}

/// Makes a [`LeasedTable`] with settings. Nodes need not agree on any of them.
///
/// ```
/// use std::time::Duration;
/// use blockwash::lease::{InProcessStore, LeasedTable};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let clock = blockwash::ManualClock::new();
/// let rates = LeasedTable::builder(&tenant, "rates", InProcessStore::new(), clock)
///     .read_lease(Duration::from_secs(1))
///     .size_limit(8 << 20)
///     .create()?;
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct LeasedTableBuilder<'t, S> {
    tenant: &'t Tenant,
    name: String,
    store: S,
    clock: Box<dyn Clock>,
    settings: Settings,
}

impl<'t, S: Store> LeasedTableBuilder<'t, S> {
    pub(super) fn new(tenant: &'t Tenant, name: &str, store: S, clock: impl Clock) -> Self {
        let settings = Settings {
            read_lease: Duration::from_secs(3),
            write_lease: Duration::from_secs(3),
            size_limit: 64 << 20,
            priority: 1,
            jitter_seed: random_seed(),
        };
        Self { tenant, name: name.to_owned(), store, clock: Box::new(clock), settings }
    }

    /// How far ahead a read lease reaches, and so the longest that a writer waits for one. The
    /// default is 3 s. A round trip to the store should take well under a quarter of it.
    pub fn read_lease(mut self, term: Duration) -> Self {
        self.settings.read_lease = term;
        self
    }

    /// How far ahead a write lease reaches, and so how long reads go to storage after the last
    /// writer has finished or crashed. The default is 3 s. A round trip to the store should take
    /// well under a quarter of it.
    pub fn write_lease(mut self, term: Duration) -> Self {
        self.settings.write_lease = term;
        self
    }

    /// The most bytes of keys and values that the table may have. The default is 64 MiB.
    pub fn size_limit(mut self, bytes: usize) -> Self {
        self.settings.size_limit = bytes;
        self
    }

    /// See [`CacheBuilder::priority`](crate::CacheBuilder::priority). The default is 1.
    pub fn priority(mut self, priority: u32) -> Self {
        self.settings.priority = priority;
        self
    }

    /// Makes the random delays repeatable, for tests. Give each node a seed of its own, or they
    /// will all renew at once.
    pub fn jitter_seed(mut self, seed: u64) -> Self {
        self.settings.jitter_seed = seed;
        self
    }

    /// Adds the table to its tenant. It is empty until [`LeasedTable::maintain`] is called.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidSetting`] for a lease shorter than a millisecond or longer than an hour, or
    /// an error of [`CacheBuilder::create`](crate::CacheBuilder::create).
    pub fn create(self) -> Result<LeasedTable<S>, Error> {
        let Self { tenant, name, store, clock, settings } = self;
        check_term("`read_lease`", settings.read_lease)?;
        check_term("`write_lease`", settings.write_lease)?;
        let pages = tenant.cache_builder(&name).priority(settings.priority).remove_on_drop();
        Ok(LeasedTable::assemble(pages.create()?, store, clock, settings))
    }
}

/// A lease cannot be taken back, so one set by mistake must not shut writers out for days.
fn check_term(setting: &'static str, term: Duration) -> Result<(), Error> {
    let terms = Duration::from_millis(1)..=Duration::from_secs(3600);
    require(terms.contains(&term), setting, "between a millisecond and an hour")
}

impl<S> fmt::Debug for LeasedTableBuilder<'_, S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("LeasedTableBuilder"))
            .field("name", &self.name)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
