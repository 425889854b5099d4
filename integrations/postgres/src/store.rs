//! The table of leases, and every statement that touches it.

use std::fmt;
use std::time::{Duration, SystemTime};

use blockwash::lease::{Row, State, Store};

use crate::connection::{Connection, Parameter, Reply};
use crate::server_time::Sample;
use crate::{Error, quote};

/// A [`Store`] in PostgreSQL, on a connection of its own. From
/// [`Database::lease_store`](crate::Database::lease_store).
///
/// Alone, it is for a [`LeasedTable`](blockwash::lease::LeasedTable) whose data is in some other
/// storage, with final snapshots. For data in PostgreSQL use a [`Table`](crate::Table), which adds
/// the fence and the server's time.
///
/// ```
/// use blockwash::lease::{Row, Store};
///
#[doc = include_str!("doctest.txt")]
/// let store = blockwash_postgres::Database::connect(&url)?.lease_store(&schema)?;
/// assert_eq!(pollster::block_on(store.read("rates"))?, Row::NONE);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct LeaseStore {
    connection: Connection,
    /// The table's name, qualified and quoted.
    leases: String,
}

/// A row's state, however long ago it expired.
pub fn stored_state(row: Row) -> State {
    row.state_at(row.since())
}

impl LeaseStore {
    pub(crate) async fn open(connection: Connection, schema: &str) -> Result<Self, Error> {
        let leases = format!("{}.blockwash_leases", quote::identifier(schema));
        // Looking first needs no right to create. Without the lock, nodes that start together
        // would collide in the catalog, `IF NOT EXISTS` notwithstanding.
        let create = format!(
            "BEGIN
                 IF to_regclass({name}) IS NULL THEN
                     PERFORM pg_advisory_xact_lock(hashtext({name}));
                     CREATE TABLE IF NOT EXISTS {leases}
                         (name text PRIMARY KEY, lease bytea NOT NULL, write_lease text);
                 END IF;
             END",
            name = quote::literal(&leases)
        );
        connection.query(&format!("DO {}", quote::literal(&create)), Vec::new()).await?;
        Ok(Self { connection, leases })
    }

    pub(crate) async fn timed_read(&self, table: &str) -> Result<(Row, Sample), Error> {
        let sql = format!(
            "SELECT statement_timestamp(), (SELECT lease FROM {} WHERE name = $1)",
            self.leases
        );
        let reply = self.connection.query(&sql, vec![table.into()]).await?;
        let bytes: Option<&[u8]> = reply.rows[0].try_get(1)?;
        Ok((bytes.map_or(Ok(Row::NONE), Row::from_bytes)?, sample(&reply)?))
    }

    /// `None` if the row was not `old`.
    pub(crate) async fn timed_swap(
        &self,
        table: &str,
        old: Row,
        new: Row,
    ) -> Result<Option<Sample>, Error> {
        let write_lease = (stored_state(new) == State::Write).then(|| write_lease(new.since()));
        let mut parameters =
            vec![table.into(), Parameter::Bytes(new.to_bytes()), Parameter::Text(write_lease)];
        // Each is one statement with one winner. Locking the row first would lock nothing where it
        // is missing.
        let leases = &self.leases;
        let swap = if old == Row::NONE {
            format!("INSERT INTO {leases} VALUES ($1, $2, $3) ON CONFLICT DO NOTHING")
        } else {
            parameters.push(Parameter::Bytes(old.to_bytes()));
            format!(
                "UPDATE {leases} SET lease = $2, write_lease = $3 WHERE name = $1 AND lease = $4"
            )
        };
        let sql = format!("{swap} RETURNING statement_timestamp()");
        match self.connection.query(&sql, parameters).await {
            Ok(reply) if reply.rows.is_empty() => Ok(None),
            Ok(reply) => sample(&reply).map(Some),
            Err(error) if error.is_serialization_failure() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The statement that fails its transaction unless the row still has the write lease that
    /// began at `since`, and keeps the row so until that transaction ends.
    ///
    /// A writer that falls silent with the lock would hold up every swap, so the server is told to
    /// end its session then.
    pub(crate) fn fence(&self, table: &str, since: Duration) -> String {
        let body = format!(
            "BEGIN
                 PERFORM set_config('idle_in_transaction_session_timeout', '{silence}', true);
                 PERFORM FROM {leases} WHERE name = {table} AND write_lease = '{lease}' FOR SHARE;
                 IF NOT FOUND THEN
                     RAISE serialization_failure USING MESSAGE = 'the write lease was lost';
                 END IF;
             END",
            silence = self.connection.database.0.timeout.as_millis(),
            leases = self.leases,
            table = quote::literal(table),
            lease = write_lease(since),
        );
        format!("DO {}", quote::literal(&body))
    }
}

/// No two write leases of a table begin together, and a renewal keeps the beginning.
fn write_lease(since: Duration) -> String {
    since.as_nanos().to_string()
}

fn sample(reply: &Reply) -> Result<Sample, Error> {
    let received: SystemTime = reply.rows[0].try_get(0)?;
    let server = received.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    Ok(Sample { sent: reply.sent, server })
}

impl Store for LeaseStore {
    type Error = Error;

    async fn read(&self, table: &str) -> Result<Row, Error> {
        Ok(self.timed_read(table).await?.0)
    }

    async fn compare_and_swap(&self, table: &str, old: Row, new: Row) -> Result<bool, Error> {
        Ok(self.timed_swap(table, old, new).await?.is_some())
    }
}

impl fmt::Debug for LeaseStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LeaseStore").field("leases", &self.leases).finish_non_exhaustive()
    }
}
