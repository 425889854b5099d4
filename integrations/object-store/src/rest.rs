//! Streams a read of any length, a window at a time.

use std::ops::Range;

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{GetResultPayload, Result};

use crate::body::Body;
use crate::reader::Reader;

/// What a result's stream has still to read.
///
/// It reads a window when its consumer asks, and never ahead. So it holds no claim between two
/// windows, and a slow consumer keeps no other read waiting.
pub struct Rest {
    pub reader: Reader,
    pub source: Source,
    pub range: Range<u64>,
}

pub enum Source {
    Cache,
    Response { body: Body, is_cached: bool },
}

impl Rest {
    /// A stream of the first window, whose parts the caller has got, and then of the others.
    pub fn after(mut self, first: Vec<Bytes>) -> GetResultPayload {
        let first = self.advance(first);
        if self.range.is_empty() {
            return GetResultPayload::Stream(first);
        }
        GetResultPayload::Stream(
            first.chain(stream::try_unfold(self, Self::next).try_flatten()).boxed(),
        )
    }

    async fn next(mut self) -> Result<Option<(BoxStream<'static, Result<Bytes>>, Self)>> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let (reader, window) = (&self.reader, self.reader.window(&self.range));
        let parts = match &mut self.source {
            Source::Cache => reader.gather(window).await?.parts,
            Source::Response { body, is_cached } => {
                let loads =
                    if *is_cached { reader.claim_vacant(window.clone()) } else { Vec::new() };
                // A checksum that fails may be about the windows that have been cached already.
                let parts = reader.download(body, window, loads).await;
                parts.inspect_err(|_| reader.shared.retire(&reader.object))?
            }
        };
        Ok(Some((self.advance(parts), self)))
    }

    fn advance(&mut self, mut parts: Vec<Bytes>) -> BoxStream<'static, Result<Bytes>> {
        self.reader.trim(&mut parts, &self.range);
        self.range.start += parts.iter().map(|part| part.len() as u64).sum::<u64>();
        stream::iter(parts).map(Ok).boxed()
    }
}
