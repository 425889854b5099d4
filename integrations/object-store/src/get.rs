//! Answers read requests.
//!
//! Whatever the cache cannot answer exactly goes to the wrapped store as it came, and so does a
//! read for which a request of the adapter's making has failed. So an error is that store's own.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::Either;
use object_store::path::Path;
use object_store::{GetOptions, GetRange, GetResult, GetResultPayload, Result};

use crate::access::{Access, is_conditional, resolve};
use crate::backoff::Tactic;
use crate::fault::{Fault, is_verdict};
use crate::object::Object;
use crate::open::Open;
use crate::ranges;
use crate::reader::{Evidence, Reader, Stage};
use crate::rest::Rest;
use crate::shared::{MOST_WAITS, Shared};

pub struct Get<'a> {
    shared: &'a Arc<Shared>,
    path: &'a Path,
    options: GetOptions,
    access: Access,
}

enum Found {
    Known(Object),
    /// It was not known, and this is the answer to the request that has made it so.
    Opened(Box<GetResult>),
}

impl<'a> Get<'a> {
    pub fn new(shared: &'a Arc<Shared>, path: &'a Path, options: GetOptions) -> Self {
        let access = shared.access(path, &options);
        if access == Access::Refresh {
            shared.invalidate(path);
        }
        Self { shared, path, options, access }
    }

    pub async fn result(self) -> Result<GetResult> {
        if !self.is_cacheable() {
            return self.shared.inner.get_opts(self.path, self.options).await;
        }
        if self.lacks_head() {
            return Box::pin(self.send_own()).await;
        }
        let (outcome, reader) = match self.find(&self.options).await {
            Ok(Found::Opened(result)) => return Ok(*result),
            Ok(Found::Known(object)) => {
                let reader = self.reader(object);
                (self.read_known(&reader).await, Some(reader))
            }
            Err(fault) => (Err(fault), None),
        };
        let (suspect, result) = match outcome {
            Ok(result) => return Ok(result),
            Err(Fault::Failed(error)) => return Err(error),
            Err(Fault::Changed(suspect)) => (suspect, Box::pin(self.start_over()).await?),
            Err(Fault::Refused(suspect)) => (suspect, Box::pin(self.send_own()).await?),
        };
        match suspect {
            Some(tactic) if reader.is_none_or(|reader| reader.object.is(&result)) => {
                self.shared.backoff.failed(tactic, self.path);
            }
            Some(tactic) => self.shared.backoff.found_change(tactic, self.path),
            None => {}
        }
        Ok(result)
    }

    pub async fn ranges(self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        let Shared { inner, backoff, .. } = &**self.shared;
        if !self.is_cacheable() || ranges.is_empty() || self.lacks_head() {
            return inner.get_ranges(self.path, ranges).await;
        }
        let fault = match self.read_ranges(ranges).await {
            Ok(found) => return Ok(found),
            Err(Fault::Failed(error)) => return Err(error),
            Err(fault) => fault,
        };
        // This answer does not say which version it is of.
        let found = inner.get_ranges(self.path, ranges).await?;
        match fault {
            Fault::Refused(Some(tactic)) => backoff.failed(tactic, self.path),
            Fault::Changed(Some(tactic)) => backoff.found_change(tactic, self.path),
            _ => {}
        }
        Ok(found)
    }

    /// Whether a hit would need a `HEAD`, and those are paused. No part is worth fetching then.
    fn lacks_head(&self) -> bool {
        (self.access == Access::Revalidate || is_conditional(&self.options))
            && !self.shared.backoff.allows(Tactic::Head, self.path)
    }

    fn is_cacheable(&self) -> bool {
        let is_plain = |range: &GetRange| {
            !self.options.head && range.is_valid().is_ok() && *range != GetRange::Suffix(0)
        };
        self.access != Access::Bypass
            && self.options.version.is_none()
            && self.options.range.as_ref().is_none_or(is_plain)
    }

