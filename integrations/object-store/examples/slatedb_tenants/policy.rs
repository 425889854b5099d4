//! What each of SlateDB's reads should do with the cache.

use blockwash_object_store::Access;
use object_store::GetOptions;
use slatedb::object_store_tag::{ObjectStoreCallTag, SstType, TableStoreKind};

/// `queries` is the access for this database's gets and scans, which have the same tag.
pub fn access(options: &GetOptions, queries: Access) -> Access {
    // Manifests and other state that processes coordinate through have no tag.
    let Some(tag) = options.extensions.get::<ObjectStoreCallTag>() else { return Access::Bypass };
    match (tag.kind, tag.sst_type) {
        // The log is read once, to replay it, and a compaction's input is about to be deleted.
        (_, SstType::Wal) | (TableStoreKind::Compactor | TableStoreKind::GC, _) => Access::Bypass,
        // The last answer failed its checksum.
        _ if tag.retry.is_some() => Access::Refresh,
        // A table never changes.
        (TableStoreKind::Main | TableStoreKind::Reader, SstType::Compacted) => queries,
    }
}
