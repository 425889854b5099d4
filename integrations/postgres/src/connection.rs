//! One connection in autocommit mode, with a time limit on every call. It is made when it is first
//! needed, and again after any failure.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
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
        }
    }
}

pub struct Reply {
    pub rows: Vec<Row>,
    /// The node's clock, before the statement left.
    pub sent: Duration,
}

pub struct Connection {
    pub database: Database,
    session: Arc<Mutex<Option<Session>>>,
}

impl Connection {
    pub fn new(database: &Database) -> Self {
        Self { database: database.clone(), session: Arc::default() }
    }

    /// Runs one statement as a transaction of its own. One that fails may still take effect.
    pub async fn query(&self, sql: &str, parameters: Vec<Parameter>) -> Result<Reply, Error> {
        let shared = Arc::clone(&self.database.0);
        let (session, sql) = (Arc::clone(&self.session), sql.to_owned());
        let call = async move {
            // The limit includes the queue, so nobody sits through the timeouts of those ahead.
            let deadline = Instant::now() + shared.timeout;
            let mut session =
                timeout_at(deadline, session.lock()).await.or(Err(Error::TimedOut))?;
            let reply = timeout_at(deadline, exchange(&shared, &mut session, &sql, &parameters));
            let reply = reply.await.unwrap_or(Err(Error::TimedOut));
            // The server may be silent, or have become a standby.
            if let Some(failed) = session.take_if(|_| reply.is_err()) {
                failed.socket.abort();
            }
            reply
        };
        self.database.0.runtime.run(call).await
    }
}

async fn exchange(
    shared: &Shared,
    session: &mut Option<Session>,
    sql: &str,
    parameters: &[Parameter],
) -> Result<Reply, Error> {
    let Session { client, .. } = match session {
        Some(open) if !open.client.is_closed() => open,
        _ => {
            let new = session.insert((shared.connector)(shared.config.clone()).await?);
            new.client.batch_execute(&settings(shared.timeout)).await?;
            new
        }
    };
    let parameters: Vec<_> = parameters.iter().map(Parameter::typed).collect();
    let sent = shared.clock.now();
    let rows = client.query_typed(sql, &parameters).await?;
    // The timers miss a suspension. `sent` would then make the server's time seem far ahead.
    if shared.clock.now().saturating_sub(sent) > shared.timeout {
        return Err(Error::TimedOut);
    }
    Ok(Reply { rows, sent })
}

/// Overrides the defaults of the server, the database and the role.
///
/// The server gives up first, so that it is not left waiting for a lock with nobody to answer. A
/// stricter isolation would add nothing to single statements, and could abort the writers'
/// transactions. A lease that a crash could undo would let a writer past its readers.
fn settings(timeout: Duration) -> String {
    format!(
        "SET statement_timeout = {};
         SET default_transaction_isolation = 'read committed';
         SELECT set_config('synchronous_commit', 'on', false)
         WHERE current_setting('synchronous_commit') IN ('off', 'local')",
        (timeout * 3 / 4).as_millis()
    )
}
