//! What the server's catalog says of a cached relation, and of the tables behind it.

use crate::connection::{Connection, Parameter};
use crate::{Error, quote};

/// Begins a statement with the queries `relations`, `functions`, `triggers` and `fingerprint`. Its
/// parameters are those of [`Relation::parameters`]. It locks none of the user's tables.
pub const SOURCES: &str = include_str!("../sql/sources.sql");

/// A table or a view, by the names that the catalog has for it.
#[derive(Clone)]
pub struct Relation {
    pub schema: String,
    pub name: String,
}

/// What is there of the objects that stop a write without a guard.
#[derive(PartialEq)]
pub struct Survey {
    pub role: String,
    pub has_leases: bool,
    /// Version 1 of the table of leases has no columns for the readers.
    pub has_readers: bool,
    pub has_writes: bool,
    pub functions: Vec<String>,
    pub commit_trigger: Option<Firing>,
    pub has_event_triggers: bool,
    /// A source whose changes no trigger would see.
    pub opaque: Option<String>,
    pub tables: Vec<Source>,
    pub fingerprint: Vec<u8>,
}

/// A table whose rows may be among the cached ones.
#[derive(PartialEq)]
pub struct Source {
    /// Qualified and quoted.
    pub name: String,
    /// It is a partition of another source, whose row trigger the server copies to it.
    pub inherits_row_trigger: bool,
    /// For rows, and for `TRUNCATE`.
    pub triggers: [Trigger; 2],
}

#[derive(PartialEq)]
pub struct Trigger {
    /// The name that it has, or is to have.
    pub name: String,
    /// `None` if it is missing.
    pub firing: Option<Firing>,
}

/// Under which values of `session_replication_role` a trigger fires.
#[derive(Clone, Copy, PartialEq)]
pub enum Firing {
    Always,
    NotAlways,
}

impl Relation {
    /// Finds `name` as a statement would.
    pub async fn find(connection: &Connection, name: &str) -> Result<Self, Error> {
        let sql =
            "SELECT nspname, relname FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
                   WHERE pg_class.oid = $1::regclass";
        let rows = connection.query(sql, vec![name.into()]).await?.rows;
        let found = rows.first().ok_or(blockwash::Error::invalid_setting("`name`", "a table's"))?;
        Ok(Self { schema: found.try_get(0)?, name: found.try_get(1)? })
    }

    /// The qualified and quoted form of `name`, in this relation's schema.
    pub fn beside(&self, name: &str) -> String {
        format!("{}.{}", quote::identifier(&self.schema), quote::identifier(name))
    }

    pub fn parameters(&self) -> Vec<Parameter> {
        vec![self.schema.as_str().into(), self.name.as_str().into()]
    }

    /// It is one statement, so the fingerprint is that of what it found.
    pub async fn survey(&self, connection: &Connection) -> Result<Survey, Error> {
        let sql = format!("{SOURCES} {}", include_str!("../sql/survey.sql"));
        let rows = connection.query(&sql, self.parameters()).await?.rows;
        let first = &rows[0];
        Ok(Survey {
            role: first.try_get("role")?,
            has_leases: first.try_get("has_leases")?,
            has_readers: first.try_get("has_readers")?,
            has_writes: first.try_get("has_writes")?,
            functions: first.try_get("functions")?,
            commit_trigger: firing(first.try_get("commit_trigger")?),
            has_event_triggers: first.try_get("has_event_triggers")?,
            opaque: first.try_get("opaque")?,
            tables: rows
                .iter()
                .filter_map(|row| source(row).transpose())
                .collect::<Result<_, _>>()?,
            fingerprint: first.try_get("fingerprint")?,
        })
    }
}

fn source(row: &tokio_postgres::Row) -> Result<Option<Source>, Error> {
    let Some(name) = row.try_get("name")? else { return Ok(None) };
    let trigger = |name: &str, enabled: &str| {
        Ok::<_, Error>(Trigger { name: row.try_get(name)?, firing: firing(row.try_get(enabled)?) })
    };
    Ok(Some(Source {
        name,
        inherits_row_trigger: row.try_get("inherits_row_trigger")?,
        triggers: [trigger("row_name", "row_enabled")?, trigger("all_name", "all_enabled")?],
    }))
}

fn firing(tgenabled: Option<i8>) -> Option<Firing> {
    tgenabled.map(|code| if code as u8 == b'A' { Firing::Always } else { Firing::NotAlways })
}
