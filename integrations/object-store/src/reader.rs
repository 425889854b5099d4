//! Reads the parts of one version of an object, from wherever each is to be had.

use std::collections::{BTreeSet, HashSet};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use object_store::{Error, GetOptions, GetResult, Result};

use crate::access::{Access, resolve};
use crate::backoff::Tactic;
use crate::body::{Body, End};
use crate::fault::{Fault, is_verdict};
use crate::object::Object;
use crate::parts::PartKey;
use crate::piece::{Part, Piece, within};
use crate::shared::{Fetched, MOST_WAITS, Shared};
use crate::watch::Watch;

/// How many requests one read has open at a time. It is what `ObjectStore::get_ranges` allows.
const MOST_REQUESTS: usize = 10;
/// And how many reads of the disk.
const MOST_DISK_READS: usize = 16;

pub struct Reader {
    pub shared: Arc<Shared>,
    pub object: Object,
    pub access: Access,
    /// The caller's. Each request that is made on its behalf carries their extensions.
    pub options: GetOptions,
    /// A read that only hits needs none, and so takes no lock.
    watch: OnceLock<Watch>,
}

/// Whether a read's own request has shown that its version is current.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    None,
    Current,
}

/// Whether a read heeds a pause of [`Tactic::Parts`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Start,
    /// Too late: the caller's own request would bring again what has been read.
    Underway,
}

type Arrival = Result<(Fetched, Evidence), Fault>;

/// The parts that one request is for.
struct Run {
    range: Range<u64>,
    indices: Vec<u64>,
}

impl Reader {
    pub fn new(
        shared: &Arc<Shared>,
        object: Object,
        access: Access,
        options: GetOptions,
    ) -> Arc<Self> {
        Arc::new(Self {
            shared: Arc::clone(shared),
            object,
            access,
            options,
            watch: OnceLock::new(),
        })
    }

    /// The first window of `range`, as a piece for each part.
    pub async fn window(
        self: &Arc<Self>,
        range: &Range<u64>,
        stage: Stage,
    ) -> Result<(Vec<Piece>, Evidence), Fault> {
        let indices = self.shared.first_window(range);
        let mut pieces = vec![Piece::default(); indices.clone().count()];
        let evidence = self.gather(indices.clone(), stage, |index, part| {
            pieces[(index - indices.start) as usize] = part.cut(within(&self.extent(index), range));
        });
        let evidence = evidence.await?;
        Ok((pieces, evidence))
    }

    /// Hands each of these parts to `sink`, in any order. They come from the cache, from other
    /// reads' requests, or from as few of its own as will do.
    pub async fn gather(
        self: &Arc<Self>,
        indices: impl Iterator<Item = u64>,
        stage: Stage,
        mut sink: impl FnMut(u64, Part<'_>),
    ) -> Result<Evidence, Fault> {
        let (parts, object) = (&self.shared.parts, &self.object);
        let (mut missing, mut elsewhere) = (BTreeSet::new(), Vec::new());
        for index in indices {
            if self.shared.is_on_disk && parts.peek(object, index).is_none() {
                elsewhere.push(index);
            } else if let Some(part) = parts.get(object, index, self.access.hint()) {
                sink(index, Part::Cached(part));
            } else {
                missing.insert(index);
            }
        }
        if !elsewhere.is_empty() {
            let read = |index| {
                parts.fetch(object, index, self.access.hint()).map(move |part| (index, part))
            };
            let mut reads = stream::iter(elsewhere).map(read).buffer_unordered(MOST_DISK_READS);
            while let Some((index, part)) = reads.next().await {
                match part {
                    Some(part) => sink(index, Part::Cached(part)),
                    None => _ = missing.insert(index),
                }
            }
        }
        let (mut evidence, mut waits) = (Evidence::None, 0);
        while !missing.is_empty() {
            if stage == Stage::Start && !self.shared.backoff.allows(Tactic::Parts, object.path()) {
                return Err(Fault::Refused(None));
            }
            self.watch()?;
            let requests = self.request(&missing, waits < MOST_WAITS);
            let mut arrivals = stream::iter(requests).buffer_unordered(MOST_REQUESTS);
            while let Some((fetched, shown)) = arrivals.try_next().await? {
                evidence = evidence.max(shown);
                for (index, piece) in fetched.iter() {
                    if parts.is_whole(object, *index, piece) && missing.remove(index) {
                        sink(*index, Part::Fetched(piece));
                    }
                }
            }
            missing.retain(|&index| {
                parts.peek(object, index).map(|part| sink(index, Part::Cached(part))).is_none()
            });
            waits += 1;
        }
        Ok(evidence)
    }

    /// Starts to watch for writes, which has to precede this read's first request.
    pub fn watch(&self) -> Result<(), Fault> {
        if self.watch.get().is_none() {
            let watch = self.shared.watches.watch(self.object.path());
            // A write removes the record and then reports, so this check or the watch sees it.
            if !self.shared.catalog.is_current(&self.object) {
                return Err(Fault::Changed(None));
            }
            self.watch.get_or_init(|| watch);
        }
        Ok(())
    }

    /// Whether a response's bytes go with those that this read has already.
    pub fn continues_with(&self, response: &GetResult) -> bool {
        self.object.has_bytes_of(response) && !self.saw_write()
    }

    /// The same, for a read that is too far on to start over. A copy of a file is a link to it, which
    /// moves its change time. That must not fail a read that expects no other writer.
    pub fn can_resume_with(&self, response: &GetResult) -> bool {
        match self.access {
            Access::Revalidate | Access::Refresh => self.continues_with(response),
            _ => self.object.has_metadata(&response.meta) && !self.saw_write(),
        }
    }

    fn saw_write(&self) -> bool {
        self.watch.get().is_some_and(Watch::saw_write)
    }

    pub async fn ask(&self, options: GetOptions) -> Result<GetResult> {
        self.shared.ask(self.object.path(), Some(&self.object), options).await
    }

    pub fn extent(&self, index: u64) -> Range<u64> {
        self.shared.parts.extent(&self.object, index)
    }

    /// Joins the requests that are under way for these parts, and starts some for the rest.
    fn request(
        self: &Arc<Self>,
        missing: &BTreeSet<u64>,
        may_join: bool,
    ) -> Vec<BoxFuture<'static, Arrival>> {
        let (mut requests, mut joined, mut runs) = (Vec::new(), HashSet::new(), Vec::new());
        let key = |index: &u64| PartKey::new(&self.object, *index);
        let mut board = self.shared.fetches.lock();
        for index in missing {
            let id = board.id(&key(index)).filter(|_| may_join);
            if id.is_some() && joined.contains(&id) {
                continue;
            }
            if let Some(flight) = id.and_then(|_| board.join(&key(index))) {
                joined.insert(id);
                requests.push(flight.map(|fetched| Ok((fetched, Evidence::None))).boxed());
            } else if !may_join || self.shared.parts.peek(&self.object, *index).is_none() {
                // Otherwise a request has ended since the lookup missed.
                self.add_to_runs(&mut runs, *index);
            }
        }
        for run in runs {
            let (keys, reader) = (run.indices.iter().map(key).collect(), Arc::clone(self));
            requests.push(board.start(keys, async move {
                let arrival = reader.fetch(run).await;
                (arrival.as_ref().map(|(fetched, _)| fetched.clone()).unwrap_or_default(), arrival)
            }));
        }
        requests
    }

