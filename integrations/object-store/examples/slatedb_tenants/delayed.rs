//! Local files that stand in for a remote store: reads are delayed and counted.

use std::sync::Mutex;
use std::time::Duration;
use std::{fmt, mem};

use async_trait::async_trait;
use futures::stream::BoxStream;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::*;
use slatedb::object_store_tag::ObjectStoreCallTag;

/// Reads of tables. Polls of the manifest are left out: they go by the clock, whatever the cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub requests: u64,
    pub bytes: u64,
}

#[derive(Debug)]
pub struct Delayed {
    files: LocalFileSystem,
    delay: Duration,
    traffic: Mutex<Traffic>,
}

impl Delayed {
    pub fn new(directory: &std::path::Path, delay: Duration) -> Result<Self> {
        let files = LocalFileSystem::new_with_prefix(directory)?;
        Ok(Self { files, delay, traffic: Mutex::default() })
    }

    /// What there has been since the last call.
    pub fn take_traffic(&self) -> Traffic {
        mem::take(&mut self.traffic.lock().unwrap())
    }
}

#[async_trait]
impl ObjectStore for Delayed {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let is_table = options.extensions.get::<ObjectStoreCallTag>().is_some();
        let has_content = !options.head;
        if !self.delay.is_zero() {
            tokio::time::sleep(self.delay).await;
        }
        let response = self.files.get_opts(path, options).await?;
        if is_table {
            let mut traffic = self.traffic.lock().unwrap();
            traffic.requests += 1;
            traffic.bytes += u64::from(has_content) * (response.range.end - response.range.start);
        }
        Ok(response)
    }

    async fn put_opts(&self, path: &Path, data: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.files.put_opts(path, data, how).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.files.put_multipart_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        self.files.delete_stream(paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.files.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.files.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.files.copy_opts(from, to, options).await
    }
}

impl fmt::Display for Delayed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Delayed({})", self.files)
    }
}
