//! A small PostgreSQL table, cached whole on many nodes in a [`blockwash`] pool.
//!
//! A [`Table`] answers reads from memory while its node holds a read lease. A writer waits for that
//! lease to end, and commits through a [`WriteGuard`]. A trigger makes any other writer wait when it
//! commits. A read that begins after a commit sees it, on every node.
//!
//! ```
//! use blockwash_postgres::{Database, Table};
//!
#![doc = include_str!("doctest.txt")]
//! let rates = Table::new(&tenant, &Database::connect(&url)?, "rates")?;
//!
//! let guard = rates.write_guard()?;
//! let mut transaction = client.transaction()?;
//! transaction.execute("UPDATE rates SET value = '1.09' WHERE key = 'EUR'", &[])?;
//! guard.commit(transaction)?;
//!
//! // Reads go to the server until the write lease has expired.
//! assert!(rates.get(b"EUR").is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The crate's README has the argument, and what it assumes.

mod builder;
mod catalog;
mod clearance;
mod connection;
mod database;
mod error;
mod guard;
mod hosts;
mod knowledge;
mod lease_row;
mod loader;
mod quote;
mod runtime;
mod script;
mod setup;
mod standbys;
mod store;
mod table;
mod timed_row;
mod upkeep;
mod uptime;
mod writer;

pub use builder::TableBuilder;
pub use database::{Database, DatabaseBuilder};
pub use error::Error;
pub use guard::WriteGuard;
pub use store::LeaseStore;
pub use table::Table;
pub use {postgres, tokio_postgres};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
