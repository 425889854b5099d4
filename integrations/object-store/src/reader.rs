//! Reads the parts of one version of an object, from wherever each is to be had.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use blockwash::{Claim, Hint, Load, Ref};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{Error, Extensions, GetOptions, GetResult, Result};

use crate::body::Body;
use crate::object::Object;
use crate::shared::Shared;
use crate::watch::Watch;

/// How many requests one read has open at a time. It is what `ObjectStore::get_ranges` allows.
const MOST_REQUESTS: usize = 10;

/// Whether an error of a [`Reader`] means that its version is gone, so that a new read may succeed.
pub fn is_outdated(error: &Error) -> bool {
    matches!(error, Error::Precondition { .. } | Error::NotFound { .. })
}

pub struct Reader {
    pub shared: Arc<Shared>,
    pub object: Object,
    hint: Hint,
    /// The caller's, for each request that is made on its behalf.
    extensions: Extensions,
    /// A read that only hits needs none, and so takes no lock.
    watch: OnceLock<Watch>,
}

/// Parts, in the order that they were asked for.
pub struct Gathered {
    pub parts: Vec<Bytes>,
    /// This read's own request showed that its version is current.
    pub confirmed: bool,
}

/// A part that this read has to fetch.
struct Duty<'a> {
    /// Its position among the wanted parts.
    slot: usize,
    extent: Range<u64>,
    load: Load<'a>,
}

impl Reader {
    pub fn new(shared: &Arc<Shared>, object: Object, hint: Hint, extensions: Extensions) -> Self {
        Self { shared: Arc::clone(shared), object, hint, extensions, watch: OnceLock::new() }
    }

    /// The parts that hold the start of `range`, and as much of it as is read in one step.
    pub fn window(&self, range: &Range<u64>) -> Range<u64> {
        let all = self.shared.parts.covering(range);
        all.start..all.end.min(all.start + self.shared.window / self.shared.parts.size())
    }

    /// Cuts consecutive parts down to `range`, which starts in the first.
    pub fn trim(&self, parts: &mut [Bytes], range: &Range<u64>) {
        for (part, index) in parts.iter_mut().zip(self.shared.parts.covering(range)) {
            let extent = self.shared.parts.extent(&self.object, index);
            part.truncate((range.end.min(extent.end) - extent.start) as usize);
            bytes::Buf::advance(part, range.start.saturating_sub(extent.start) as usize);
        }
    }

    /// Gets the parts with these ascending indices from the cache, from other reads' requests, or
    /// with as few of its own as it can.
    pub async fn gather(&self, indices: impl Iterator<Item = u64> + Clone) -> Result<Gathered> {
        // No part is empty, so an empty one is still to be found.
        let mut parts = vec![Bytes::new(); indices.clone().count()];
        let mut confirmed = false;
        while parts.iter().any(Bytes::is_empty) {
            let (mut duties, mut waits) = (Vec::new(), Vec::new());
            for (slot, index) in indices.clone().enumerate() {
                if !parts[slot].is_empty() {
                    continue;
                }
                let extent = self.shared.parts.extent(&self.object, index);
                match self.shared.parts.claim(&self.object, index, self.hint) {
                    Claim::Hit(part) => parts[slot] = to_bytes(part),
                    Claim::Load(load) => duties.push(Duty { slot, extent, load }),
                    Claim::Wait(wait) => waits.push((slot, wait)),
                }
            }
            // Duties come before waits, or two reads could wait for each other.
            if !duties.is_empty() {
                self.fetch_all(duties, &mut parts).await?;
                confirmed = true;
            }
            for (slot, wait) in waits {
                parts[slot] = wait.await.map(to_bytes).unwrap_or_default();
            }
        }
        Ok(Gathered { parts, confirmed })
    }

