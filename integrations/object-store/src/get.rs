//! Answers read requests.
//!
//! Whatever the cache cannot answer exactly goes to the wrapped store as it came, so that the
//! error is that store's own.

use std::ops::Range;
use std::sync::Arc;

use blockwash::Load;
use bytes::Bytes;
use object_store::path::Path;
use object_store::{GetOptions, GetRange, GetResult, Result};

use crate::access::{Access, is_conditional};
use crate::body::Body;
use crate::catalog::Lookup;
use crate::object::Object;
use crate::reader::{Reader, is_outdated, publish};
use crate::rest::{Rest, Source};
use crate::shared::Shared;

/// How often a read starts over because the object has changed, before it bypasses the cache.
const MOST_ATTEMPTS: usize = 2;

pub struct Get<'a> {
    shared: &'a Arc<Shared>,
    path: &'a Path,
    options: GetOptions,
    access: Access,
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
        let attempts = if self.is_cacheable() { MOST_ATTEMPTS } else { 0 };
        for _ in 0..attempts {
            let result = match self.shared.catalog.look_up(self.path).await {
                Lookup::Known(object) => self.read_known(self.reader(object)).await?,
                Lookup::Unknown(load) => return self.read_unknown(load).await,
                Lookup::Unavailable => break,
            };
            if let Some(result) = result {
                return Ok(result);
            }
        }
        self.shared.inner.get_opts(self.path, self.options).await
    }

    pub async fn ranges(self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        if self.is_cacheable()
            && !ranges.is_empty()
            && let Some(found) = self.read_ranges(ranges).await?
        {
            return Ok(found);
        }
        self.shared.inner.get_ranges(self.path, ranges).await
    }

    fn is_cacheable(&self) -> bool {
        let is_plain = |range: &GetRange| {
            !self.options.head && range.is_valid().is_ok() && *range != GetRange::Suffix(0)
        };
        self.access != Access::Bypass
            && self.options.version.is_none()
            && self.options.range.as_ref().is_none_or(is_plain)
    }

    /// `None` if the object has changed.
    async fn read_known(&self, reader: Reader) -> Result<Option<GetResult>> {
        let Some(range) = self.resolve(&reader.object) else {
            return reader.ask(self.options.clone()).await.map(Some);
        };
        let conditional = is_conditional(&self.options);
        if conditional && !self.confirm(&reader).await? {
            return Ok(None);
        }
        let content = self.content(&range);
        let window = reader.window(&content);
        let is_long = window != self.shared.parts.covering(&content);
        if is_long && reader.watch().is_err() {
            return Ok(None);
        }
        let Some(first) = self.gather(&reader, window, conditional).await? else { return Ok(None) };
        let (meta, attributes) = (reader.object.meta.clone(), reader.object.attributes.clone());
        let payload = Rest { reader, source: Source::Cache, range: content }.after(first);
        Ok(Some(GetResult { payload, meta, range, attributes, extensions: Default::default() }))
    }

    /// One request brings the metadata and all the bytes, however many they are.
    async fn read_unknown(&self, load: Load<'_>) -> Result<GetResult> {
        let widened = self.options.range.as_ref().map(|range| self.shared.parts.widen(range));
        let options = self.options.clone().with_range(widened);
        let mut response = self.shared.inner.get_opts(self.path, options).await?;
        let reader = self.reader(self.shared.catalog.describe(self.path, &response));
        let Some(range) = self.resolve(&reader.object) else {
            drop((load, response));
            return reader.ask(self.options.clone()).await;
        };
        let (meta, attributes) = (response.meta.clone(), response.attributes.clone());
        let extensions = std::mem::take(&mut response.extensions);
        let mut body = Body::new(response, self.shared.window);

        let content = self.content(&range);
        let (window, record) = (reader.window(&content), reader.object.to_record());
        let is_cached = record.is_some();
        // Claimed before the record is out, so that those who waited for it wait for these too.
        let loads = if is_cached { reader.claim_vacant(window.clone()) } else { Vec::new() };
        match record {
            Some(record) => publish(load, &record),
            None => drop(load),
        }
        let first = reader.download(&mut body, window, loads).await?;
        let source = Source::Response { body, is_cached };
        let payload = Rest { reader, source, range: content }.after(first);
        Ok(GetResult { payload, meta, range, attributes, extensions })
    }

    /// `None` leaves it to the wrapped store.
    async fn read_ranges(&self, ranges: &[Range<u64>]) -> Result<Option<Vec<Bytes>>> {
        let (object, confirmed) = match self.shared.catalog.look_up(self.path).await {
            Lookup::Known(object) => (object, false),
            Lookup::Unknown(load) => {
                let response = self.shared.inner.get_opts(self.path, self.head()).await?;
                let object = self.shared.catalog.describe(self.path, &response);
                let Some(record) = object.to_record() else { return Ok(None) };
                publish(load, &record);
                (object, true)
            }
            Lookup::Unavailable => return Ok(None),
        };
        // Stores disagree here about a range that ends past the object: some clip it, some refuse.
        if ranges.iter().any(|range| range.is_empty() || range.end > object.meta.size) {
            return Ok(None);
        }
        let covering = |range: &Range<u64>| self.shared.parts.covering(range);
        let mut indices: Vec<_> = ranges.iter().flat_map(covering).collect();
        indices.sort_unstable();
        indices.dedup();

        let reader = self.reader(object);
        let parts = self.gather(&reader, indices.clone().into_iter(), confirmed).await?;
        let cut = |parts: &[Bytes], range| {
            let Range { start, end } = covering(range);
            let slot = |index| indices.partition_point(|&other| other < index);
            let mut pieces = parts[slot(start)..slot(end)].to_vec();
            reader.trim(&mut pieces, range);
            if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() }
        };
        Ok(parts.map(|parts| ranges.iter().map(|range| cut(&parts, range)).collect()))
    }

    /// Parts that are as fresh as this read asks for, or `None` if the object has changed.
    async fn gather(
        &self,
        reader: &Reader,
        indices: impl Iterator<Item = u64> + Clone,
        confirmed: bool,
    ) -> Result<Option<Vec<Bytes>>> {
        let gathered = match reader.gather(indices).await {
            Err(error) if is_outdated(&error) => return Ok(None),
            gathered => gathered?,
        };
        let is_trusted = confirmed || gathered.confirmed || self.access != Access::Revalidate;
        Ok((is_trusted || self.confirm(reader).await?).then_some(gathered.parts))
    }

    /// Has the wrapped store judge the conditions, and returns whether the version is current.
    async fn confirm(&self, reader: &Reader) -> Result<bool> {
        Ok(reader.object.is(&reader.ask(self.head()).await?.meta))
    }

    fn head(&self) -> GetOptions {
        GetOptions { head: true, range: None, ..self.options.clone() }
    }

    /// `None` if the range cannot be satisfied, or is one that stores disagree about.
    fn resolve(&self, object: &Object) -> Option<Range<u64>> {
        match &self.options.range {
            None => Some(0..object.meta.size),
            Some(range) => range.as_range(object.meta.size).ok().filter(|range| !range.is_empty()),
        }
    }

    /// The bytes to send for a range.
    fn content(&self, range: &Range<u64>) -> Range<u64> {
        if self.options.head { 0..0 } else { range.clone() }
    }

    fn reader(&self, object: Object) -> Reader {
        Reader::new(self.shared, object, self.access.hint(), self.options.extensions.clone())
    }
}
