//! Schemas by object and version.
//!
//! Which versions happen to be cached says nothing about those in between. So "at or before" is
//! answered only from *spans*: "version A was the newest at every version from A to B", as vouched
//! for by the catalog. An object's spans are one more entry. Schemas and spans stay true for good,
//! so losing one, to the washer or to a racing writer, costs a miss.

use std::fmt;
use std::ops::{Deref, RangeInclusive};

use super::Builder;
use super::key::Key;
use super::turn::{in_turn, in_turn_async};
use super::value::Value;
use crate::{Cache, Error, LoadError};

/// The most spans kept for one object.
const MOST_SPANS: usize = 128;

/// A first and a last version.
type Span = [[u8; 8]; 2];

fn versions_of(span: &Span) -> [u64; 2] {
    span.map(u64::from_ne_bytes)
}

// The three kinds of key.
fn schema_key(object: u64, version: u64) -> [u64; 2] {
    [object, version]
}

fn spans_key(object: u64) -> [u64; 1] {
    [object]
}

fn turn_key(object: u64) -> [u64; 3] {
    [object, 0, 0]
}

/// One version of a schema. It derefs to its bytes, and is held as a [`Ref`](crate::Ref) is.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let schemas = blockwash::lsm::SchemaCache::new(&tenant, "schemas")?;
/// schemas.insert(1, 10..=19, b"id, name")?;
/// let schema = schemas.get_at(1, 15).unwrap();
/// assert_eq!((schema.version(), &schema[..]), (10, &b"id, name"[..]));
/// # Ok::<(), blockwash::Error>(())
/// ```
pub struct Schema<'a> {
    version: u64,
    bytes: Value<'a>,
}

impl Schema<'_> {
    /// The version that made it.
    pub fn version(&self) -> u64 {
        self.version
    }
}

impl Deref for Schema<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Schema<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Schema<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Schema"))
            .field("version", &self.version)
            .field("bytes", &&**self)
            .finish()
    }
}

/// Schemas by object and version: the exact version, or the newest at or before one.
///
/// A schema comes with the range of versions over which the catalog knows it to be the newest: from
/// its own, to just before its successor's or else to the version that the catalog is complete up
/// to. Nothing is assumed beyond that range. One that ends at `u64::MAX` would be a promise about
/// the future, and counts only for its start.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let schemas = blockwash::lsm::SchemaCache::new(&tenant, "schemas")?;
/// schemas.insert(1, 10..=19, b"id")?;
/// schemas.insert(1, 30..=35, b"id, name, born")?;
/// assert!(schemas.get_at(1, 25).is_none());
///
/// let from_catalog = || std::io::Result::Ok((20..=29, b"id, name".to_vec()));
/// assert_eq!(schemas.get_or_load_at(1, 25, from_catalog)?.version(), 20);
/// assert_eq!(schemas.get_at(1, 29).unwrap().version(), 20);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct SchemaCache(Cache<Key>);

cache_basics!(SchemaCache, 1001, 0);

impl Builder<'_, SchemaCache> {
    /// Adds the cache to its tenant, or fails as [`SchemaCache::new`] does.
    pub fn create(self) -> Result<SchemaCache, Error> {
        self.pool_cache().create().map(SchemaCache)
    }
}

