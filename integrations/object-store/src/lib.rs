//! An [`ObjectStore`](object_store::ObjectStore) that caches another in one tenant's share of a
//! [`blockwash`] pool.
//!
//! ```
//! use std::sync::Arc;
//!
//! use blockwash::{Pool, Quota};
//! use blockwash_object_store::{Access, CachingStore};
//! use object_store::{ObjectStoreExt, memory::InMemory, path::Path};
//!
//! let pool = Pool::new(1 << 30)?;
//! let acme = pool.add_tenant("acme", Quota::new(64 << 20, 1 << 30))?;
//! let store = CachingStore::builder(&acme, "files", Arc::new(InMemory::new()))
//!     .policy(|path, _| match path.extension() {
//!         Some("parquet") => Access::Cache,
//!         _ => Access::Revalidate,
//!     })
//!     .create()?;
//!
//! # futures::executor::block_on(async {
//! let path = Path::from("sales/2024.parquet");
//! store.put(&path, "PAR1 and the rest".into()).await?;
//! assert_eq!(store.get_range(&path, 0..4).await?, "PAR1"); // from the wrapped store
//! assert_eq!(store.get_range(&path, 5..8).await?, "and"); // from the pool
//! # Ok::<(), object_store::Error>(())
//! # })?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Access`] says how far each read trusts the cache, and [`CachingStore`] what is promised. The
//! crate is tied to no async runtime and spawns nothing.

#![forbid(unsafe_code)]

// Lowest first. Each uses only those before it.
mod backoff;
mod doubts;
mod fault;
mod file;
mod flight;
mod identity;
mod object;
mod piece;
mod watch;

mod access;
mod body;
mod catalog;
mod pace;
mod parts;

mod shared;

mod download;
mod fill;
mod reader;
mod write;

mod open;
mod ranges;
mod rest;

mod get;

mod builder;
mod store;

pub use access::Access;
pub use builder::CachingStoreBuilder;
pub use store::CachingStore;

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
