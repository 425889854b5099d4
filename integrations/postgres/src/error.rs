//! What can go wrong.

use std::io;

use blockwash::lease;
use tokio_postgres::error::SqlState;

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
    pub(crate) fn is_serialization_failure(&self) -> bool {
        let code = Some(&SqlState::T_R_SERIALIZATION_FAILURE);
        matches!(self, Self::Postgres(error) if error.code() == code)
    }
}

impl From<lease::Error> for Error {
    /// Takes this crate's own errors out again, so that each has one place to be matched.
    fn from(error: lease::Error) -> Self {
        let own = |cause: Box<dyn std::error::Error + Send + Sync>, wrap: fn(_) -> _| {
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