    /// The duty to cache each of these parts, where nobody else has it or has done it.
    pub fn claim_vacant(&self, indices: Range<u64>) -> Vec<Option<Load<'_>>> {
        let claim = |index| match self.shared.parts.claim(&self.object, index, self.hint) {
            Claim::Load(load) => Some(load),
            Claim::Hit(_) | Claim::Wait(_) => None,
        };
        indices.map(claim).collect()
    }

    /// Reads parts from a response that is already open, and caches those that have a load.
    pub async fn download(
        &self,
        body: &mut Body,
        indices: Range<u64>,
        loads: Vec<Option<Load<'_>>>,
    ) -> Result<Vec<Bytes>> {
        let mut parts = Vec::new();
        for index in indices {
            parts.push(body.read(self.shared.parts.extent(&self.object, index)).await?);
        }
        // Only now, since an error at the end of a response may be about any of its bytes.
        for (load, part) in loads.into_iter().zip(&parts) {
            if let Some(load) = load {
                publish(load, part);
            }
        }
        Ok(parts)
    }

    /// Starts to watch for writes, which has to precede this read's first request.
    pub fn watch(&self) -> Result<&Watch> {
        if let Some(watch) = self.watch.get() {
            return Ok(watch);
        }
        let watch = self.shared.watches.watch(&self.object.meta.location);
        // A write removes the record and then reports, so either this check or the watch sees it.
        if !self.shared.catalog.is_current(&self.object) {
            return Err(self.changed());
        }
        Ok(self.watch.get_or_init(|| watch))
    }

    /// Sends a request, and drops this version from the cache if the answer shows it to be stale.
    pub async fn ask(&self, options: GetOptions) -> Result<GetResult> {
        let expected = options.check_preconditions(&self.object.meta).is_ok();
        let response = self.shared.inner.get_opts(&self.object.meta.location, options).await;
        let is_stale = match &response {
            Ok(response) => !self.object.is(&response.meta),
            Err(Error::Precondition { .. } | Error::NotModified { .. }) => expected,
            Err(error) => matches!(error, Error::NotFound { .. }),
        };
        if is_stale {
            self.shared.retire(&self.object);
        }
        response
    }

    async fn fetch_all(&self, duties: Vec<Duty<'_>>, parts: &mut [Bytes]) -> Result<()> {
        let watch = self.watch()?;
        let mut requests = Vec::new();
        for run in self.coalesce(duties) {
            requests.push(self.fetch(run, watch));
        }
        let mut responses = stream::iter(requests).buffer_unordered(MOST_REQUESTS);
        while let Some(fetched) = responses.try_next().await? {
            fetched.into_iter().for_each(|(slot, part)| parts[slot] = part);
        }
        Ok(())
    }

    /// Splits duties into runs, each with the range of its one request.
    fn coalesce<'a>(&self, duties: Vec<Duty<'a>>) -> Vec<(Range<u64>, Vec<Duty<'a>>)> {
        let mut runs: Vec<(Range<u64>, Vec<_>)> = Vec::new();
        for duty in duties {
            match runs.last_mut() {
                Some((range, run))
                    if duty.extent.start - range.end <= self.shared.coalesce_gap
                        && duty.extent.end - range.start <= self.shared.window =>
                {
                    range.end = duty.extent.end;
                    run.push(duty);
                }
                _ => runs.push((duty.extent.clone(), vec![duty])),
            }
        }
        runs
    }

    async fn fetch(
        &self,
        (range, run): (Range<u64>, Vec<Duty<'_>>),
        watch: &Watch,
    ) -> Result<Vec<(usize, Bytes)>> {
        let options = GetOptions::new()
            .with_range(Some(range))
            .with_if_match(self.object.meta.e_tag.as_deref())
            .with_extensions(self.extensions.clone());
        // Not every store honours `if_match`. One that does not refuses the range of an object
        // that has shrunk, with an error that cannot be told from any other.
        let response = match self.ask(options).await {
            Err(Error::Generic { .. }) if self.is_replaced().await => return Err(self.changed()),
            response => response?,
        };
        if !self.object.is(&response.meta) || watch.saw_write() {
            return Err(self.changed());
        }
        let (mut body, mut fetched) = (Body::new(response, self.shared.window), Vec::new());
        for duty in &run {
            fetched.push((duty.slot, body.read(duty.extent.clone()).await?));
        }
        // Only now, as in `download`.
        run.into_iter().zip(&fetched).for_each(|(duty, (_, part))| publish(duty.load, part));
        Ok(fetched)
    }

    async fn is_replaced(&self) -> bool {
        let head = GetOptions::new().with_head(true).with_extensions(self.extensions.clone());
        self.ask(head).await.is_ok_and(|response| !self.object.is(&response.meta))
    }

    fn changed(&self) -> Error {
        let path = self.object.meta.location.to_string();
        Error::Precondition { path, source: "the object changed while it was being read".into() }
    }
}

/// Ends a load. The caller goes on with its own bytes, which pin nothing.
pub fn publish(load: Load<'_>, value: &[u8]) {
    // Any bytes are a `[u8]`, so this cannot fail.
    let _ = load.finish(value);
}

fn to_bytes(part: Ref<'_>) -> Bytes {
    part.to_handle().into()
}
