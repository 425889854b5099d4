//! Streams a known object, a window at a time.

use std::collections::VecDeque;
use std::future::{poll_fn, ready};
use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::future::{BoxFuture, MaybeDone, maybe_done};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt, stream};
use object_store::Result;

use crate::access::resolve;
use crate::backoff::Tactic;
use crate::body::Chunks;
use crate::download::Download;
use crate::fault::{Fault, changed, malformed};
use crate::identity::Identity;
use crate::piece::{Piece, covers};
use crate::reader::{Reader, Stage};

type Window = Result<Vec<Piece>, Fault>;

/// What a result's stream has still to yield. Nothing is spawned, so the windows ahead of the consumer
/// get on whenever that asks for a piece.
pub struct Rest {
    reader: Arc<Reader>,
    /// The offsets after `pieces`.
    range: Range<u64>,
    pieces: VecDeque<Piece>,
    /// They begin with `range`, and end at `unrequested`.
    windows: VecDeque<MaybeDone<BoxFuture<'static, Window>>>,
    unrequested: u64,
}

impl Rest {
    /// A stream of `range`, of whose first window the caller has got the pieces.
    pub fn stream(reader: &Arc<Reader>, mut range: Range<u64>, first: Vec<Piece>) -> Chunks {
        range.start += length(&first);
        if range.is_empty() {
            return stream::iter(first).map(|piece| Ok(piece.into_bytes())).boxed();
        }
        let (reader, unrequested) = (Arc::clone(reader), range.start);
        let rest =
            Self { reader, range, pieces: first.into(), windows: VecDeque::new(), unrequested };
        stream::try_unfold(rest, Self::next).try_flatten().boxed()
    }

    async fn next(mut self) -> Result<Option<(impl Stream<Item = Result<Bytes>>, Self)>> {
        loop {
            self.request();
            if let Some(piece) = self.pieces.pop_front() {
                poll_fn(|context| {
                    self.drive(context);
                    Poll::Ready(())
                })
                .await;
                return Ok(Some((stream::once(ready(Ok(piece.into_bytes()))).left_stream(), self)));
            }
            if self.range.is_empty() {
                return Ok(None);
            }
            match poll_fn(|context| self.poll_window(context)).await {
                Ok(pieces) => {
                    self.range.start += length(&pieces);
                    self.pieces = pieces.into();
                }
                Err(Fault::Changed(suspect) | Fault::Refused(suspect)) => {
                    self.windows.clear();
                    return Ok(Some((self.resume(suspect).await?.right_stream(), self)));
                }
                Err(Fault::Failed(error)) => return Err(error),
            }
        }
    }

    /// Starts the window that the consumer is at, and those that are read ahead of it.
    fn request(&mut self) {
        let shared = &self.reader.shared;
        let most = shared.read_ahead.saturating_add(self.pieces.is_empty().into());
        while self.windows.len() < most && self.unrequested < self.range.end {
            let (reader, range) = (Arc::clone(&self.reader), self.unrequested..self.range.end);
            self.unrequested = shared.first_window(&range).end.saturating_mul(shared.parts.size());
            let window = async move { Ok(reader.window(&range, Stage::Underway).await?.0) };
            self.windows.push_back(maybe_done(window.boxed()));
        }
    }

    fn drive(&mut self, context: &mut Context<'_>) {
        self.windows.iter_mut().for_each(|window| _ = window.poll_unpin(context));
    }

    fn poll_window(&mut self, context: &mut Context<'_>) -> Poll<Window> {
        self.drive(context);
        let next = self.windows.front_mut().and_then(|window| Pin::new(window).take_output());
        next.inspect(|_| _ = self.windows.pop_front()).map_or(Poll::Pending, Poll::Ready)
    }

    /// Takes all the rest from the caller's own request.
    async fn resume(&mut self, suspect: Option<Tactic>) -> Result<Chunks> {
        let Reader { shared, object, access, options, .. } = &*self.reader;
        let watch = shared.watch_if_settled(object.path());
        let response = self.reader.ask(options.clone()).await?;
        if !self.reader.can_resume_with(&response) {
            return Err(changed(object.path()));
        }
        let asked = resolve(options, object.meta.size).filter(|it| covers(&response.range, it));
        let lacking = || malformed(format!("{:?} lacks {:?}", response.range, self.range));
        let asked = asked.ok_or_else(lacking)?;
        if let Some(tactic) = suspect {
            shared.backoff.failed(tactic, object.path());
        }
        let staged = shared.catalog.describe(
            object.path(),
            &response,
            Identity::of(&response, shared.pool.now()),
        );
        let download = Download::new(shared, staged, access.hint(), watch, response, asked);
        let offset = std::mem::replace(&mut self.range, 0..0).start;
        Ok(download.resume_at(offset).into_stream())
    }
}

fn length(pieces: &[Piece]) -> u64 {
    pieces.iter().map(|piece| piece.len() as u64).sum()
}