    /// Looks the object up. If it is unknown, one of the reads that want it sends its `options`.
    async fn find(&self, options: &GetOptions) -> Result<Found, Fault> {
        let found = match self.shared.look_up(self.path, self.access.hint()).await {
            // Boxed, like the other slow paths, to keep the future of a hit small.
            Some(object) if self.needs_check(&object) => Box::pin(self.check(options)).await?,
            Some(object) => Found::Known(object),
            None => Box::pin(self.learn(options)).await?,
        };
        match found {
            Found::Known(object) if !self.access.can_use(&object) => Err(Fault::Refused(None)),
            found => Ok(found),
        }
    }

    /// Whether the wrapped store has to be asked about a record, before this read goes by it.
    fn needs_check(&self, object: &Object) -> bool {
        match self.access {
            Access::Revalidate => {
                !object.can_be_checked() && object.has_settled(self.shared.pool.now())
            }
            _ => {
                self.shared.catalog.is_inherited(object)
                    && !(object.can_be_checked() && is_conditional(&self.options))
            }
        }
    }

    /// Like `learn`, for an object whose parts may all be cached, so that a `HEAD` will do.
    async fn check(&self, options: &GetOptions) -> Result<Found, Fault> {
        if !options.head && !is_conditional(options) {
            match self.learn_by_head().await {
                Ok((object, _)) => return Ok(Found::Known(object)),
                // It has changed, and is unknown now.
                Err(Fault::Refused(None)) => {}
                Err(fault) => return Err(fault),
            }
        }
        self.learn(options).await
    }

    fn peek(&self) -> Option<Object> {
        self.shared.catalog.peek(self.path).filter(|object| !self.needs_check(object))
    }

    async fn learn(&self, options: &GetOptions) -> Result<Found, Fault> {
        let Self { shared, path, .. } = *self;
        if shared.is_in_doubt(path) || !shared.backoff.allows(Tactic::Learn, path) {
            return Err(Fault::Refused(None));
        }
        for _ in 0..MOST_WAITS {
            let open = self.open(options, self.widen(options));
            let role = {
                let mut board = shared.openings.lock();
                match (board.join(path), self.peek()) {
                    (Some(flight), _) => Either::Left(flight),
                    (None, Some(object)) => return Ok(Found::Known(object)),
                    (None, None) => {
                        let request = async { ((), open.send().await) };
                        Either::Right(board.start(vec![path.clone()], request))
                    }
                }
            };
            match role {
                Either::Left(flight) => flight.await,
                Either::Right(opened) => return Ok(Found::Opened(opened.await?.await?.into())),
            }
            if let Some(object) = self.peek() {
                return Ok(Found::Known(object));
            }
        }
        Err(Fault::Refused(None))
    }

    /// After a change. If there is yet another, the wrapped store has the last word.
    async fn start_over(&self) -> Result<GetResult> {
        let outcome = match self.find(&self.options).await {
            Ok(Found::Opened(result)) => Ok(*result),
            Ok(Found::Known(object)) => self.read_known(&self.reader(object)).await,
            Err(fault) => Err(fault),
        };
        match outcome {
            Ok(result) => Ok(result),
            Err(Fault::Failed(error)) => Err(error),
            Err(Fault::Changed(_) | Fault::Refused(_)) => self.send_own().await,
        }
    }

    async fn send_own(&self) -> Result<GetResult> {
        match async { self.open(&self.options, None).send().await?.await }.await {
            Ok(result) => Ok(result),
            Err(Fault::Failed(error)) => Err(error),
            // The answer named another range, and the caller may know what to make of it.
            Err(_) => self.shared.inner.get_opts(self.path, self.options.clone()).await,
        }
    }

