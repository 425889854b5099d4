//! What can go wrong.

use std::io;

use blockwash::lease;
use tokio_postgres::error::SqlState;

pub type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Why a table could not be opened, loaded or written. None of these makes a read wrong.
///
/// ```
/// use blockwash_postgres::{Database, Error};
///
/// assert!(matches!(Database::connect("port=none"), Err(Error::Postgres(_))));
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The driver's error, or the server's.
    #[error(transparent)]
    Postgres(#[from] tokio_postgres::Error),

    /// The server did not answer within the [timeout](crate::DatabaseBuilder::timeout).
    #[error("the server did not answer in time")]
    TimedOut,

    /// The transaction has been rolled back, because its write lease was no longer the table's. Run
    /// it again under a new guard.
    #[error("the transaction was rolled back, because its write lease was lost")]
    LeaseLost,

    /// A column to be cached has another type.
    #[error("the column `{column}` is of type {found}, not bytea: cache a view that converts it")]
    #[non_exhaustive]
    NotBytea {
        /// Its name.
        column: String,
        /// Its type's name.
        found: String,
    },

    /// The table is not cached while any of its values is null.
    #[error("the value of the key `{}` is null", key.escape_ascii())]
    #[non_exhaustive]
    NullValue {
        /// The first key that has one.
        key: Vec<u8>,
    },

    /// Row-level security would hide rows from this role, and their keys would read as absent.
    #[error(
        "the table is not cached, because row-level security may hide rows from this role: {cause}"
    )]
    #[non_exhaustive]
    RowSecurity {
        /// The server's words, which name the table that has the policy.
        cause: String,
    },

    /// The triggers, the event triggers or the table of leases are missing, and this node could not make
    /// them. It caches nothing until they are there.
    #[error(
        "the table is not cached, because its triggers or leases could not be installed{}. \
         Have the owner of the tables run this, or a superuser if it makes event triggers:\n{sql}",
        in_brackets(cause.as_ref())
    )]
    #[non_exhaustive]
    NotInstalled {
        /// The statements that make whatever is missing.
        sql: String,
        /// Why they failed here.
        #[source]
        cause: Option<tokio_postgres::Error>,
    },

    /// The rows come from something whose changes fire no trigger: a foreign table, a materialized
    /// view, a sequence, the catalog, the time, a setting, or a function that may read tables which the
    /// catalog does not list.
    #[error(
        "the table is not cached, because no trigger can see changes through {object}: \
         turn `triggers` off, and give every writer a guard"
    )]
    #[non_exhaustive]
    NoTriggerPossible {
        /// Its kind and name.
        object: String,
    },

    /// A standby lacks the triggers or this node's read lease, so its writers would not wait if it took
    /// over. The node caches nothing until it has them.
    #[error(
        "the table is not cached, because the standby `{standby}` is not known to have received its \
         triggers and its lease. If that is gone for good, drop its replication slot. If it has none, \
         this role needs pg_read_all_stats to see how far it is"
    )]
    #[non_exhaustive]
    StandbyBehind {
        /// The name of its replication slot, or else its `application_name`.
        standby: String,
    },

    /// The [callback](crate::DatabaseBuilder::credentials) failed or panicked.
    #[error("could not get credentials for the server")]
    Credentials(#[source] Cause),

    /// The table is too large or has a key twice, or a lease could not be had or renewed.
    #[error(transparent)]
    Lease(lease::Error),

    /// A setting makes no sense, or the tenant has refused the table.
    #[error(transparent)]
    Pool(#[from] blockwash::Error),

    /// The operating system refused a thread, or its event queue.
    #[error("could not start a thread")]
    System(#[source] io::Error),
}

impl Error {
    /// The server's code, if it is the server that refused.
    pub(crate) fn code(&self) -> Option<&SqlState> {
        if let Self::Postgres(error) = self { error.code() } else { None }
    }

    pub(crate) fn is_serialization_failure(&self) -> bool {
        self.code() == Some(&SqlState::T_R_SERIALIZATION_FAILURE)
    }

    /// Another transaction was in the way, and the statement has had no effect.
    pub(crate) fn is_conflict(&self) -> bool {
        self.is_serialization_failure() || self.code() == Some(&SqlState::LOCK_NOT_AVAILABLE)
    }
}

fn in_brackets(cause: Option<&tokio_postgres::Error>) -> String {
    let refusal = cause.and_then(tokio_postgres::Error::as_db_error);
    refusal.map(|refusal| format!(" ({})", refusal.message())).unwrap_or_default()
}

impl From<lease::Error> for Error {
    /// Takes this crate's own errors out again, so that each has one place to be matched.
    fn from(error: lease::Error) -> Self {
        let own = |cause: Cause, wrap: fn(_) -> _| {
            cause.downcast().map_or_else(|other| Self::Lease(wrap(other)), |own| *own)
        };
        match error {
            lease::Error::Store(cause) => own(cause, lease::Error::Store),
            lease::Error::Storage(cause) => own(cause, lease::Error::Storage),
            lease::Error::Pool(error) => Self::Pool(error),
            other => Self::Lease(other),
        }
    }
}
