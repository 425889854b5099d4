//! What a store's clones, streams and uploads have in common.

use std::ops::Range;
use std::sync::Arc;

use blockwash::{Hint, Pool};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetResult, ObjectStore, Result};

use crate::access::Access;
use crate::backoff::{Backoff, Tactic};
use crate::catalog::Catalog;
use crate::doubts::Doubts;
use crate::fault::is_verdict;
use crate::flight::Flights;
use crate::object::Object;
use crate::pace::Pace;
use crate::parts::{PartKey, Parts};
use crate::piece::Piece;
use crate::watch::{Watch, Watches};

/// Reads take turns at a request that fails, or whose answer cannot be cached. After this many
/// they stop waiting for each other, or the last of a crowd would wait for all the others.
pub const MOST_WAITS: usize = 2;

pub type Policy = dyn Fn(&Path, &GetOptions) -> Access + Send + Sync;

/// What one response had of some parts, by their indices. It is empty if the request failed.
pub type Fetched = Arc<[(u64, Piece)]>;

pub struct Shared {
    pub inner: Arc<dyn ObjectStore>,
    pub policy: Box<Policy>,
    pub catalog: Catalog,
    pub parts: Parts,
    /// For its clock.
    pub pool: Pool,
    pub doubts: Doubts,
    pub watches: Watches,
    pub backoff: Backoff,
    /// Requests for unknown objects, until their metadata has arrived.
    pub openings: Flights<Path, ()>,
    pub fetches: Flights<PartKey, Fetched>,
    /// In bytes, and a whole number of parts.
    pub window: u64,
    pub coalesce_gap: u64,
    /// In windows.
    pub read_ahead: usize,
    pub is_on_disk: bool,
    pub fills_on_put: bool,
}

impl Shared {
    pub fn access(&self, path: &Path, options: &GetOptions) -> Access {
        options.extensions.get().copied().unwrap_or_else(|| (self.policy)(path, options))
    }

    /// The object's record, unless that is from before a restart and cannot be checked.
    pub async fn look_up(&self, path: &Path, hint: Hint) -> Option<Object> {
        let object = match self.is_on_disk && self.catalog.peek(path).is_none() {
            true => Box::pin(self.catalog.fetch(path, hint)).await?,
            false => self.catalog.get(path, hint)?,
        };
        if self.catalog.is_inherited(&object) && !object.can_be_checked() {
            self.retire(&object);
            return None;
        }
        Some(object)
    }

    /// The parts that hold the start of `range`, and as much of it as is read in one step.
    pub fn first_window(&self, range: &Range<u64>) -> Range<u64> {
        let all = self.parts.covering(range);
        all.start..all.end.min(all.start + self.window / self.parts.size())
    }

    pub fn is_long(&self, range: &Range<u64>) -> bool {
        self.first_window(range) != self.parts.covering(range)
    }

    /// Whether a request for `run` should go on to the end of the later part `next`.
    pub fn joins(&self, run: &Range<u64>, next: &Range<u64>) -> bool {
        next.start - run.end <= self.coalesce_gap && next.end - run.start <= self.window
    }

    /// Sends a request, and drops `known` from the cache if the answer shows it to be stale.
    pub async fn ask(
        &self,
        path: &Path,
        known: Option<&Object>,
        options: GetOptions,
    ) -> Result<GetResult> {
        let Some(known) = known else { return self.inner.get_opts(path, options).await };
        let expected = options.check_preconditions(&known.meta).is_ok();
        let response = self.inner.get_opts(path, options).await;
        let is_stale = match &response {
            Ok(response) => !known.is(response),
            Err(error) if is_verdict(error) => expected,
            Err(error) => matches!(error, Error::NotFound { .. }),
        };
        if is_stale {
            self.retire(known);
        } else if response.is_ok() && known.can_be_checked() {
            self.catalog.note_checked(known);
        }
        response
    }

    /// Caches the whole parts of a response that has ended well. `tactic` is what brought them, and
    /// was in vain if there is no room.
    pub async fn keep(
        &self,
        object: &Object,
        hint: Hint,
        fetched: &Fetched,
        tactic: Option<Tactic>,
    ) {
        if !self.catalog.is_current(object) {
            return;
        }
        let (mut pace, mut has_kept) = (Pace::new(self, hint), false);
        for (index, piece) in fetched.iter().filter(|it| self.parts.is_whole(object, it.0, &it.1)) {
            if pace.before_part(self, object.path()).await && !self.catalog.is_current(object) {
                return;
            }
            has_kept |= self.parts.insert(object.generation, *index, hint, piece);
        }
        if let Some(tactic) = tactic {
            self.backoff.note(tactic, object.path(), has_kept);
        }
    }

    /// To be called before a request whose answer is to be recorded. `None` if it must not be.
    pub fn watch_if_settled(&self, path: &Path) -> Option<Watch> {
        let watch = self.watches.watch(path);
        // A write notes its doubt and then invalidates, so either this check or the watch sees it.
        (!self.is_in_doubt(path)).then_some(watch)
    }

    /// Keeps new records of `path` out for a while.
    pub fn doubt(&self, path: &Path) {
        self.doubts.add(path, self.pool.now());
    }

    pub fn is_in_doubt(&self, path: &Path) -> bool {
        self.doubts.contains(path, self.pool.now())
    }

    /// No read that starts after this uses anything that was asked for before it.
    pub fn invalidate(&self, path: &Path) {
        self.watches.report_invalidation(path);
        self.openings.lock().detach(path);
        self.evict(path);
    }

    /// Frees the room of an object's record and parts.
    pub fn evict(&self, path: &Path) {
        if let Some(object) = self.catalog.remove(path) {
            self.parts.drop_all(object.generation, object.meta.size);
        }
    }

    /// Drops a version that has turned out to be stale, but not one that has replaced it.
    pub fn retire(&self, object: &Object) {
        if self.catalog.is_current(object) {
            self.invalidate(object.path());
        }
    }
}
