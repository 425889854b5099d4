//! A store that records reads, and can be made slow or faulty.

use std::hash::{DefaultHasher, Hasher};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, mem};

use async_trait::async_trait;
use chrono::TimeDelta;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::*;
use tokio::sync::watch;

use crate::fixture::await_next_tick;
use crate::lack::Lack;

#[derive(Debug, Default)]
pub struct Quirks {
    /// Every object has this ETag and the same time, and `if_match` is ignored.
    pub e_tag: Option<Option<&'static str>>,
    /// An ETag is a digest of the bytes, as in a bucket, and every object has the same time.
    pub has_digests: bool,
    pub ignores_if_match: bool,
    /// A put lasts until the clock for files has ticked, before which `Revalidate` does not cache its file.
    pub has_slow_puts: bool,
    pub lack: Option<Lack>,
    /// So many of the next gets fail.
    pub failures: usize,
    pub cuts_next_body: bool,
    /// Each body starts over after its first ten bytes.
    pub replays_bodies: bool,
    /// Its first byte is wrong, and an error after the last says so.
    pub corrupts_next_body: bool,
    /// Puts and deletes take effect, but report a timeout.
    pub loses_replies: bool,
    pub chunk_size: Option<usize>,
    /// Every object seems so much older than it is.
    pub age: TimeDelta,
}

#[derive(Debug)]
pub struct Remote {
    inner: Arc<dyn ObjectStore>,
    quirks: Mutex<Quirks>,
    gets: Mutex<Vec<GetOptions>>,
    /// The bytes that have been pulled from chunked bodies.
    sent: Arc<Mutex<usize>>,
    paused: watch::Sender<bool>,
}

impl Remote {
    pub fn new(inner: impl ObjectStore) -> Arc<Self> {
        Arc::new(Self {
            inner: Arc::new(inner),
            quirks: Mutex::default(),
            gets: Mutex::default(),
            sent: Arc::default(),
            paused: watch::Sender::new(false),
        })
    }

    /// Local files that are old enough to be cached as soon as they are written.
    pub fn old_files(directory: &std::path::Path) -> Arc<Self> {
        let remote = Self::new(LocalFileSystem::new_with_prefix(directory).unwrap());
        remote.quirks().age = TimeDelta::hours(1);
        remote
    }

    pub fn quirks(&self) -> MutexGuard<'_, Quirks> {
        self.quirks.lock().unwrap()
    }

    /// Holds back answers to gets that have been served, and puts that have not.
    pub fn pause(&self, paused: bool) {
        self.paused.send_replace(paused);
    }

    pub fn sent(&self) -> usize {
        *self.sent.lock().unwrap()
    }

    pub fn take_gets(&self) -> Vec<GetOptions> {
        mem::take(&mut self.gets.lock().unwrap())
    }

    /// The reads since the last call: `head`, `all`, or a range as in HTTP.
    pub fn requests(&self) -> Vec<String> {
        let name = |get: GetOptions| match get.range {
            _ if get.head => "head".to_owned(),
            None => "all".to_owned(),
            Some(range) => range.to_string().replace("bytes=", ""),
        };
        self.take_gets().into_iter().map(name).collect()
    }

    async fn resumed(&self) {
        self.paused.subscribe().wait_for(|paused| !paused).await.map(drop).unwrap();
    }

    async fn get_with_digest(&self, path: &Path, options: GetOptions) -> Result<GetResult> {
        let whole = self.inner.get(path).await?;
        let (meta, bytes) = (whole.meta.clone(), whole.bytes().await?);
        let meta = ObjectMeta { e_tag: digest(&bytes), last_modified: Default::default(), ..meta };
        options.check_preconditions(&meta)?;
        let range = options.range.map_or(0..meta.size, |it| it.as_range(meta.size).unwrap());
        let body = Ok(bytes.slice(range.start as usize..range.end as usize));
        let payload = GetResultPayload::Stream(stream::iter([body]).boxed());
        Ok(GetResult {
            payload,
            meta,
            range,
            attributes: Attributes::new(),
            extensions: Extensions::new(),
        })
    }

    async fn rechunk(&self, response: GetResult, size: usize, cut: bool) -> Result<GetResult> {
        let (meta, range) = (response.meta.clone(), response.range.clone());
        let attributes = response.attributes.clone();
        let mut bytes = response.bytes().await?;
        bytes.truncate(bytes.len() - usize::from(cut));
        let chunks: Vec<_> = bytes.chunks(size).map(|chunk| Ok(bytes.slice_ref(chunk))).collect();
        let sent = Arc::clone(&self.sent);
        let body = stream::iter(chunks).inspect_ok(move |c| *sent.lock().unwrap() += c.len());
        let payload = GetResultPayload::Stream(body.boxed());
        Ok(GetResult { payload, meta, range, attributes, extensions: Extensions::new() })
    }
}

