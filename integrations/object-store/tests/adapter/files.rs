//! Local files that others replace without changing their ETag.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use blockwash_object_store::{Access, CachingStore};
use bytes::Bytes;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use tempfile::TempDir;

use crate::fixture::{PART, WINDOW, await_next_tick, content, small_parts, tenant};
use crate::remote::Remote;

const HOUR: Duration = Duration::from_secs(3600);

struct Folder {
    directory: TempDir,
    remote: Arc<Remote>,
    store: CachingStore,
    path: Path,
}

impl Folder {
    /// With a `chunk_size` the files come as streams, as through another adapter.
    fn new(access: Access, chunk_size: Option<usize>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let remote = Remote::new(LocalFileSystem::new_with_prefix(directory.path()).unwrap());
        remote.quirks().chunk_size = chunk_size;
        let store = small_parts(&tenant(64 << 20), remote.clone(), access);
        Self { directory, remote, store, path: Path::from("file") }
    }

    /// Keeps the inode, as two replacements in a row can.
    fn write(&self, seed: u64, len: usize, time: SystemTime) -> Bytes {
        let (mut file, data) =
            (File::create(self.directory.path().join("file")).unwrap(), content(seed, len));
        file.write_all(&data).unwrap();
        file.set_modified(time).unwrap();
        data
    }

    async fn read(&self) -> Bytes {
        self.store.get(&self.path).await.unwrap().bytes().await.unwrap()
    }
}

/// A time whose tick is not over when the test ends, however slowly that runs.
fn unending_tick() -> SystemTime {
    SystemTime::now() + HOUR
}

#[tokio::test]
async fn a_file_that_is_replaced_within_one_tick_is_read_anew() {
    for chunk_size in [None, Some(777)] {
        for len in [10, 3 * PART, 2 * WINDOW] {
            let (folder, tick) = (Folder::new(Access::Revalidate, chunk_size), unending_tick());
            for seed in 0..3 {
                let data = folder.write(seed, len, tick);
                assert!(folder.read().await == data, "{chunk_size:?} {len}");
                let ranges = folder.store.get_ranges(&folder.path, &[0..4, 6..9]).await.unwrap();
                assert_eq!(ranges, [&data[0..4], &data[6..9]]);
            }
        }
    }
}

#[tokio::test]
async fn versions_from_one_tick_are_not_mixed() {
    for access in [Access::Revalidate, Access::Cache] {
        let (folder, tick) = (Folder::new(access, None), unending_tick());
        let old = folder.write(0, 3 * PART, tick);
        assert_eq!(folder.store.get_range(&folder.path, 5..10).await.unwrap(), old[5..10]);
        let new = folder.write(1, 3 * PART, tick);
        assert!(folder.read().await == new, "{access:?}");
    }
}

#[tokio::test]
async fn a_file_is_cached_from_its_first_read_after_the_tick() {
    let folder = Folder::new(Access::Revalidate, None);
    let data = folder.write(0, 3 * PART, unending_tick());
    for _ in 0..5 {
        assert!(folder.read().await == data);
        assert_eq!(folder.remote.requests(), ["all"]);
    }
    folder.write(0, 3 * PART, SystemTime::now() - HOUR);
    await_next_tick();
    for request in ["all", "head"] {
        assert!(folder.read().await == data);
        assert_eq!(folder.remote.requests(), [request]);
    }
}

/// That is also how a file looks that has only just been written, if the reader's clock is ahead.
#[tokio::test]
async fn a_file_whose_time_is_set_back_is_read_anew() {
    for (chunk_size, pause) in
        [(None, await_next_tick as fn()), (None, || {}), (Some(777), await_next_tick)]
    {
        for len in [10, 3 * PART, 2 * WINDOW] {
            let (folder, time) =
                (Folder::new(Access::Revalidate, chunk_size), SystemTime::now() - HOUR);
            for seed in (0..4).step_by(2) {
                let data = folder.write(seed, len, time);
                pause();
                assert!(folder.read().await == data, "{chunk_size:?} {len}");
                let data = folder.write(seed + 1, len, time);
                pause();
                let ranges = folder.store.get_ranges(&folder.path, &[0..4, 6..9]).await.unwrap();
                assert_eq!(ranges, [&data[0..4], &data[6..9]]);
                assert!(folder.read().await == data, "{chunk_size:?} {len}");
            }
        }
    }
}

#[tokio::test]
async fn versions_with_the_same_time_are_not_mixed() {
    for access in [Access::Revalidate, Access::Cache] {
        let (folder, time) = (Folder::new(access, None), SystemTime::now() - HOUR);
        let old = folder.write(0, 3 * PART, time);
        await_next_tick();
        assert_eq!(folder.store.get_range(&folder.path, 5..10).await.unwrap(), old[5..10]);
        let new = folder.write(1, 3 * PART, time);
        assert!(folder.read().await == new, "{access:?}");
    }
}

#[tokio::test]
async fn a_file_behind_a_server_is_cached_only_for_reads_that_expect_no_other_writer() {
    for (access, later) in [(Access::Revalidate, &["5-9"][..]), (Access::Cache, &[])] {
        let folder = Folder::new(access, Some(777));
        let data = folder.write(0, 3 * PART, SystemTime::now() - HOUR);
        for requests in [&["0-999"], later, later] {
            assert_eq!(folder.store.get_range(&folder.path, 5..10).await.unwrap(), data[5..10]);
            assert_eq!(folder.remote.requests(), requests);
        }
    }
}

#[tokio::test]
async fn a_file_that_was_first_read_within_its_tick_is_cached_after_it() {
    let folder = Folder::new(Access::Revalidate, None);
    let data = folder.write(0, 3 * PART, SystemTime::now() - HOUR);
    assert!(folder.read().await == data);
    await_next_tick();
    assert!(folder.read().await == data);
    folder.remote.requests();
    assert!(folder.read().await == data);
    assert_eq!(folder.remote.requests(), ["head"]);
}

#[tokio::test]
async fn a_copy_fails_no_long_read_of_a_cached_file() {
    let folder = Folder::new(Access::Cache, None);
    let data = folder.write(0, 3 * WINDOW, SystemTime::now() - HOUR);
    await_next_tick();
    folder.store.get_range(&folder.path, 0..WINDOW as u64).await.unwrap();
    folder.store.copy(&folder.path, &Path::from("copy")).await.unwrap();
    assert!(folder.read().await == data);
}
