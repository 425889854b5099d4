//! Invalidates what writes change, however they end.

use std::collections::VecDeque;
use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use object_store::path::Path;
use object_store::{Error, MultipartUpload, PutPayload, PutResult, Result, UploadPart};

use crate::fill::Fill;
use crate::shared::Shared;

/// A write to one path that is under way. Dropping it invalidates the path.
pub struct Write {
    shared: Arc<Shared>,
    path: Path,
    outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Done,
    /// This invalidates too: a refusal suggests that somebody else has written.
    Refused,
    /// It was cancelled or timed out, for instance, and may take effect later.
    Unknown,
}

impl Write {
    pub fn begin(shared: &Arc<Shared>, path: &Path) -> Self {
        Self { shared: Arc::clone(shared), path: path.clone(), outcome: Outcome::Unknown }
    }

    pub fn end<T>(mut self, result: Result<T>) -> Result<T> {
        self.outcome = match &result {
            Ok(_) => Outcome::Done,
            Err(
                Error::AlreadyExists { .. }
                | Error::InvalidPath { .. }
                | Error::NotFound { .. }
                | Error::NotImplemented { .. }
                | Error::NotSupported { .. }
                | Error::PermissionDenied { .. }
                | Error::Precondition { .. }
                | Error::Unauthenticated { .. },
            ) => Outcome::Refused,
            Err(_) => Outcome::Unknown,
        };
        result
    }
}

impl Drop for Write {
    fn drop(&mut self) {
        if self.outcome == Outcome::Unknown {
            self.shared.doubt(&self.path);
        }
        self.shared.invalidate(&self.path);
        // A write that may have changed nothing must not fail a read. The ETag decides then.
        if self.outcome == Outcome::Done {
            self.shared.watches.report_write(&self.path);
        }
    }
}

/// A multipart upload, which changes its object when it completes.
pub struct Upload {
    pub shared: Arc<Shared>,
    pub path: Path,
    pub inner: Box<dyn MultipartUpload>,
    pub fill: Option<Fill>,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.fill.iter_mut().for_each(|fill| fill.append(&data));
        self.inner.put_part(data)
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let write =
            async { Write::begin(&self.shared, &self.path).end(self.inner.complete().await) };
        Fill::finish(self.fill.take(), write).await
    }

    async fn abort(&mut self) -> Result<()> {
        self.fill = None;
        self.inner.abort().await
    }
}

impl fmt::Debug for Upload {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(formatter)
    }
}

/// Deletes through the wrapped store's own stream, which may batch.
pub fn delete_stream(
    shared: &Arc<Shared>,
    paths: BoxStream<'static, Result<Path>>,
) -> BoxStream<'static, Result<Path>> {
    let deletes = Arc::new(Deletes { shared: Arc::clone(shared), pending: Mutex::default() });
    let begun = Arc::clone(&deletes);
    let paths = paths.inspect(move |path| begun.begin(path.as_ref().ok())).boxed();
    let results = shared.inner.delete_stream(paths).map(move |result| deletes.end(result));
    // Paths that got no result of their own invalidate when `results` is dropped. That has to be
    // at its end, since the caller may keep a finished stream.
    let next =
        |mut results: BoxStream<'static, _>| async { Some((results.next().await?, results)) };
    stream::unfold(results.boxed(), next).fuse().boxed()
}

/// Matches a stream's results to its paths. They come in order, but an error does not name its
/// path, and may stand for a whole batch.
struct Deletes {
    shared: Arc<Shared>,
    /// `None` holds the place of an error in the input.
    pending: Mutex<VecDeque<Option<Write>>>,
}

impl Deletes {
    fn begin(&self, path: Option<&Path>) {
        let write = path.map(|path| Write::begin(&self.shared, path));
        self.pending.lock().unwrap_or_else(PoisonError::into_inner).push_back(write);
    }

    fn end(&self, result: Result<Path>) -> Result<Path> {
        let mut pending = self.pending.lock().unwrap_or_else(PoisonError::into_inner);
        let position = match &result {
            Ok(path) => pending.iter().position(|w| w.as_ref().is_some_and(|w| w.path == *path)),
            Err(_) => (!pending.is_empty()).then_some(0),
        };
        // Those that were passed over end with an unknown outcome, once the lock is free.
        let mut ended: Vec<_> = pending.drain(..position.map_or(0, |at| at + 1)).collect();
        drop(pending);
        let unexpected = || result.as_ref().ok().map(|path| Write::begin(&self.shared, path));
        match ended.pop().flatten().or_else(unexpected) {
            Some(write) => write.end(result),
            None => result,
        }
    }
}