    async fn read_known(&self, reader: &Arc<Reader>) -> Result<GetResult, Fault> {
        let Object { meta, attributes, .. } = &reader.object;
        let range = resolve(&self.options, meta.size).ok_or(Fault::Refused(None))?;
        let is_conditional = is_conditional(&self.options);
        if self.options.head && (is_conditional || self.access == Access::Revalidate) {
            return Err(Fault::Refused(None));
        }
        if is_conditional {
            self.confirm(reader).await?;
        }
        let content = if self.options.head { 0..0 } else { range.clone() };
        if self.shared.is_long(&content) {
            reader.watch()?;
        }
        let (first, evidence) = reader.window(&content, Stage::Start).await?;
        if !is_conditional && self.has_to_confirm(evidence) {
            self.confirm(reader).await?;
        }
        let chunks = Rest::stream(reader, content, first);
        let (payload, extensions) = (GetResultPayload::Stream(chunks), Default::default());
        let (meta, attributes) = (meta.clone(), attributes.clone());
        Ok(GetResult { payload, meta, range, attributes, extensions })
    }

    async fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>, Fault> {
        let (object, evidence) = match self.shared.look_up(self.path, self.access.hint()).await {
            Some(object) if !self.needs_check(&object) => (object, Evidence::None),
            _ => Box::pin(self.learn_by_head()).await?,
        };
        if !self.access.can_use(&object) {
            return Err(Fault::Refused(None));
        }
        // Stores disagree here about a range that ends past the object: some clip it, some refuse.
        if ranges.iter().any(|range| range.is_empty() || range.end > object.meta.size) {
            return Err(Fault::Refused(None));
        }
        let reader = self.reader(object);
        let (found, shown) = ranges::read(&reader, ranges).await?;
        if self.has_to_confirm(evidence.max(shown)) {
            self.confirm(&reader).await?;
        }
        Ok(found)
    }

    async fn learn_by_head(&self) -> Result<(Object, Evidence), Fault> {
        let backoff = &self.shared.backoff;
        if !backoff.allows(Tactic::Head, self.path) {
            return Err(Fault::Refused(None));
        }
        match self.learn(&self.head()).await {
            Ok(Found::Known(object)) => Ok((object, Evidence::None)),
            Ok(Found::Opened(response)) => {
                backoff.worked(Tactic::Head, self.path);
                let object = self.peek().filter(|object| object.is(&response));
                Ok((object.ok_or(Fault::Refused(None))?, Evidence::Current))
            }
            Err(Fault::Failed(_)) => Err(Fault::Refused(Some(Tactic::Head))),
            Err(fault) => Err(fault),
        }
    }

    fn has_to_confirm(&self, evidence: Evidence) -> bool {
        self.access == Access::Revalidate && evidence == Evidence::None
    }

    /// Has the wrapped store judge the conditions, and say whether the version is current.
    async fn confirm(&self, reader: &Reader) -> Result<(), Fault> {
        match reader.ask(self.head()).await {
            Ok(response) if !reader.object.is(&response) => Err(Fault::Changed(Some(Tactic::Head))),
            // It may judge conditions only when it is asked for bytes.
            Ok(response) if self.options.check_preconditions(&response.meta).is_err() => {
                Err(Fault::Refused(None))
            }
            Ok(_) => {
                self.shared.backoff.worked(Tactic::Head, self.path);
                Ok(())
            }
            Err(error) if is_verdict(&error) && is_conditional(&self.options) => {
                Err(Fault::Failed(error))
            }
            // Even `NotFound`, which is what `HttpStore` makes of a method that is not allowed.
            Err(_) => Err(Fault::Refused(Some(Tactic::Head))),
        }
    }

    fn widen(&self, options: &GetOptions) -> Option<GetRange> {
        let range = options.range.as_ref()?;
        let allows = |tactic| self.shared.backoff.allows(tactic, self.path);
        Some(self.shared.parts.widen(range))
            .filter(|widened| widened != range && allows(Tactic::Widen) && allows(Tactic::Parts))
    }

    fn head(&self) -> GetOptions {
        GetOptions { head: true, range: None, ..self.options.clone() }
    }

    fn open(&self, options: &GetOptions, widened: Option<GetRange>) -> Open {
        let (shared, path) = (Arc::clone(self.shared), self.path.clone());
        Open { shared, path, access: self.access, options: options.clone(), widened }
    }

    fn reader(&self, object: Object) -> Arc<Reader> {
        Reader::new(self.shared, object, self.access, self.options.clone())
    }
}
