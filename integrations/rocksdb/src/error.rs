//! What can go wrong.

/// Why options could not be tied to a tenant, or used to open a database. They are unchanged.
///
/// ```
/// use blockwash_rocksdb::{Error, OptionsExt};
///
/// let refused = rocksdb::Options::default().charge_memtables(64 << 20);
/// assert!(matches!(refused, Err(Error::NoTenantCache)));
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The tenant has been removed, has no room for a cache's bookkeeping, or has a cache of that name.
    #[error("could not add a cache to the tenant")]
    Pool(#[from] blockwash::Error),

    /// The options are for plain or cuckoo tables.
    #[error("only block-based tables have a block cache")]
    NotBlockBased,

    /// The table options have had `disable_cache` called on them.
    #[error("the table options disable the block cache")]
    CacheDisabled,

    /// The call needs a tenant's cache, and the options have none.
    #[error("the options have no tenant's cache: call `set_tenant_cache` first")]
    NoTenantCache,

    /// The RocksDB library is of another release than the headers that this crate was built with.
    #[error("the RocksDB library does not match the headers: check ROCKSDB_LIB_DIR")]
    OtherVersion,

    /// RocksDB takes a column family's name as a C string.
    #[error("the column family's name {0:?} has a NUL in it")]
    NulInName(String),

    /// RocksDB has refused to open the database.
    #[error("could not open the database")]
    Open(#[source] rocksdb::Error),
}
