//! Streams a known object, a window at a time.

use std::ops::Range;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use object_store::Result;

use crate::access::resolve;
use crate::backoff::Tactic;
use crate::body::Chunks;
use crate::download::Download;
use crate::fault::{Fault, changed, malformed};
use crate::piece::{Piece, covers};
use crate::reader::{Reader, Stage};

/// What a result's stream has still to read. It reads a window when its consumer asks, and never
/// ahead.
pub struct Rest {
    pub reader: Arc<Reader>,
    pub range: Range<u64>,
}

impl Rest {
    /// A stream of the first window, whose pieces the caller has got, and then of the others.
    pub fn after(mut self, first: Vec<Piece>) -> Chunks {
        let first = self.advance(first);
        if self.range.is_empty() {
            return first;
        }
        first.chain(stream::try_unfold(self, Self::next).try_flatten()).boxed()
    }

    async fn next(mut self) -> Result<Option<(Chunks, Self)>> {
        if self.range.is_empty() {
            return Ok(None);
        }
        let chunks = match self.reader.window(&self.range, Stage::Underway).await {
            Ok((pieces, _)) => self.advance(pieces),
            Err(Fault::Changed(suspect) | Fault::Refused(suspect)) => self.resume(suspect).await?,
            Err(Fault::Failed(error)) => return Err(error),
        };
        Ok(Some((chunks, self)))
    }

    fn advance(&mut self, pieces: Vec<Piece>) -> Chunks {
        self.range.start += pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
        stream::iter(pieces).map(|piece| Ok(piece.into_bytes())).boxed()
    }

    /// Takes all the rest from the caller's own request.
    async fn resume(&mut self, suspect: Option<Tactic>) -> Result<Chunks> {
        let Reader { shared, object, hint, options, .. } = &*self.reader;
        let watch = shared.watch_if_settled(object.path());
        let response = self.reader.ask(options.clone()).await?;
        if !self.reader.continues_with(&response) {
            return Err(changed(object.path()));
        }
        let asked = resolve(options, object.meta.size).filter(|it| covers(&response.range, it));
        let lacking = || malformed(format!("{:?} lacks {:?}", response.range, self.range));
        let asked = asked.ok_or_else(lacking)?;
        if let Some(tactic) = suspect {
            shared.backoff.failed(tactic, object.path());
        }
        let staged = shared.catalog.describe(object.path(), &response);
        let download = Download::new(shared, staged, *hint, watch, response, asked);
        let offset = std::mem::replace(&mut self.range, 0..0).start;
        Ok(download.resume_at(offset).into_stream())
    }
}
