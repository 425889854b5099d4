//! The heap that reads take, outside the pool. It has a process to itself for its allocator.
//!
//! Without a runtime `LocalFileSystem` reads on the calling thread, so each test counts its own.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use blockwash::{Pool, Quota};
use blockwash_object_store::{Access, CachingStore};
use bytes::Bytes;
use futures::executor::{block_on, block_on_stream};
use object_store::chunked::ChunkedStore;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::TempDir;

const PART: u64 = 64 << 10;
const WINDOW: u64 = 1 << 20;
const SIZE: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, Default)]
struct Heap {
    live: i64,
    peak: i64,
    allocated: i64,
}

thread_local!(static HEAP: Cell<Heap> = const { Cell::new(Heap { live: 0, peak: 0, allocated: 0 }) });

fn count(change: i64) {
    let Heap { live, peak, allocated } = HEAP.get();
    let (live, allocated) = (live + change, allocated + change.max(0));
    HEAP.set(Heap { live, peak: peak.max(live), allocated });
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: Every call goes on to `System` unchanged, and counting allocates nothing.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as i64);
        // SAFETY: The caller's contract is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        count(-(layout.size() as i64));
        // SAFETY: The caller's contract is the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// `live` is what the result keeps.
fn measure<T>(work: impl FnOnce() -> T) -> (T, Heap) {
    HEAP.set(Heap::default());
    (work(), HEAP.get())
}

struct Rig {
    store: CachingStore,
    path: Path,
    data: Bytes,
    _directory: TempDir,
}

impl Rig {
    /// More tenants leave each a lower pin limit.
    fn new(tenants: usize, chunk_size: Option<usize>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let files = Arc::new(LocalFileSystem::new_with_prefix(directory.path()).unwrap());
        let (path, data) =
            (Path::from("file"), Bytes::from_iter((0..=250).cycle().take(SIZE as _)));
        block_on(files.put(&path, data.clone().into())).unwrap();
        // A file that has only just been written is not cached.
        let file = File::options().write(true).open(directory.path().join("file")).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let inner: Arc<dyn ObjectStore> = match chunk_size {
            Some(size) => Arc::new(ChunkedStore::new(files, size)),
            None => files,
        };
        let pool = Pool::builder(32 << 20).background_washer(false).build().unwrap();
        let add = |number: usize| pool.add_tenant(&number.to_string(), Quota::new(0, 32 << 20));
        let tenant = (0..tenants).map(|number| add(number).unwrap()).collect::<Vec<_>>().remove(0);
        let builder = CachingStore::builder(&tenant, "s", inner).window(WINDOW as usize);
        let store = builder.policy(|_, _| Access::Cache).create().unwrap();
        Self { store, path, data, _directory: directory }
    }

    fn points(&self, parts: impl Iterator<Item = u64>) -> Vec<Bytes> {
        let read = |part| self.store.get_range(&self.path, part * PART..part * PART + 100);
        parts.map(|part| block_on(read(part)).unwrap()).collect()
    }

    fn ranges(&self, ranges: &[Range<u64>]) -> Heap {
        let (found, heap) =
            measure(|| block_on(self.store.get_ranges(&self.path, ranges)).unwrap());
        let expected = |range: &Range<u64>| &self.data[range.start as usize..range.end as usize];
        assert!(found.iter().eq(ranges.iter().map(expected)));
        heap
    }
}

/// For the pool's records of its blocks, which are on the heap but in its budget.
const SLACK: i64 = 256 << 10;

#[test]
fn a_miss_keeps_only_its_own_bytes() {
    for chunk_size in [None, Some(10_000)] {
        let rig = Rig::new(1, chunk_size);
        let (_kept, heap) = measure(|| rig.points(0..200));
        assert!(heap.live < SLACK, "{heap:?}");
    }
}

#[test]
fn a_hit_past_the_pin_limit_copies_only_its_own_bytes() {
    let rig = Rig::new(50, None);
    rig.points(0..64);
    let misses = rig.store.stats().misses();
    let (_kept, heap) = measure(|| rig.points((0..64).cycle().take(1000)));
    assert_eq!(rig.store.stats().misses(), misses);
    assert!(heap.live < SLACK && heap.allocated < 1000 * PART as i64 / 8, "{heap:?}");
}

#[test]
fn a_chunk_of_a_stream_does_not_keep_its_request() {
    for (len, is_known) in [(WINDOW, false), (SIZE, false), (SIZE, true)] {
        let rig = Rig::new(1, None);
        if is_known {
            block_on(rig.store.head(&rig.path)).unwrap();
        }
        let (kept, heap) = measure(|| {
            let options = object_store::GetOptions::new().with_range(Some(0..len));
            let stream = block_on(rig.store.get_opts(&rig.path, options)).unwrap().into_stream();
            block_on_stream(stream).step_by(16).map(Result::unwrap).collect::<Vec<_>>()
        });
        let kept = kept.iter().map(Bytes::len).sum::<usize>() as i64;
        // A known object is read a window ahead.
        let held = WINDOW as i64 * (1 + i64::from(is_known));
        assert!(heap.live < kept + SLACK && heap.peak < kept + held + SLACK, "{heap:?}");
    }
}

#[test]
fn get_ranges_holds_its_result_and_one_window() {
    let sparse = |step| (0..SIZE).step_by(step as usize).map(|at| at + 7..at + 107).collect();
    let shapes: [Vec<_>; 3] = [vec![SIZE / 2..SIZE, 5..SIZE / 2], sparse(PART), sparse(5 * PART)];
    for ranges in shapes {
        for chunk_size in [None, Some(100_000)] {
            let rig = Rig::new(50, chunk_size);
            let result = ranges.iter().map(|range| range.end - range.start).sum::<u64>() as i64;
            // Missing, and then cached.
            for heap in [rig.ranges(&ranges), rig.ranges(&ranges)] {
                assert!(heap.live < result + SLACK, "{heap:?}");
                assert!(heap.peak < result + WINDOW as i64 + 2 * SLACK, "{heap:?}");
            }
        }
    }
}
