//! The tier on disk. Each cache that uses it has a [`Store`](store::Store): an index in memory, and blocks in one file.
//!
//! | file | job |
//! |---|---|
//! | `owned`, `handle`, `cache` | what a pool, a tenant and a cache ask of it |
//! | `tier` | its parts, queueing a record, and a round of its work |
//! | `keeper`, `victims`, `wash` | writing batches, and making room for them |
//! | `recording`, `revocation`, `recovery` | the journal and the manifest, written and read |
//! | `walk` | copies of what is still in memory |
//! | `registry` | which tenants and stores there are |
//!
//! Locks are taken in this order: the names, the keeper, the manifest, the registry, a store. An index
//! bucket's may come before a store's. The rest are held for a few instructions and guard no protocol, so
//! they are the standard library's, which the loom models do not see.
#![forbid(unsafe_code)]

mod block;
mod cache;
mod codec;
mod contents;
pub mod device;
mod drive;
mod filter;
mod handle;
mod health;
mod item;
mod journal;
mod keeper;
mod lifecycle;
mod log;
mod manifest;
mod owned;
mod readers;
mod record;
mod recording;
mod recovery;
mod registry;
mod report;
mod revocation;
pub mod settings;
mod signals;
mod space;
mod store;
mod table;
mod tenant;
#[cfg(test)]
mod tests;
mod throttle;
mod tier;
mod timeline;
mod totals;
mod victims;
mod walk;
mod wash;

pub use cache::Codec;
pub use handle::{Attachment, TenantHandle};
pub use owned::OwnedTier;
pub use report::Recovery;
pub use settings::{Disk, Restart};
