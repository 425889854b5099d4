//! Answers a read with one request, and caches what that brings.
//!
//! This is an object's first read, and the way out for any that the cache could not answer.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetRange, GetResult, GetResultPayload, Result};

use crate::access::{Access, resolve};
use crate::backoff::Tactic;
use crate::body::{Body, Chunks, End};
use crate::catalog::Published;
use crate::download::Download;
use crate::fault::{Fault, is_verdict, malformed};
use crate::identity::{Identity, is_young};
use crate::object::Object;
use crate::parts::PartKey;
use crate::piece::{covers, overlap, within};
use crate::shared::{Fetched, Shared};
use crate::watch::Watch;

/// What is left of a read once its object is recorded. Other reads need not wait for it.
pub type Opened = BoxFuture<'static, Result<GetResult, Fault>>;

pub struct Open {
    pub shared: Arc<Shared>,
    pub path: Path,
    pub access: Access,
    /// The caller's.
    pub options: GetOptions,
    /// The range to send in place of the caller's.
    pub widened: Option<GetRange>,
}

impl Open {
    pub async fn send(self) -> Result<Opened, Fault> {
        let Self { shared, path, options, .. } = &self;
        let (watch, sent) = (shared.watch_if_settled(path), SystemTime::now());
        let range = self.widened.clone().or_else(|| options.range.clone());
        let known = shared.catalog.peek(path);
        let settled = known
            .as_ref()
            .filter(|it| !shared.catalog.is_inherited(it) && it.has_settled(shared.pool.now()));
        let response = shared.ask(path, known.as_ref(), options.clone().with_range(range)).await;
        let mut response = response.map_err(|error| match error {
            // No range causes these.
            Error::NotFound { .. } => Fault::Failed(error),
            _ if is_verdict(&error) || self.widened.is_none() => Fault::Failed(error),
            _ => Fault::Refused(Some(Tactic::Widen)),
        })?;
        let watch = watch.filter(|_| !is_young(&response, sent));
        let identity = match settled.is_some_and(|it| it.is(&response)) {
            true => Identity::Unique,
            false => Identity::of(&response, shared.pool.now()),
        };
        let object = self.identify(&response, identity, watch.as_ref());
        let asked = resolve(options, object.meta.size).filter(|it| covers(&response.range, it));
        let is_cacheable =
            watch.is_some() && object.to_record().is_some() && self.access.can_use(&object);
        let asked = match asked.filter(|_| !options.head) {
            Some(asked) if is_cacheable || asked != response.range => asked,
            None if self.widened.is_some() => return Err(Fault::Refused(Some(Tactic::Widen))),
            _ => {
                self.publish(&object, watch.as_ref());
                return Ok(ready(Ok(response)).boxed());
            }
        };

        let (meta, attributes) = (response.meta.clone(), response.attributes.clone());
        let (range, extensions) = (asked.clone(), std::mem::take(&mut response.extensions));
        let chunks = if shared.is_long(&asked) {
            self.publish(&object, watch.as_ref());
            let staged = shared.catalog.describe(path, &response, object.identity);
            let download =
                Download::new(shared, staged, self.access.hint(), watch, response, asked);
            ready(Ok(download.into_stream())).boxed()
        } else {
            let open = Arc::new(self);
            // Listed before the record is out, so that those who waited for it wait for these too.
            let chunks = open.start_receiving(object.clone(), response, asked);
            open.publish(&object, watch.as_ref());
            chunks
        };
        Ok(Box::pin(async move {
            let payload = GetResultPayload::Stream(chunks.await?);
            Ok(GetResult { payload, meta, range, attributes, extensions })
        }))
    }

    /// The recorded version if the response is about that, so that its parts are added to.
    fn identify(&self, response: &GetResult, identity: Identity, watch: Option<&Watch>) -> Object {
        match self.shared.catalog.peek(&self.path) {
            // There is no telling which of the two is the later.
            Some(known) if !known.is(response) => self.shared.retire(&known),
            // Its parts may be from earlier in the tick.
            Some(known) if !known.can_be_checked() && identity == Identity::Unique => {
                self.shared.evict(&self.path)
            }
            Some(known) if watch.is_some_and(|watch| !watch.saw_invalidation()) => return known,
            _ => {}
        }
        self.shared.catalog.describe(&self.path, response, identity)
    }

    fn publish(&self, object: &Object, watch: Option<&Watch>) {
        let Shared { catalog, backoff, .. } = &*self.shared;
        match watch.filter(|_| !catalog.is_current(object)) {
            None => {}
            Some(watch) => match catalog.publish(object, self.access.hint(), watch) {
                Published::Kept => backoff.worked(Tactic::Learn, &self.path),
                Published::Refused => backoff.failed(Tactic::Learn, &self.path),
                Published::Overtaken => {}
            },
        }
    }

    /// Reads a body of at most a window, in a flight that other reads of its parts can join.
    fn start_receiving(
        self: &Arc<Self>,
        object: Object,
        response: GetResult,
        asked: Range<u64>,
    ) -> BoxFuture<'static, Result<Chunks, Fault>> {
        let parts = &self.shared.parts;
        let is_whole = |index: &u64| covers(&response.range, &parts.extent(&object, *index));
        let whole = parts.covering(&asked).filter(is_whole);
        let keys = whole.map(|index| PartKey::new(&object, index)).collect();
        let (open, is_verbatim) = (Arc::clone(self), self.is_verbatim(&response.range, &asked));
        self.shared.fetches.lock().start(keys, async move {
            match open.receive(object, response, asked).await {
                Ok((fetched, chunks)) => (fetched, Ok(chunks)),
                Err(error) if is_verbatim => (Fetched::default(), Err(Fault::Failed(error))),
                Err(_) => (Fetched::default(), Err(Fault::Refused(open.tactic()))),
            }
        })
    }

    /// What other reads may have of the body, and what the caller gets.
    async fn receive(
        &self,
        object: Object,
        response: GetResult,
        asked: Range<u64>,
    ) -> Result<(Fetched, Chunks)> {
        let (shared, held) = (&self.shared, response.range.clone());
        let mut body = Body::new(response, shared.window);
        let (mut fetched, mut pieces) = (Vec::new(), Vec::new());
        for index in shared.parts.covering(&asked) {
            let range = overlap(&shared.parts.extent(&object, index), &held);
            let piece = body.read(range.clone()).await?;
            pieces.push(piece.cut(within(&range, &asked)));
            fetched.push((index, piece));
        }
        let chunks = stream::iter(pieces).map(|piece| Ok(piece.into_bytes()));
        let End::Surplus(surplus) = body.finish().await? else {
            let fetched = fetched.into();
            shared.keep(&object, self.access.hint(), &fetched, self.tactic()).await;
            return Ok((fetched, chunks.boxed()));
        };
        // The recorded size may be what is wrong.
        shared.retire(&object);
        if !self.is_verbatim(&held, &asked) {
            return Err(malformed(format!("a response is longer than {held:?}")));
        }
        Ok((Fetched::default(), chunks.chain(surplus).boxed()))
    }

    /// Whether a response that holds `held` is just what the caller would have got.
    fn is_verbatim(&self, held: &Range<u64>, asked: &Range<u64>) -> bool {
        self.widened.is_none() && held == asked
    }

    fn tactic(&self) -> Option<Tactic> {
        self.widened.as_ref().map(|_| Tactic::Widen)
    }
}
