//! [SlateDB](slatedb)'s cache of decoded blocks, indexes and filters, in one tenant's share of a
//! [`blockwash`] pool.
//!
//! ```
//! use std::sync::Arc;
//!
//! use blockwash::{Pool, Quota};
//! use slatedb::{Db, object_store::memory::InMemory};
//!
//! # #[tokio::main]
//! # async fn main() -> anyhow::Result<()> {
//! let pool = Pool::new(1 << 30)?;
//! let acme = pool.add_tenant("acme", Quota::new(64 << 20, 1 << 30))?;
//! let cache = blockwash_slatedb::db_cache(&acme, "orders")?;
//! let db = Db::builder("orders", Arc::new(InMemory::new())).with_db_cache(cache, 0).build().await?;
//!
//! db.put("order 7", "3 anvils").await?;
//! assert_eq!(db.get("order 7").await?.unwrap(), "3 anvils");
//! db.close().await?;
//! # Ok(())
//! # }
//! ```
//!
//! [`db_cache`] says what is promised, and [`DbCacheBuilder`] has the settings.

#![forbid(unsafe_code)]

mod builder;
mod cache;
mod entries;

pub use builder::{DbCacheBuilder, db_cache};

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
