//! How to reach the server.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blockwash::Clock;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{Config, NoTls, Socket};

use crate::connection::{Connection, Connector, Session};
use crate::runtime::Runtime;
use crate::uptime::Uptime;
use crate::{Error, LeaseStore};

/// The way to one PostgreSQL database. It is cheap to clone, and has one thread for all of its
/// connections.
///
/// Its calls, and those that open a table, block. They may be made inside an async runtime.
///
/// ```
#[doc = include_str!("doctest.txt")]
/// let database = blockwash_postgres::Database::connect(&url)?;
/// let rates = blockwash_postgres::Table::new(&tenant, &database, "rates")?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Database(pub(crate) Arc<Shared>);

pub struct Shared {
    pub runtime: Runtime,
    pub config: Config,
    pub connector: Connector,
    pub timeout: Duration,
    pub clock: Box<dyn Clock>,
}

impl Database {
    /// Connects without TLS. `parameters` is a URL, or pairs such as `host=db user=app`.
    ///
    /// # Errors
    ///
    /// As for [`DatabaseBuilder::connect`], or [`Error::Postgres`] if they cannot be parsed.
    pub fn connect(parameters: &str) -> Result<Self, Error> {
        Self::builder(parameters.parse()?).connect()
    }

    /// Starts a database that has settings. Of several hosts, it uses one that takes writes.
    pub fn builder(config: Config) -> DatabaseBuilder {
        let (timeout, clock) = (Duration::from_secs(2), Box::new(Uptime));
        DatabaseBuilder { config, connector: connector(NoTls), timeout, clock }
    }

    /// The store in the table `blockwash_leases` of `schema`, which is made if it is missing. A
    /// [`Table`](crate::Table) opens its own.
    ///
    /// # Errors
    ///
    /// [`Error::Postgres`] or [`Error::TimedOut`].
    pub fn lease_store(&self, schema: &str) -> Result<LeaseStore, Error> {
        pollster::block_on(LeaseStore::open(Connection::new(self), schema))
    }
}

/// Makes a [`Database`] with settings.
///
/// ```
/// use std::time::Duration;
///
#[doc = include_str!("doctest.txt")]
/// let database = blockwash_postgres::Database::builder(url.parse()?)
///     .timeout(Duration::from_secs(5))
///     .connect()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct DatabaseBuilder {
    config: Config,
    connector: Connector,
    timeout: Duration,
    clock: Box<dyn Clock>,
}

impl DatabaseBuilder {
    /// The longest that one call of the server may take, connecting included, and that a writer
    /// may be silent between its fence and its commit. The default is 2 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Connects through `tls`, such as that of `postgres-native-tls` or `tokio-postgres-rustls`.
    pub fn tls<T>(mut self, tls: T) -> Self
    where
        T: MakeTlsConnect<Socket> + Clone + Send + Sync + 'static,
        T::Stream: Send,
        T::TlsConnect: Send,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        self.connector = connector(tls);
        self
    }

    /// Measures the time since the server last told its own. It may start anywhere, but must not
    /// run more than 1% slow. The default is the system's uptime.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Box::new(clock);
        self
    }

    /// Checks that the server can be reached.
    ///
    /// # Errors
    ///
    /// [`Error::Postgres`], [`Error::TimedOut`] or [`Error::System`], or [`Error::Pool`] for a
    /// timeout under 10 ms or over an hour.
    pub fn connect(self) -> Result<Database, Error> {
        let Self { mut config, connector, timeout, clock } = self;
        if !(Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&timeout) {
            let expected = "between 10 ms and an hour";
            return Err(blockwash::Error::invalid_setting("`timeout`", expected).into());
        }
        // A standby would show leases that have ended, and rows from before a commit.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        if config.get_connect_timeout().is_none() {
            // A host that is silent has to leave time for the next.
            let hosts = config.get_hosts().len().max(config.get_hostaddrs().len()).max(1);
            config.connect_timeout(timeout.div_f64(hosts as f64));
        }
        let runtime = Runtime::start()?;
        let database = Database(Arc::new(Shared { runtime, config, connector, timeout, clock }));
        pollster::block_on(Connection::new(&database).query("SELECT", Vec::new()))?;
        Ok(database)
    }
}

fn connector<T>(tls: T) -> Connector
where
    T: MakeTlsConnect<Socket> + Clone + Send + Sync + 'static,
    T::Stream: Send,
    T::TlsConnect: Send,
    <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
{
    Box::new(move |config| {
        let tls = tls.clone();
        Box::pin(async move {
            let (client, socket) = config.connect(tls).await?;
            Ok(Session { client, socket: tokio::spawn(socket).abort_handle() })
        })
    })
}

impl fmt::Debug for Database {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Database"))
            .field("config", &self.0.config)
            .field("timeout", &self.0.timeout)
            .finish_non_exhaustive()
    }
}

impl fmt::Debug for DatabaseBuilder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("DatabaseBuilder"))
            .field("config", &self.config)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
