//! The boundary with C++, and all the unsafe code. `cpp/bridge.h` declares the same.
//!
//! Every function here is `extern "C"`, so a panic aborts and does not unwind into RocksDB.

mod cache;
mod families;
mod object;
mod options;

pub use cache::{IfFull, Tier};
pub use families::list_families;
pub use object::{Helper, Maker, Object};
pub use options::{
    Stall, attach, charge_memtables, check_tenant_cache, rocksdb_release, share_cache,
};
