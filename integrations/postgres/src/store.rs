//! The table of leases, and the swap of a row in it.

use std::fmt;
use std::time::Duration;

use blockwash::lease::{Row, State, Store};

use crate::connection::{Connection, Parameter};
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

/// What version 2 of the table has more than version 1. A `LeaseStore` works with either.
const READER_COLUMNS: [&str; 5] = [
    "readers text[] NOT NULL DEFAULT '{}'",
    "read_term interval",
    "server_start timestamptz",
    "definitions bytea",
    "settled_at pg_lsn",
];

pub fn create_table(leases: &str) -> String {
    format!(
        "CREATE TABLE IF NOT EXISTS {leases} (name text PRIMARY KEY, lease bytea NOT NULL, \
         write_lease text,\n{})",
        READER_COLUMNS.join(", ")
    )
}

pub fn add_readers(leases: &str) -> String {
    let additions = READER_COLUMNS.map(|column| format!("ADD IF NOT EXISTS {column}"));
    format!("ALTER TABLE {leases} {}", additions.join(", "))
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
                     {table};
                 END IF;
             END",
            name = quote::literal(&leases),
            table = create_table(&leases)
        );
        connection.query(&format!("DO {}", quote::literal(&create)), Vec::new()).await?;
        Ok(Self { connection, leases })
    }
}

/// The statement that replaces `old`, and its parameters after the row's name, which is number `name`.
///
/// It has one winner. Locking the row first would lock nothing where it is missing.
pub fn swap(leases: &str, name: usize, old: Row, new: Row) -> (String, Vec<Parameter>) {
    let write_lease = (stored_state(new) == State::Write).then(|| write_lease(new.since()));
    let mut parameters = vec![Parameter::Bytes(new.to_bytes()), Parameter::Text(write_lease)];
    let [lease, write_lease, expected] = [name + 1, name + 2, name + 3];
    let sql = if old == Row::NONE {
        format!(
            "INSERT INTO {leases} VALUES (${name}, ${lease}, ${write_lease}) ON CONFLICT DO NOTHING"
        )
    } else {
        parameters.push(Parameter::Bytes(old.to_bytes()));
        format!(
            "UPDATE {leases} SET lease = ${lease}, write_lease = ${write_lease}
             WHERE name = ${name} AND lease = ${expected}"
        )
    };
    (sql, parameters)
}

/// No two write leases of a table begin together, and a renewal keeps the beginning.
pub fn write_lease(since: Duration) -> String {
    since.as_nanos().to_string()
}

impl Store for LeaseStore {
    type Error = Error;

    async fn read(&self, table: &str) -> Result<Row, Error> {
        let sql = format!("SELECT lease FROM {} WHERE name = $1", self.leases);
        match self.connection.query(&sql, vec![table.into()]).await?.rows.first() {
            Some(found) => Ok(Row::from_bytes(found.try_get(0)?)?),
            None => Ok(Row::NONE),
        }
    }

    async fn compare_and_swap(&self, table: &str, old: Row, new: Row) -> Result<bool, Error> {
        let (sql, mut parameters) = swap(&self.leases, 1, old, new);
        parameters.insert(0, table.into());
        match self.connection.query(&format!("{sql} RETURNING true"), parameters).await {
            Ok(reply) => Ok(!reply.rows.is_empty()),
            Err(error) if error.is_serialization_failure() => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl fmt::Debug for LeaseStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LeaseStore").field("leases", &self.leases).finish_non_exhaustive()
    }
}
