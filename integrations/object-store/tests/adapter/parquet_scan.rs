//! Parquet's async reader on the adapter.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use blockwash::{Pool, Quota};
use blockwash_object_store::{Access, CachingStore};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt};
use parquet::arrow::arrow_reader::ArrowReaderOptions;
use parquet::arrow::async_reader::AsyncFileReader;
use parquet::arrow::{ArrowWriter, ParquetRecordBatchStreamBuilder};
use parquet::errors::{ParquetError, Result};
use parquet::file::metadata::{ParquetMetaData, ParquetMetaDataReader};

use crate::fixture::{PATIENCE, await_next_tick, disk, tenant};
use crate::remote::Remote;

const ROWS: i64 = 5000;
const FILES: usize = 20;

struct File {
    store: Arc<dyn ObjectStore>,
    path: Path,
}

fn external(error: object_store::Error) -> ParquetError {
    ParquetError::External(error.into())
}

impl AsyncFileReader for File {
    fn get_bytes(&mut self, range: Range<u64>) -> BoxFuture<'_, Result<Bytes>> {
        self.store.get_range(&self.path, range).map_err(external).boxed()
    }

    fn get_byte_ranges(&mut self, ranges: Vec<Range<u64>>) -> BoxFuture<'_, Result<Vec<Bytes>>> {
        async move { self.store.get_ranges(&self.path, &ranges).await.map_err(external) }.boxed()
    }

    fn get_metadata<'a>(
        &'a mut self,
        _: Option<&'a ArrowReaderOptions>,
    ) -> BoxFuture<'a, Result<Arc<ParquetMetaData>>> {
        Box::pin(async move {
            let size = self.store.head(&self.path).await.map_err(external)?.size;
            ParquetMetaDataReader::new().load_and_finish(self, size).await.map(Arc::new)
        })
    }
}

fn row_group(group: i64) -> RecordBatch {
    let ids = group * ROWS..(group + 1) * ROWS;
    let names = StringArray::from_iter_values(ids.clone().map(|id| format!("customer {id:020}")));
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(ids));
    RecordBatch::try_from_iter([("id", ids), ("name", Arc::new(names))]).unwrap()
}

fn encode(groups: &[RecordBatch]) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), groups[0].schema(), None).unwrap();
    for group in groups {
        writer.write(group).unwrap();
        writer.flush().unwrap();
    }
    writer.into_inner().unwrap()
}

async fn scan(store: Arc<dyn ObjectStore>, path: &Path) -> Vec<RecordBatch> {
    let builder = ParquetRecordBatchStreamBuilder::new(File { store, path: path.clone() }).await;
    builder.unwrap().with_batch_size(ROWS as usize).build().unwrap().try_collect().await.unwrap()
}

#[tokio::test]
async fn a_second_scan_gives_the_same_batches_without_a_request_for_data() {
    let (directory, path) = (tempfile::tempdir().unwrap(), Path::from("customers.parquet"));
    let remote = Remote::old_files(directory.path());
    let groups: Vec<_> = (0..4).map(row_group).collect();
    remote.put(&path, encode(&groups).into()).await.unwrap();
    assert!(scan(remote.clone(), &path).await == groups);
    await_next_tick();

    for access in [Access::Cache, Access::Revalidate] {
        let tenant = tenant(64 << 20);
        let builder = CachingStore::builder(&tenant, "object_store", remote.clone())
            .policy(move |_, _| access);
        let store = Arc::new(builder.create().unwrap());
        remote.requests();
        assert!(scan(store.clone(), &path).await == groups);
        assert!(remote.requests().iter().any(|request| request != "head"));

        assert!(scan(store, &path).await == groups);
        let requests = remote.requests();
        assert!(requests.iter().all(|request| request == "head"), "{requests:?}");
        assert_eq!(requests.is_empty(), access == Access::Cache);
    }
}

/// Scans files of six times the memory, restarts, and does so again. Returns the second scan's
/// requests, and how many writes the disk dropped in the first.
async fn scan_after_a_restart(has_threads: bool) -> (Vec<String>, usize) {
    let (directory, folder) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (remote, groups): (_, Vec<_>) =
        (Remote::old_files(directory.path()), (0..12).map(row_group).collect());
    let (file, paths) = (
        Bytes::from(encode(&groups)),
        Vec::from_iter((0..FILES).map(|it| Path::from(format!("{it}.parquet")))),
    );
    for path in &paths {
        remote.put(path, file.clone().into()).await.unwrap();
    }
    await_next_tick();

    let run = async || {
        let pool = Pool::builder(8 << 20)
            .background_washer(has_threads)
            .disk(disk(folder.path()))
            .build()
            .unwrap();
        let tenant = pool.add_tenant("t", Quota::new(0, 8 << 20)).unwrap();
        let builder = CachingStore::builder(&tenant, "tables", remote.clone());
        let store = Arc::new(builder.policy(|_, _| Access::Cache).on_disk().create().unwrap());
        for path in &paths {
            assert!(scan(store.clone(), path).await == groups);
        }
        pool.close(PATIENCE).unwrap();
        let drops = tenant.stats().caches().iter().map(|it| it.disk().drops() as usize).sum();
        (remote.requests(), drops)
    };
    let ((first, drops), (second, _)) = (run().await, run().await);
    println!(
        "{FILES} files of {} bytes: {} requests and {drops} dropped writes, then {} requests",
        file.len(),
        first.len(),
        second.len()
    );
    (second, drops)
}

#[tokio::test]
async fn a_scan_that_fits_the_disk_takes_one_request_for_each_file_after_a_restart() {
    // Without threads, writers wait for the disk, however busy the machine is.
    assert_eq!(scan_after_a_restart(false).await.0, ["head"; FILES]);
}

#[tokio::test]
async fn any_further_request_after_a_restart_is_for_a_write_that_the_disk_dropped() {
    let (requests, drops) = scan_after_a_restart(true).await;
    assert!(drops > 0 || requests == ["head"; FILES], "{requests:?}");
    assert!(requests.len() <= FILES + drops, "{requests:?}");
}
