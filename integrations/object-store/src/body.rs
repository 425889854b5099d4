//! Cuts a response into ranges, whatever the chunks that it arrives in, and checks its length.

use std::mem;
use std::ops::Range;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{GetResult, GetResultPayload, Result};

use crate::fault::malformed;
use crate::piece::Piece;

pub type Chunks = BoxStream<'static, Result<Bytes>>;

/// The bytes of one response, to be read from front to back.
pub struct Body {
    chunks: Chunks,
    chunk: Bytes,
    /// The offsets in the object of what has not been read yet. `chunk` is at their start.
    unread: Range<u64>,
}

/// How a body ends that has all the bytes that it announced.
pub enum End {
    /// Only now may any of it be cached.
    Exact,
    /// It goes on, so there is no telling which of its bytes are the wrong ones.
    Surplus(Chunks),
}

impl Body {
    /// Holds at most `window` bytes at a time, or one of the wrapped store's chunks.
    pub fn new(response: GetResult, window: u64) -> Self {
        let unread = response.range.clone();
        let is_file = !matches!(response.payload, GetResultPayload::Stream(_));
        // As a stream, a file costs a trip to another thread for every 8 KiB.
        let chunks = if is_file && unread.end - unread.start <= window {
            stream::once(response.bytes()).boxed()
        } else {
            response.into_stream()
        };
        Self { chunks, chunk: Bytes::new(), unread }
    }

    /// Skips to `range`, which has to be among the unread bytes, and reads all of it.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Piece> {
        debug_assert!(self.unread.start <= range.start && range.end <= self.unread.end);
        self.skip_to(range.start).await?;
        let first = self.take(range.end).await?;
        // Slices of earlier chunks would keep those alive beside the pieces that are copied.
        let is_last_chunk = self.chunk.len() as u64 >= self.unread.end - self.unread.start;
        if self.unread.start == range.end && is_last_chunk {
            return Ok(Piece::sliced(first));
        }
        let mut joined = Vec::with_capacity((range.end - range.start) as usize);
        joined.extend_from_slice(&first);
        while self.unread.start < range.end {
            joined.extend_from_slice(&self.take(range.end).await?);
        }
        Ok(Piece::owned(joined))
    }

    /// Reads to the end, which is also where a store that verifies a checksum reports it.
    pub async fn finish(mut self) -> Result<End> {
        self.skip_to(self.unread.end).await?;
        if !self.refill().await? {
            return Ok(End::Exact);
        }
        let first = Ok(mem::take(&mut self.chunk));
        Ok(End::Surplus(stream::iter([first]).chain(self.chunks).boxed()))
    }

    async fn skip_to(&mut self, offset: u64) -> Result<()> {
        while self.unread.start < offset {
            self.take(offset).await?;
        }
        Ok(())
    }

    /// The next bytes, up to the offset `end` or the end of their chunk.
    async fn take(&mut self, end: u64) -> Result<Bytes> {
        if !self.refill().await? {
            return Err(malformed(format!("a response ended without {:?}", self.unread)));
        }
        let len = (end - self.unread.start).min(self.chunk.len() as u64);
        self.unread.start += len;
        Ok(self.chunk.split_to(len as usize))
    }

    /// Returns whether there is another byte.
    async fn refill(&mut self) -> Result<bool> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.chunks.try_next().await? else { return Ok(false) };
            self.chunk = chunk;
        }
        Ok(true)
    }
}
