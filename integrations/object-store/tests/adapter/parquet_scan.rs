//! Parquet's async reader on the adapter.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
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

use crate::fixture::tenant;
use crate::remote::Remote;

const ROWS: i64 = 5000;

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
