//! The store itself.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use blockwash::{CacheStats, Tenant};
use bytes::Bytes;
use futures::stream::BoxStream;
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result,
};

use crate::CachingStoreBuilder;
use crate::fill::Fill;
use crate::get::Get;
use crate::shared::Shared;
use crate::write::{self, Upload, Write};

/// An [`ObjectStore`] that keeps another's metadata and bytes, in aligned parts, in one tenant.
///
/// Clones share one cache. It is freed with the last of them and of their streams and uploads.
///
/// - A read that starts after a write through this store has returned sees that write. Whether it
///   sees other writers is up to its [`Access`](crate::Access).
/// - A read returns bytes of one version. If the object changes under a read that is longer than
///   the [window](CachingStoreBuilder::window), its stream may end with `Precondition` or
///   `NotFound`.
/// - The wrapped store judges every condition. It also gets every listing, every read of a named
///   version, and every read of an object without a strong ETag, or of a file that has only just
///   been written. So it does a revalidated read, if the object could change and keep its ETag.
/// - A hit within one part copies nothing: the `Bytes` pin their block of the pool, up to the
///   tenant's [limit](Tenant::pin_limit).
/// - Any other `Bytes` keeps only its own length of heap alive.
/// - If a request of the adapter's making fails, the caller's own is sent as it came. So a store
///   needs neither ranges, `If-Match` nor `HEAD`.
/// - A full pool fails no read.
///
/// ```
/// use blockwash_object_store::CachingStore;
/// use object_store::{ObjectStoreExt, memory::InMemory, path::Path};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let store = CachingStore::new(&tenant, "object_store", std::sync::Arc::new(InMemory::new()))?;
/// # futures::executor::block_on(async {
/// let manifest = Path::from("manifest");
/// store.put(&manifest, "ours".into()).await?;
/// assert_eq!(store.get(&manifest).await?.bytes().await?, "ours");
///
/// // By default, a write that goes around the cache is noticed too.
/// store.inner().put(&manifest, "theirs".into()).await?;
/// assert_eq!(store.get(&manifest).await?.bytes().await?, "theirs");
/// # Ok::<(), object_store::Error>(())
/// # })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct CachingStore {
    shared: Arc<Shared>,
}

impl CachingStore {
    /// Wraps `inner` with default settings, so that every read is
    /// [revalidated](crate::Access::Revalidate) unless it says otherwise.
    ///
    /// Its caches in `tenant` are called `name`, followed by `.parts` and `.objects`.
    ///
    /// # Errors
    ///
    /// As for [`CachingStoreBuilder::create`].
    pub fn new(
        tenant: &Tenant,
        name: &str,
        inner: Arc<dyn ObjectStore>,
    ) -> Result<Self, blockwash::Error> {
        Self::builder(tenant, name, inner).create()
    }

    /// Starts a store that has settings.
    pub fn builder<'t>(
        tenant: &'t Tenant,
        name: &str,
        inner: Arc<dyn ObjectStore>,
    ) -> CachingStoreBuilder<'t> {
        CachingStoreBuilder::new(tenant, name, inner)
    }

    pub(crate) fn from_shared(shared: Shared) -> Self {
        Self { shared: Arc::new(shared) }
    }

    /// The wrapped store. Writes to it do not invalidate.
    pub fn inner(&self) -> &Arc<dyn ObjectStore> {
        &self.shared.inner
    }

    /// Drops what is cached of an object, and what is on its way into the cache. For when you
    /// learn that somebody else has changed it.
    pub fn invalidate(&self, path: &Path) {
        self.shared.invalidate(path);
    }

    /// The figures of its cache of parts. A read of several parts counts once for each.
    pub fn stats(&self) -> CacheStats {
        self.shared.parts.stats()
    }

    fn write(&self, path: &Path) -> Write {
        Write::begin(&self.shared, path)
    }
}

#[async_trait]
#[warn(clippy::missing_trait_methods)]
impl ObjectStore for CachingStore {
    async fn get_opts(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        Get::new(&self.shared, path, options).result().await
    }

    async fn get_ranges(&self, path: &Path, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        Get::new(&self.shared, path, GetOptions::new()).ranges(ranges).await
    }

    async fn put_opts(
        &self,
        path: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let mut fill = Fill::begin(&self.shared, path, &options.extensions);
        fill.iter_mut().for_each(|fill| fill.append(&payload));
        let write =
            async { self.write(path).end(self.inner().put_opts(path, payload, options).await) };
        Fill::finish(fill, write).await
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let fill = Fill::begin(&self.shared, path, &options.extensions);
        let inner = self.inner().put_multipart_opts(path, options).await?;
        Ok(Box::new(Upload { shared: Arc::clone(&self.shared), path: path.clone(), inner, fill }))
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.write(to).end(self.inner().copy_opts(from, to, options).await)
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let (source, target) = (self.write(from), self.write(to));
        source.end(target.end(self.inner().rename_opts(from, to, options).await))
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        write::delete_stream(&self.shared, paths)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner().list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner().list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner().list_with_delimiter(prefix).await
    }
}

impl fmt::Display for CachingStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "CachingStore({})", self.inner())
    }
}

impl fmt::Debug for CachingStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("CachingStore"))
            .field("inner", self.inner())
            .field("part_size", &self.shared.parts.size())
            .finish_non_exhaustive()
    }
}
