//! One connection in autocommit mode, with a time limit on every call. It is made when it is first
//! needed, and again after any failure.

use std::pin::Pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::sync::{Mutex, MutexGuard};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, Row};

use crate::database::Shared;
use crate::{Database, Error};

type Connecting = Pin<Box<dyn Future<Output = Result<Session, Error>> + Send>>;
pub type Connector = Box<dyn Fn(Config) -> Connecting + Send + Sync>;

pub struct Session {
    pub client: Client,
    /// The task that does the client's reading and writing.
    pub socket: AbortHandle,
}

pub enum Parameter {
    Text(Option<String>),
    Bytes(Vec<u8>),
    Time(SystemTime),
}

impl From<&str> for Parameter {
    fn from(text: &str) -> Self {
        Self::Text(Some(text.to_owned()))
    }
}

impl Parameter {
    fn typed(&self) -> (&(dyn ToSql + Sync), Type) {
        match self {
            Self::Text(text) => (text, Type::TEXT),
            Self::Bytes(bytes) => (bytes, Type::BYTEA),
            Self::Time(time) => (time, Type::TIMESTAMPTZ),
        }
    }
}

pub struct Reply {
    pub rows: Vec<Row>,
    /// The node's clock, before the statement left.
    pub sent: Duration,
    /// The same, after the reply came.
    pub received: Duration,
    /// Has finished once the connection is closed.
    pub socket: AbortHandle,
}

pub struct Connection {
    pub database: Database,
    settings: Arc<str>,
    session: Arc<Mutex<Option<Session>>>,
}

impl Connection {
    pub fn new(database: &Database) -> Self {
        Self::with_settings(database, settings(database.0.timeout))
    }

    /// For a connection that callers share: a wait for a lock leaves time for those in the queue.
    pub fn impatient(database: &Database) -> Self {
        let timeout = database.0.timeout;
        let lock_timeout = (timeout / 16).as_millis().max(1);
        Self::with_settings(
            database,
            format!("{}; SET lock_timeout = {lock_timeout}", settings(timeout)),
        )
    }

    fn with_settings(database: &Database, settings: String) -> Self {
        Self { database: database.clone(), settings: settings.into(), session: Arc::default() }
    }

    /// Runs one statement as a transaction of its own. One that fails may still take effect.
    pub async fn query(&self, sql: &str, parameters: Vec<Parameter>) -> Result<Reply, Error> {
        let (shared, settings) = (Arc::clone(&self.database.0), Arc::clone(&self.settings));
        let (session, sql) = (Arc::clone(&self.session), sql.to_owned());
        let call = async move {
            // The limit includes the queue, so nobody sits through the timeouts of those ahead.
            let deadline = Instant::now() + shared.timeout;
            let (mut session, config) = within(deadline, take_turn(&shared, &session)).await?;
            let exchange = async {
                if let Some(config) = config {
                    let new = session.insert(shared.hosts.connect(config).await?);
                    new.client.batch_execute(&settings).await?;
                }
                let open = session.as_ref().expect("a turn has a session, or the way to one");
                exchange(&shared, open, &sql, &parameters).await
            };
            let reply = within(deadline, exchange).await;
            // The server may be silent, or have become a standby.
            let is_suspect = reply.as_ref().is_err_and(|error| !error.is_conflict());
            if let Some(failed) = session.take_if(|_| is_suspect) {
                failed.socket.abort();
            }
            reply
        };
        self.database.0.runtime.run(call).await
    }
}

async fn within<T>(
    deadline: Instant,
    work: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    timeout_at(deadline, work).await.unwrap_or(Err(Error::TimedOut))
}

/// Locks the session. If it has to be opened, this also returns how, having asked the user for
/// credentials outside the lock.
async fn take_turn<'s>(
    shared: &Shared,
    session: &'s Mutex<Option<Session>>,
) -> Result<(MutexGuard<'s, Option<Session>>, Option<Config>), Error> {
    let is_open =
        |session: &Option<Session>| session.as_ref().is_some_and(|it| !it.client.is_closed());
    let turn = session.lock().await;
    if is_open(&turn) {
        return Ok((turn, None));
    }
    drop(turn);
    let config = shared.config_with_credentials().await?;
    let turn = session.lock().await;
    let config = (!is_open(&turn)).then_some(config);
    Ok((turn, config))
}

async fn exchange(
    shared: &Shared,
    session: &Session,
    sql: &str,
    parameters: &[Parameter],
) -> Result<Reply, Error> {
    let parameters: Vec<_> = parameters.iter().map(Parameter::typed).collect();
    let sent = shared.clock.now();
    let rows = session.client.query_typed(sql, &parameters).await?;
    let received = shared.clock.now();
    // The timers miss a suspension. `sent` would then make the server's time seem far ahead.
    if received.saturating_sub(sent) > shared.timeout {
        return Err(Error::TimedOut);
    }
    Ok(Reply { rows, sent, received, socket: session.socket.clone() })
}

/// Overrides the defaults of the server, the database and the role.
///
/// The server gives up first, so that it is not left waiting for a lock with nobody to answer. A
/// stricter isolation would add nothing to single statements, and could abort the writers'
/// transactions. A row that a policy hides has to be an error. Compiling a statement would take
/// longer than running it. A lease that a crash could undo would let a writer past its readers.
fn settings(timeout: Duration) -> String {
    format!(
        "SET statement_timeout = {};
         SET default_transaction_isolation = 'read committed';
         SET row_security = off;
         SET jit = off;
         SELECT set_config('synchronous_commit', 'on', false)
         WHERE current_setting('synchronous_commit') IN ('off', 'local')",
        (timeout * 3 / 4).as_millis()
    )
}
