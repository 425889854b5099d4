//! object_store's own test suite.

use std::sync::Arc;

use blockwash_object_store::{Access, CachingStore};
use object_store::ObjectStore;
use object_store::integration::*;
use object_store::memory::InMemory;

use crate::fixture::{part_stats, tenant};
use crate::remote::Remote;

const CACHING: [Access; 4] = [Access::Cache, Access::Revalidate, Access::Scan, Access::Refresh];

async fn conform(inner: Arc<dyn ObjectStore>, access: Access, in_memory: bool) {
    let tenant = tenant(64 << 20);
    let store = CachingStore::builder(&tenant, "object_store", inner)
        .policy(move |_, _| access)
        .create()
        .unwrap();
    put_get_delete_list(&store).await;
    list_with_offset_exclusivity(&store).await;
    get_opts(&store).await;
    list_uses_directories_correctly(&store).await;
    list_with_delimiter(&store).await;
    rename_and_copy(&store).await;
    copy_if_not_exists(&store).await;
    copy_rename_nonexistent_object(&store).await;
    stream_get(&store).await;
    // Local files have neither conditional updates nor attributes.
    put_opts(&store, in_memory).await;
    if in_memory {
        put_get_attributes(&store).await;
    }
    if access == Access::Cache {
        multipart_race_condition(&store, true).await;
        multipart_out_of_order(&store).await;
    }
    let missing = get_nonexistent_object(&store, None).await;
    assert!(matches!(missing, Err(object_store::Error::NotFound { .. })));

    let parts = part_stats(&tenant);
    assert!(parts.inserts() > 0 && (parts.hits() > 0 || access == Access::Refresh), "{parts:?}");
    tenant.pool().validate();
}

#[tokio::test]
async fn the_suite_passes_on_memory() {
    for access in CACHING {
        conform(Arc::new(InMemory::new()), access, true).await;
    }
}

#[tokio::test]
async fn the_suite_passes_on_local_files() {
    for access in CACHING {
        let directory = tempfile::tempdir().unwrap();
        let remote = Remote::old_files(directory.path());
        remote.quirks().has_slow_puts = access == Access::Revalidate;
        conform(remote, access, false).await;
    }
}

/// These tests write around the adapter, which the default access has to notice.
#[tokio::test]
async fn the_suite_for_low_level_uploads_passes_by_default() {
    let memory = Arc::new(InMemory::new());
    let store = CachingStore::new(&tenant(64 << 20), "object_store", memory.clone()).unwrap();
    multipart(&store, &*memory).await;
    multipart_with_opts(&store, &*memory).await;
    multipart_put_part_out_of_order(&store, &*memory).await;
}