    fn add_to_runs(&self, runs: &mut Vec<Run>, index: u64) {
        let extent = self.extent(index);
        match runs.last_mut() {
            Some(run) if self.shared.joins(&run.range, &extent) => {
                run.range.end = extent.end;
                run.indices.push(index);
            }
            _ => runs.push(Run { range: extent, indices: vec![index] }),
        }
    }

    async fn fetch(&self, run: Run) -> Arrival {
        let response = self.send(&run.range).await?;
        if !self.continues_with(&response) {
            return Err(Fault::Changed(Some(Tactic::Parts)));
        }
        if response.range != run.range {
            return Err(Fault::Refused(Some(Tactic::Parts)));
        }
        let evidence = if self.object.is(&response) { Evidence::Current } else { Evidence::None };
        let (mut body, mut pieces) = (Body::new(response, self.shared.window), Vec::new());
        let end = async {
            for &index in &run.indices {
                pieces.push((index, body.read(self.extent(index)).await?));
            }
            body.finish().await
        };
        let is_callers = resolve(&self.options, self.object.meta.size) == Some(run.range.clone());
        match end.await {
            Ok(End::Exact) => {}
            Err(error) if is_callers => return Err(Fault::Failed(error)),
            Ok(End::Surplus(_)) | Err(_) => return Err(Fault::Refused(Some(Tactic::Parts))),
        }
        let fetched = pieces.into();
        self.shared.keep(&self.object, self.access.hint(), &fetched, Some(Tactic::Parts)).await;
        Ok((fetched, evidence))
    }

    /// The answer is checked in any case. `If-Match` saves the transfer of another version, and
    /// holds a store to this one if it gets metadata and bytes in two steps.
    async fn send(&self, range: &Range<u64>) -> Result<GetResult, Fault> {
        let (backoff, path) = (&self.shared.backoff, self.object.path());
        // Some servers take no ranges, and some none that is the whole object.
        let range = Some(range.clone()).filter(|range| *range != (0..self.object.meta.size));
        let plain = GetOptions::new().with_range(range);
        let plain = plain.with_extensions(self.options.extensions.clone());
        if !backoff.allows(Tactic::IfMatch, path) {
            return self.ask(plain).await.map_err(|error| blame(Tactic::Parts, &error));
        }
        match self.ask(plain.clone().with_if_match(self.object.meta.e_tag.as_deref())).await {
            Ok(response) => {
                backoff.worked(Tactic::IfMatch, path);
                Ok(response)
            }
            Err(Error::NotSupported { .. } | Error::NotImplemented { .. }) => {
                let response = self.ask(plain).await.map_err(|it| blame(Tactic::Parts, &it))?;
                backoff.failed(Tactic::IfMatch, path);
                Ok(response)
            }
            Err(error) => Err(blame(Tactic::IfMatch, &error)),
        }
    }
}

fn blame(suspect: Tactic, error: &Error) -> Fault {
    if is_verdict(error) { Fault::Changed(Some(suspect)) } else { Fault::Refused(Some(suspect)) }
}
