//! Entries are charged what they take on the heap. It has a process to itself for its allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use blockwash::{CacheStats, Pool, Quota};
use slatedb::config::{FlushOptions, FlushType};
use slatedb::db_cache::{CachedEntry, CachedKey};
use slatedb::object_store::memory::InMemory;
use slatedb::{Db, Settings, SstBlockSize, WriteBatch};

static LIVE: AtomicUsize = AtomicUsize::new(0);

/// What glibc takes for an allocation.
fn footprint(layout: Layout) -> usize {
    (layout.size() + 8).next_multiple_of(16).max(32)
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: Every call goes on to `System` unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.fetch_add(footprint(layout), Relaxed);
        // SAFETY: The caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.fetch_sub(footprint(layout), Relaxed);
        // SAFETY: The caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// What an object takes in the pool's own memory: its key, its value, its head and its entry.
const IN_POOL: usize = size_of::<(CachedKey, CachedEntry)>() + 64;
/// The heap of the two caches' and their blocks' records, which the tenant is charged for besides.
const RECORDS: usize = 8 << 10;

/// The smallest blocks and tables, where payload alone is furthest from the truth.
#[tokio::test]
async fn entries_take_no_more_heap_than_they_are_charged() {
    let pool = Pool::builder(64 << 20).background_washer(false).build().unwrap();
    let tenant = pool.add_tenant("t", Quota::new(0, 64 << 20)).unwrap();
    for (tables, rows) in [(1, 5000), (40, 1)] {
        let cache = blockwash_slatedb::db_cache(&tenant, "db").unwrap();
        let settings = Settings {
            compactor_options: None,
            l0_max_ssts: 100,
            min_filter_keys: 1,
            ..Settings::default()
        };
        let builder = Db::builder("db", Arc::new(InMemory::new())).with_settings(settings);
        let builder = builder.with_sst_block_size(SstBlockSize::Block1Kib);
        let db = builder.with_db_cache(cache.clone(), 0).build().await.unwrap();
        for table in 0..tables {
            let keys = (0..rows).map(|row| u32::to_be_bytes(table * rows + row));
            let mut batch = WriteBatch::new();
            keys.clone().for_each(|key| batch.put(key, vec![7; 200 + usize::from(key[3] % 16)]));
            db.write(batch).await.unwrap();
            db.flush_with_options(FlushOptions { flush_type: FlushType::MemTable }).await.unwrap();
            for key in keys.step_by(4) {
                db.get(key).await.unwrap().unwrap();
            }
        }
        db.close().await.unwrap();

        let for_heap = |cache: &CacheStats| cache.bytes() - cache.entries() * IN_POOL;
        let charged: usize = tenant.stats().caches().iter().map(for_heap).sum();
        let before = LIVE.load(Relaxed);
        cache.close().await.unwrap();
        pool.wash();
        let freed = before - LIVE.load(Relaxed);
        assert!(
            (charged * 2 / 3..=charged + RECORDS).contains(&freed),
            "{freed} freed, {charged} charged"
        );
    }
}
