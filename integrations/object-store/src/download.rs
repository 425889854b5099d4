//! Streams one response of any length to the caller, and caches it on the way.
//!
//! Only its end shows whether a body is sound. Until then its parts go to a generation that has no
//! record, where no other read can find them.

use std::ops::Range;
use std::sync::Arc;

use blockwash::Hint;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{GetResult, Result};

use crate::backoff::Tactic;
use crate::body::{Body, Chunks, End};
use crate::catalog::Published;
use crate::fault::malformed;
use crate::object::Object;
use crate::pace::Pace;
use crate::piece::{Piece, overlap, within};
use crate::shared::Shared;
use crate::watch::Watch;

pub struct Download {
    staged: Staged,
    body: Body,
    pace: Pace,
    /// The offsets that the response has.
    held: Range<u64>,
    /// The parts that are still to be read.
    indices: Range<u64>,
    /// The offsets that go to the caller.
    wanted: Range<u64>,
    /// The response has just what the caller asked for, so a surplus is the caller's too.
    is_verbatim: bool,
}

/// Parts that are dropped unless they get their record.
struct Staged {
    shared: Arc<Shared>,
    object: Object,
    hint: Hint,
    /// `None` if there is nothing to cache, or nothing left to drop.
    watch: Option<Watch>,
}

impl Download {
    /// `response` has to cover `asked`. It is cached only with a `watch` from before its request.
    pub fn new(
        shared: &Arc<Shared>,
        object: Object,
        hint: Hint,
        watch: Option<Watch>,
        response: GetResult,
        asked: Range<u64>,
    ) -> Self {
        let held = response.range.clone();
        let watch = watch.filter(|_| object.to_record().is_some());
        Self {
            staged: Staged { shared: Arc::clone(shared), object, hint, watch },
            body: Body::new(response, shared.window),
            pace: Pace::new(shared, hint),
            indices: shared.parts.covering(&asked),
            is_verbatim: held == asked,
            held,
            wanted: asked,
        }
    }

    /// Leaves out the bytes before `offset`, which the caller has had.
    pub fn resume_at(mut self, offset: u64) -> Self {
        self.wanted.start = offset;
        self
    }

    pub fn into_stream(self) -> Chunks {
        let step = async |download: Option<Self>| match download {
            Some(download) => download.step().await.map(Some),
            None => Ok(None),
        };
        stream::try_unfold(Some(self), step).try_flatten().boxed()
    }

    /// The next piece. The last comes once the body has ended, since a consumer that knows the
    /// length need not ask for more.
    async fn step(mut self) -> Result<(Chunks, Option<Self>)> {
        let piece = self.next_wanted().await?;
        let chunks = stream::iter(piece.map(|piece| Ok(piece.into_bytes())));
        if !self.indices.is_empty() {
            return Ok((chunks.boxed(), Some(self)));
        }
        let Staged { shared, object, .. } = &self.staged;
        let End::Surplus(surplus) = self.body.finish().await? else {
            self.staged.commit();
            return Ok((chunks.boxed(), None));
        };
        // The recorded size may be what is wrong.
        shared.invalidate(object.path());
        if self.is_verbatim {
            return Ok((chunks.chain(surplus).boxed(), None));
        }
        shared.backoff.failed(Tactic::Widen, object.path());
        Err(malformed(format!("a response is longer than {:?}", self.held)))
    }

    async fn next_wanted(&mut self) -> Result<Option<Piece>> {
        let Staged { shared, object, hint, watch } = &self.staged;
        for index in &mut self.indices {
            let range = overlap(&shared.parts.extent(object, index), &self.held);
            let piece = self.body.read(range.clone()).await?;
            if watch.is_some() && shared.parts.is_whole(object, index, &piece) {
                self.pace.before_part(shared, object.path()).await;
                shared.parts.insert(object.generation, index, *hint, &piece);
            }
            if range.end > self.wanted.start {
                return Ok(Some(piece.cut(within(&range, &self.wanted))));
            }
        }
        Ok(None)
    }
}

impl Staged {
    /// Takes the place of the record that has served other reads meanwhile.
    fn commit(mut self) {
        let Self { shared, object, hint, watch: Some(watch) } = &self else { return };
        let is_other = |now: Object| {
            (&now.meta, &now.attributes, now.changed)
                != (&object.meta, &object.attributes, object.changed)
        };
        if watch.saw_invalidation() || shared.catalog.peek(object.path()).is_some_and(is_other) {
            return;
        }
        shared.evict(object.path());
        if shared.catalog.publish(object, *hint, watch) == Published::Kept {
            self.watch = None;
        }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if self.watch.is_some() {
            self.shared.parts.drop_all(self.object.generation, self.object.meta.size);
        }
    }
}
