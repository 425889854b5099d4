//! The settings of a table.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blockwash::Tenant;
use blockwash::lease::{LeasedTable, LeasedTableBuilder};

use crate::catalog::Relation;
use crate::connection::Connection;
use crate::loader::Loader;
use crate::setup::Setup;
use crate::table::Shared;
use crate::timed_row::TimedRow;
use crate::upkeep::{Report, Upkeep, Work};
use crate::{Database, Error, Table};

type Inner<'t> = LeasedTableBuilder<'t, Arc<TimedRow>>;

/// Makes a [`Table`] with settings. Nodes need not agree on any of them.
///
/// ```
/// use std::time::Duration;
/// use blockwash_postgres::{Database, Table};
///
#[doc = include_str!("doctest.txt")]
/// let codes = Table::builder(&tenant, &Database::connect(&url)?, "rates")
///     .columns("value", "key")
///     .read_lease(Duration::from_secs(10))
///     .on_error(|error| eprintln!("reads of rates may go to the server: {error}"))
///     .create()?;
/// assert_eq!(codes.get(b"1.08")?.unwrap().value(), b"EUR");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct TableBuilder<'t> {
    tenant: &'t Tenant,
    database: Database,
    name: String,
    columns: [String; 2],
    read_lease: Duration,
    has_triggers: bool,
    has_event_triggers: bool,
    patience: Duration,
    report: Report,
    /// The leased table's own builder can be made only once the server has answered.
    settings: Vec<Box<dyn FnOnce(Inner<'t>) -> Inner<'t> + Send>>,
}

impl<'t> TableBuilder<'t> {
    pub(crate) fn new(tenant: &'t Tenant, database: &Database, name: &str) -> Self {
        Self {
            tenant,
            database: database.clone(),
            name: name.to_owned(),
            columns: ["key", "value"].map(String::from),
            read_lease: Duration::from_secs(3),
            has_triggers: true,
            has_event_triggers: true,
            patience: Duration::MAX,
            report: Box::new(drop),
            settings: Vec::new(),
        }
    }

    /// The two `bytea` columns, by their exact names. The defaults are `key` and `value`. Keys have
    /// to be unique, and values not null.
    pub fn columns(mut self, key: &str, value: &str) -> Self {
        self.columns = [key, value].map(String::from);
        self
    }

    /// See [`LeasedTableBuilder::read_lease`]. The default is 3 s.
    pub fn read_lease(mut self, term: Duration) -> Self {
        self.read_lease = term;
        self
    }

    /// See [`LeasedTableBuilder::write_lease`]. The default is 3 s.
    pub fn write_lease(self, term: Duration) -> Self {
        self.with(move |table| table.write_lease(term))
    }

    /// See [`LeasedTableBuilder::size_limit`]. The default is 64 MiB.
    pub fn size_limit(self, bytes: usize) -> Self {
        self.with(move |table| table.size_limit(bytes))
    }

    /// See [`LeasedTableBuilder::priority`]. The default is 1.
    pub fn priority(self, priority: u32) -> Self {
        self.with(move |table| table.priority(priority))
    }

    /// Whether this node installs the triggers that make a writer without a guard wait, and caches
    /// nothing unless they are there. The default is true. Without them every writer has to take a
    /// guard, or this node serves the old rows until one does.
    pub fn triggers(mut self, is_on: bool) -> Self {
        self.has_triggers = is_on;
        self
    }

    /// Whether the [triggers](Self::triggers) include the event triggers that make a migration wait,
    /// which only a superuser can install. The default is true. Without them every migration has to be
    /// committed through a guard, or this node serves the old rows for up to one read lease.
    pub fn event_triggers(mut self, is_on: bool) -> Self {
        self.has_event_triggers = is_on;
        self
    }

    /// Limits how long [`Table::write_guard`] sleeps, as [`LeasedTable::wait_at_most`] does. By
    /// default there is no limit.
    pub fn wait_at_most(mut self, limit: Duration) -> Self {
        self.patience = limit;
        self
    }

    /// Has `report` told of each failure to load the table or renew its lease. Both are tried
    /// again, after a pause that grows. Nothing is renewed while `report` runs.
    pub fn on_error(mut self, report: impl FnMut(Error) + Send + 'static) -> Self {
        self.report = Box::new(report);
        self
    }

    /// Adds the table to its tenant, and makes the first attempt to load it. It makes the table
    /// `blockwash_leases` in the same schema, and the [triggers](Self::triggers), if they are missing.
    ///
    /// # Errors
    ///
    /// [`Error::Postgres`] if there is no such table or column, [`Error::NotBytea`],
    /// [`Error::RowSecurity`], [`Error::NotInstalled`] if it cannot make the leases, or a failure of
    /// the server, the tenant or a setting. A failed load goes to [`on_error`](Self::on_error), as
    /// does a failure to install the triggers.
    pub fn create(self) -> Result<Table, Error> {
        let Self {
            tenant,
            database,
            name,
            read_lease,
            patience,
            has_triggers,
            has_event_triggers,
            ..
        } = self;
        let (row, setup, loader) = pollster::block_on(async {
            let connection = Connection::new(&database);
            let relation = Relation::find(&connection, &name).await?;
            let loader = Loader::new(&connection, &relation, &self.columns).await?;
            // Beside the table, nodes find the same lease whatever their search paths are.
            let setup = Setup { relation, has_triggers, has_event_triggers };
            setup.prepare_leases(&connection).await?;
            let row = TimedRow::open(&database, &setup, read_lease).await?;
            Ok::<_, Error>((Arc::new(row), setup, loader))
        })?;
        let builder = LeasedTable::builder(tenant, &name, Arc::clone(&row), Arc::clone(&row));
        let builder = self.settings.into_iter().fold(builder, |builder, set| set(builder));
        let records = builder.read_lease(read_lease).create()?;
        let work = Work {
            records: records.clone(),
            row: Arc::clone(&row),
            database: database.clone(),
            setup,
            loader,
            report: self.report,
        };
        let _upkeep = Upkeep::start(work)?;
        Ok(Table(Arc::new(Shared { records, row, database, patience, _upkeep })))
    }

    fn with(mut self, set: impl FnOnce(Inner<'t>) -> Inner<'t> + Send + 'static) -> Self {
        self.settings.push(Box::new(set));
        self
    }
}

impl fmt::Debug for TableBuilder<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("TableBuilder"))
            .field("name", &self.name)
            .field("columns", &self.columns)
            .finish_non_exhaustive()
    }
}
