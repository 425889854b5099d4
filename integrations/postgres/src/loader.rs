//! Reads a table in batches, in the order of its keys' bytes.
//!
//! Each batch has a snapshot of its own. They agree because nobody commits while this node is
//! registered as a reader.

use tokio_postgres::types::Type;

use crate::catalog::Relation;
use crate::connection::{Connection, Parameter};
use crate::{Error, quote};

const BATCH_ROWS: u32 = 2000;
/// A batch ends with the row that takes it past this.
const BATCH_BYTES: u32 = 1 << 20;

pub type Batch = Vec<(Vec<u8>, Vec<u8>)>;

pub struct Loader {
    sql: String,
}

impl Loader {
    pub async fn new(
        connection: &Connection,
        relation: &Relation,
        columns: &[String; 2],
    ) -> Result<Self, Error> {
        let table = relation.beside(&relation.name);
        let [key, value] = columns.each_ref().map(|it| quote::identifier(it));

        // Text would refuse a cursor's trailing zero, and sort by its collation.
        let types =
            format!("SELECT t.{key}, t.{value} FROM (SELECT) one LEFT JOIN {table} t ON false");
        let reply = connection.query(&types, Vec::new()).await.map_err(refusal)?;
        if let Some(column) = reply.rows[0].columns().iter().find(|it| *it.type_() != Type::BYTEA) {
            let (column, found) = (column.name().to_owned(), column.type_().name().to_owned());
            return Err(Error::NotBytea { column, found });
        }

        // Neither limit parts equal keys, so the table sees them and refuses to be cached.
        let sql = format!(
            "SELECT key, value FROM (
                 SELECT *, sum(octet_length(key)::bigint + coalesce(octet_length(value), 0))
                     OVER (ORDER BY key GROUPS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS before
                 FROM (SELECT t.{key} AS key, t.{value} AS value FROM {table} t WHERE t.{key} >= $1
                       ORDER BY 1 FETCH FIRST {BATCH_ROWS} ROWS WITH TIES) next_rows
             ) sized WHERE coalesce(before, 0) < {BATCH_BYTES} ORDER BY key"
        );
        Ok(Self { sql })
    }

    /// The next records, from the key `from` on.
    pub async fn batch(&self, connection: &Connection, from: Vec<u8>) -> Result<Batch, Error> {
        let reply =
            connection.query(&self.sql, vec![Parameter::Bytes(from)]).await.map_err(refusal)?;
        let record = |row: &tokio_postgres::Row| match (row.try_get(0)?, row.try_get(1)?) {
            (key, Some(value)) => Ok((key, value)),
            (key, None) => Err(Error::NullValue { key }),
        };
        reply.rows.iter().map(record).collect()
    }
}

/// With `row_security` off, the server fails a query that a policy would filter. The code is that of
/// any missing right, and the message may be in any language.
fn refusal(error: Error) -> Error {
    let Error::Postgres(cause) = &error else { return error };
    match cause.as_db_error().filter(|it| it.routine() == Some("check_enable_rls")) {
        Some(refusal) => Error::RowSecurity { cause: refusal.message().to_owned() },
        None => error,
    }
}