async fn corrupt(response: GetResult) -> Result<GetResult> {
    let (meta, range) = (response.meta.clone(), response.range.clone());
    let attributes = response.attributes.clone();
    let mut bytes = response.bytes().await?.to_vec();
    bytes[0] ^= 1;
    let mismatch = Error::Generic { store: "Remote", source: "bad checksum".into() };
    let chunks = [Ok(bytes.into()), Ok(bytes::Bytes::new()), Err(mismatch)];
    let payload = GetResultPayload::Stream(stream::iter(chunks).boxed());
    Ok(GetResult { payload, meta, range, attributes, extensions: Extensions::new() })
}

async fn replay(response: GetResult) -> Result<GetResult> {
    let (meta, range) = (response.meta.clone(), response.range.clone());
    let attributes = response.attributes.clone();
    let bytes = response.bytes().await?;
    let chunks = [Ok(bytes.slice(..bytes.len().min(10))), Ok(bytes)];
    let payload = GetResultPayload::Stream(stream::iter(chunks).boxed());
    Ok(GetResult { payload, meta, range, attributes, extensions: Extensions::new() })
}

fn digest(bytes: &[u8]) -> Option<String> {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    Some(format!("{:x}", hasher.finish()))
}

fn timeout() -> Error {
    Error::Generic { store: "Remote", source: "timed out".into() }
}

#[async_trait]
impl ObjectStore for Remote {
    async fn get_opts(&self, path: &Path, mut options: GetOptions) -> Result<GetResult> {
        self.gets.lock().unwrap().push(options.clone());
        if self.quirks().e_tag.is_some() || self.quirks().ignores_if_match {
            options.if_match = None;
        }
        let age = self.quirks().age;
        options.if_modified_since = options.if_modified_since.map(|time| time + age);
        options.if_unmodified_since = options.if_unmodified_since.map(|time| time + age);
        let (lack, has_body) = (self.quirks().lack, !options.head);
        let has_digests = self.quirks().has_digests;
        let response = match lack {
            _ if has_digests => self.get_with_digest(path, options).await,
            Some(lack) => lack.get(&*self.inner, path, options).await,
            None => self.inner.get_opts(path, options).await,
        };
        self.resumed().await;
        if self.quirks().failures > 0 {
            self.quirks().failures -= 1;
            return Err(timeout());
        }
        let mut response = response?;
        response.meta.last_modified -= age;
        if let Some(e_tag) = self.quirks().e_tag {
            response.meta.e_tag = e_tag.map(str::to_owned);
            response.meta.last_modified = Default::default();
        }
        if mem::take(&mut self.quirks().corrupts_next_body) {
            return corrupt(response).await;
        }
        if has_body && self.quirks().replays_bodies {
            response = replay(response).await?;
        }
        let cut = mem::take(&mut self.quirks().cuts_next_body);
        let chunk_size = self.quirks().chunk_size.or(cut.then_some(usize::MAX));
        match chunk_size {
            Some(size) => self.rechunk(response, size, cut).await,
            None => Ok(response),
        }
    }

    async fn get_ranges(
        &self,
        path: &Path,
        ranges: &[std::ops::Range<u64>],
    ) -> Result<Vec<bytes::Bytes>> {
        self.gets.lock().unwrap().push(GetOptions::new());
        self.inner.get_ranges(path, ranges).await
    }

    async fn put_opts(&self, path: &Path, data: PutPayload, how: PutOptions) -> Result<PutResult> {
        self.resumed().await;
        let mut result = self.inner.put_opts(path, data.clone(), how).await;
        if let (Ok(result), true) = (&mut result, self.quirks().has_digests) {
            result.e_tag = digest(&bytes::Bytes::from(data));
        }
        if self.quirks().has_slow_puts {
            await_next_tick();
        }
        if self.quirks().loses_replies { Err(timeout()) } else { result }
    }

    async fn put_multipart_opts(
        &self,
        path: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(path, options).await
    }

    fn delete_stream(
        &self,
        paths: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        let results = self.inner.delete_stream(paths);
        if self.quirks().loses_replies {
            // One error for the whole batch.
            stream::once(results.count()).map(|_| Err(timeout())).boxed()
        } else {
            results
        }
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let age = self.quirks().age;
        let aged = move |it: ObjectMeta| ObjectMeta { last_modified: it.last_modified - age, ..it };
        self.inner.list(prefix).map_ok(aged).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let mut list = self.inner.list_with_delimiter(prefix).await?;
        list.objects.iter_mut().for_each(|meta| meta.last_modified -= self.quirks().age);
        Ok(list)
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Remote({})", self.inner)
    }
}
