//! A region cache, for the client of a store that is sharded by key range, as TiKV is.
//!
//! A [`RegionCache`] maps a key to its [`Region`] and a store to its address, and asks the
//! caller's [`Driver`] for what it lacks. A hit takes no lock. Its memory counts against its
//! tenant, and washing takes the regions that are used least.
//!
//! A request is located, sent to a [`Target`], and on failure handed to
//! [`on_error`](RegionCache::on_error), which repairs the cache and says what to do next:
//!
//! ```
#![doc = include_str!("doctest.txt")]
//! use blockwash::region::{Action, Backoff, Role, StoreError, Target};
//!
//! // The leader has moved, and the driver has not heard of it.
//! let send = |target: &Target| match target.address() {
//!     "store2:20160" => Ok("red"),
//!     _ => Err(StoreError::NotLeader(Some(12))),
//! };
//!
//! # let disconnect = |_address: &str| ();
//! let mut backoff = Backoff::default();
//! let value = loop {
//!     let region = regions.locate(b"apple")?;
//!     let Some(target) = regions.target(&region, Role::Leader)? else { continue };
//!     let error = match send(&target) {
//!         Ok(value) => break value,
//!         Err(error) => error,
//!     };
//!     if error.needs_reconnect() {
//!         disconnect(target.address());
//!     }
//!     match regions.on_error(target, &error, &mut backoff) {
//!         Action::Retry | Action::Relocate => {}
//!         Action::Backoff(wait) => std::thread::sleep(wait),
//!         Action::Fail => return Err(error.into()),
//!     }
//! };
//! assert_eq!(value, "red");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! If a store that the cache knows of can serve the request, this loop reaches it, whatever the
//! driver says and whether or not it answers. The [`Backoff`] remembers which peers have been tried,
//! so each request needs its own.
//!
//! Keys are compared as they are given. A transactional cluster describes its regions by encoded
//! keys, so either locate encoded keys, or decode the bounds of every [`RegionInfo`].

// Plain data.
mod answer;
mod budget;
mod driver;
mod error;
mod info;
mod key;
mod lifetime;

// What is kept.
mod directory;
mod entry;
mod health;
mod lead;
mod ledger;
mod map;
mod rotation;
mod routes;
mod standing;
mod store;
mod strays;
mod table;
mod tree;

// The cache, and asking the driver.
mod builder;
mod cache;
mod call;
mod client;
mod cover;
mod load;
mod outage;
mod resolve;
mod scan;
mod stats;
mod turn;

// One request's tries.
mod backoff;
mod choose;
mod repair;
mod steer;
mod target;
mod trail;

pub use answer::StoreError;
pub use backoff::Backoff;
pub use builder::RegionCacheBuilder;
pub use cache::RegionCache;
pub use driver::{Driver, Liveness};
pub use entry::Region;
pub use error::{Error, MalformedRegion};
pub use info::{Epoch, Peer, RegionInfo};
pub use key::{KeyRange, Locator};
pub use repair::Action;
pub use stats::RegionStats;
pub use target::{Role, Target};

use crate::os::lock;