impl SchemaCache {
    /// Exactly this version of the object's schema, if it is cached.
    #[inline]
    pub fn get(&self, object: u64, version: u64) -> Option<Schema<'_>> {
        let bytes = self.0.get(Key::of(&schema_key(object, version)))?;
        Some(Schema { version, bytes: Value::Cached(bytes) })
    }

    /// The object's newest schema at or before `version`, if the cache has it and knows that it is.
    #[inline]
    pub fn get_at(&self, object: u64, version: u64) -> Option<Schema<'_>> {
        let spans = self.0.get(Key::of(&spans_key(object)));
        let first = spans.and_then(|spans| newest_at(as_spans(&spans), version));
        self.get(object, first.unwrap_or(version))
    }

    /// Exactly this version, from the cache or else from `loader`, which has to fail if the object
    /// has no such version. Of all callers that miss it at once, one loads.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub fn get_or_load<E>(
        &self,
        object: u64,
        version: u64,
        loader: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Schema<'_>, LoadError<E>> {
        let bytes = self.0.get_or_load(Key::of(&schema_key(object, version)), loader)?;
        Ok(Schema { version, bytes: Value::Cached(bytes) })
    }

    /// Like [`get_or_load`](Self::get_or_load), on any async runtime.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub async fn get_or_load_async<E>(
        &self,
        object: u64,
        version: u64,
        loader: impl Future<Output = Result<Vec<u8>, E>>,
    ) -> Result<Schema<'_>, LoadError<E>> {
        let bytes = self.0.get_or_load_async(Key::of(&schema_key(object, version)), loader).await?;
        Ok(Schema { version, bytes: Value::Cached(bytes) })
    }

    /// The newest schema at or before `version`, from the cache or else from `loader`, which
    /// returns it with its range. Callers that miss on one object take turns, and each loads only
    /// if no earlier one has brought its answer.
    ///
    /// # Errors
    ///
    /// See [`LoadError`]. A range that starts after `version` is [`LoadError::InvalidValue`].
    pub fn get_or_load_at<E>(
        &self,
        object: u64,
        version: u64,
        loader: impl FnOnce() -> Result<(RangeInclusive<u64>, Vec<u8>), E>,
    ) -> Result<Schema<'_>, LoadError<E>> {
        if let Some(schema) = self.get_at(object, version) {
            return Ok(schema);
        }
        let turn = || match self.get_at(object, version) {
            None => Ok(self.keep(object, version, loader()?)),
            cached => Ok(cached),
        };
        in_turn(&self.0, Key::of(&turn_key(object)), turn)?.ok_or(LoadError::InvalidValue)
    }

    /// Like [`get_or_load_at`](Self::get_or_load_at), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`get_or_load_at`](Self::get_or_load_at).
    pub async fn get_or_load_at_async<E>(
        &self,
        object: u64,
        version: u64,
        loader: impl Future<Output = Result<(RangeInclusive<u64>, Vec<u8>), E>>,
    ) -> Result<Schema<'_>, LoadError<E>> {
        if let Some(schema) = self.get_at(object, version) {
            return Ok(schema);
        }
        let turn = async {
            match self.get_at(object, version) {
                None => Ok(self.keep(object, version, loader.await?)),
                cached => Ok(cached),
            }
        };
        let schema = in_turn_async(&self.0, Key::of(&turn_key(object)), turn).await?;
        schema.ok_or(LoadError::InvalidValue)
    }

    /// Caches the schema of version `versions.start()`, which is the newest throughout `versions`.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`].
    pub fn insert(
        &self,
        object: u64,
        versions: RangeInclusive<u64>,
        schema: &[u8],
    ) -> Result<(), Error> {
        let (first, last) = versions.into_inner();
        let last = if last == u64::MAX { first } else { last.max(first) };
        let key = spans_key(object);
        let known = self.0.entry(Key::of(&key)).peek();
        let spans = with_span(as_spans(known.as_deref().unwrap_or_default()), first, last);
        drop(known);
        self.0.insert(Key::of(&key), spans.as_flattened().as_flattened())?;
        self.0.insert(Key::of(&schema_key(object, first)), schema)
    }

    /// `None` if what was loaded cannot be the answer.
    fn keep(
        &self,
        object: u64,
        asked: u64,
        (versions, bytes): (RangeInclusive<u64>, Vec<u8>),
    ) -> Option<Schema<'_>> {
        let version = Some(*versions.start()).filter(|&version| version <= asked)?;
        // A refusal is counted in the statistics, and costs only a miss.
        let _ = self.insert(object, versions, &bytes);
        Some(Schema { version, bytes: Value::Made(bytes) })
    }
}

#[inline]
fn as_spans(bytes: &[u8]) -> &[Span] {
    bytes.as_chunks().0.as_chunks().0
}

/// Only the last span that starts at or before `version` counts. So a version that is known to
/// exist ends the spans before it, whatever was claimed for them.
#[inline]
fn newest_at(spans: &[Span], version: u64) -> Option<u64> {
    let after = spans.partition_point(|span| versions_of(span)[0] <= version);
    let [first, last] = versions_of(spans[..after].last()?);
    (version <= last).then_some(first)
}

/// `known`, which is sorted, with one more span.
fn with_span(known: &[Span], first: u64, last: u64) -> Vec<Span> {
    let mut spans: Vec<_> = known.iter().map(versions_of).collect();
    match spans.binary_search_by_key(&first, |span| span[0]) {
        Ok(at) => spans[at][1] = spans[at][1].max(last),
        Err(at) => spans.insert(at, [first, last]),
    }
    if spans.len() > MOST_SPANS {
        // The oldest goes, unless it is the one that is wanted now.
        spans.remove(usize::from(spans[0][0] == first));
    }
    spans.into_iter().map(|span| span.map(u64::to_ne_bytes)).collect()
}
