//! How to reach the server.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use blockwash::Clock;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{Config, NoTls, Socket};

use crate::catalog::Relation;
use crate::connection::{Connection, Connector, Session};
use crate::error::Cause;
use crate::hosts::Hosts;
use crate::runtime::Runtime;
use crate::uptime::Uptime;
use crate::{Error, LeaseStore, setup};

type Credentials = Arc<dyn Fn(&mut Config) -> Result<(), Cause> + Send + Sync>;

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
    config: Config,
    credentials: Option<Credentials>,
    pub hosts: Arc<Hosts>,
    pub timeout: Duration,
    pub clock: Box<dyn Clock>,
}

impl Shared {
    /// The configuration for one new connection.
    pub async fn config_with_credentials(&self) -> Result<Config, Error> {
        let mut config = self.config.clone();
        if let Some(fill_in) = self.credentials.clone() {
            // On the runtime's own thread, a slow callback would hold up every table's lease.
            let filled = tokio::task::spawn_blocking(move || fill_in(&mut config).map(|()| config));
            config = filled
                .await
                .unwrap_or_else(|panic| Err(panic.into()))
                .map_err(Error::Credentials)?;
        }
        // A standby would show leases that have ended, and rows from before a commit.
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        Ok(config)
    }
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
        DatabaseBuilder { config, credentials: None, connector: connector(NoTls), timeout, clock }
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

    /// Drops the triggers that were installed for the table or view `name` of `schema`, which need
    /// not exist any more, and returns how many there were. Both names are exact, without quotes.
    /// The functions go with the last trigger that uses them. The leases stay.
    ///
    /// Stop the nodes that cache it first, or they will install the triggers again.
    ///
    /// # Errors
    ///
    /// [`Error::Postgres`], as when this role does not own the tables, or [`Error::TimedOut`].
    pub fn remove_triggers(&self, schema: &str, name: &str) -> Result<usize, Error> {
        let relation = Relation { schema: schema.to_owned(), name: name.to_owned() };
        pollster::block_on(setup::remove(&Connection::new(self), &relation))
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
    credentials: Option<Credentials>,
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

    /// Has `fill_in` set the password, and the user if that changes too, before each new connection.
    /// It gets a copy of the configuration, on a thread where it may block. Its time counts towards
    /// the [timeout](Self::timeout), and each load makes a connection, so cache what is slow to get.
    ///
    /// ```
    #[doc = include_str!("doctest.txt")]
    /// # let file = std::env::temp_dir().join(&schema);
    /// # std::fs::write(&file, url.parse::<postgres::Config>()?.get_password().unwrap_or_default())?;
    /// # let written = file.clone();
    /// let database = blockwash_postgres::Database::builder(url.parse()?)
    ///     .credentials(move |config| {
    ///         config.password(std::fs::read(&file)?);
    ///         Ok(())
    ///     })
    ///     .connect()?;
    /// # std::fs::remove_file(written)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn credentials(
        mut self,
        fill_in: impl Fn(&mut Config) -> Result<(), Box<dyn std::error::Error + Send + Sync>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.credentials = Some(Arc::new(fill_in));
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

    /// Measures how long a reader serves and a writer waits. It may start anywhere, but has to run
    /// within 1% of the true rate. The default is the system's uptime.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Box::new(clock);
        self
    }

    /// Checks that the server can be reached.
    ///
    /// # Errors
    ///
    /// [`Error::Postgres`], [`Error::TimedOut`], [`Error::Credentials`] or [`Error::System`], or
    /// [`Error::Pool`] for a timeout under 10 ms or over an hour.
    pub fn connect(self) -> Result<Database, Error> {
        let Self { config, credentials, connector, timeout, clock } = self;
        if !(Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&timeout) {
            let expected = "between 10 ms and an hour";
            return Err(blockwash::Error::invalid_setting("`timeout`", expected).into());
        }
        let (runtime, hosts) = (Runtime::start()?, Hosts::new(connector, timeout));
        let database =
            Database(Arc::new(Shared { runtime, config, credentials, hosts, timeout, clock }));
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
