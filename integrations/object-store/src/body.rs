//! Cuts a response into ranges, whatever the chunks that it arrives in.

use std::ops::Range;

use bytes::{Buf, Bytes, BytesMut};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{Error, GetResult, GetResultPayload, Result};

/// The bytes of one response, to be read from front to back.
pub struct Body {
    chunks: BoxStream<'static, Result<Bytes>>,
    chunk: Bytes,
    /// The offsets in the object of what has not been read yet. `chunk` is at their start.
    unread: Range<u64>,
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

    /// Skips to `range` and reads all of it, without a copy if it lies in one chunk.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes> {
        if range.start < self.unread.start || range.end > self.unread.end {
            return Err(malformed(format!("a response has {:?}, not {range:?}", self.unread)));
        }
        while self.unread.start < range.start {
            self.take(range.start).await?;
        }
        let mut bytes = self.take(range.end).await?;
        if self.unread.start < range.end {
            let mut joined = BytesMut::with_capacity((range.end - range.start) as usize);
            joined.extend_from_slice(&bytes);
            while self.unread.start < range.end {
                joined.extend_from_slice(&self.take(range.end).await?);
            }
            bytes = joined.freeze();
        }
        if self.unread.is_empty() {
            // A store that verifies a checksum reports it after the last byte.
            while self.chunks.try_next().await?.is_some_and(|chunk| chunk.is_empty()) {}
        }
        Ok(bytes)
    }

    /// The next bytes, up to the offset `end` or the end of their chunk.
    async fn take(&mut self, end: u64) -> Result<Bytes> {
        while !self.chunk.has_remaining() {
            let early = || malformed(format!("a response ended without {:?}", self.unread));
            self.chunk = self.chunks.try_next().await?.ok_or_else(early)?;
        }
        let len = (end - self.unread.start).min(self.chunk.len() as u64);
        self.unread.start += len;
        Ok(self.chunk.split_to(len as usize))
    }
}

fn malformed(message: String) -> Error {
    Error::Generic { store: "CachingStore", source: message.into() }
}
