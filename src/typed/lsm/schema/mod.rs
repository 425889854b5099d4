//! Schemas by object and version.
//!
//! Which versions happen to be cached says nothing about those in between. So "at or before" is
//! answered only from the object's [timeline], which is one more entry. Losing a schema or a
//! timeline to the washer costs a miss.

mod store;
mod timeline;
mod versions;

use std::fmt;
use std::ops::{Deref, RangeInclusive};
use std::sync::Arc;

use self::store::Store;
use self::versions::Run;
use super::key::Key;
use super::turn::{in_turn, in_turn_async};
use super::value::Value;
use super::wait::{Patience, limit};
use crate::{CacheBuilder, Error, LoadError};

// A timeline's key is the object alone.
fn schema_key(object: u64, version: u64) -> [u64; 2] {
    [object, version]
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
/// to. Beyond that range it holds only through [announced](Self::announce) versions. A range that
/// ends at `u64::MAX` would be a promise about the future, and counts only for its start.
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
#[derive(Clone)]
pub struct SchemaCache(Arc<Store>);

cache_basics!(SchemaCache, 1001, 0.cache);

impl SchemaCache {
    pub(super) fn create(cache: CacheBuilder<'_, Key, [u8]>) -> Result<Self, Error> {
        Ok(Self(Arc::new(Store::new(cache.create()?)?)))
    }

    /// Exactly this version of the object's schema, if it is cached.
    #[inline]
    pub fn get(&self, object: u64, version: u64) -> Option<Schema<'_>> {
        let bytes = self.0.cache.get(Key::of(&schema_key(object, version)))?;
        Some(Schema { version, bytes: Value::Cached(bytes) })
    }

    /// The object's newest schema at or before `version`, if the cache has it and knows that it is.
    #[inline]
    pub fn get_at(&self, object: u64, version: u64) -> Option<Schema<'_>> {
        self.get(object, self.0.newest_at(object, version).unwrap_or(version))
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
        self.get_or_load_within(None, object, version, loader)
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
        let key = schema_key(object, version);
        let bytes = self.0.cache.get_or_load_async(Key::of(&key), loader).await?;
        Ok(Schema { version, bytes: Value::Cached(bytes) })
    }

    /// The newest schema at or before `version`, from the cache or else from `loader`, which
    /// returns it with its range. Callers that miss on one object take turns, and each loads only
    /// if no earlier one has brought its answer. None waits for more than a few turns.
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
        self.get_or_load_at_within(None, object, version, loader)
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
        let find = || self.get_at(object, version).map(Some);
        let load = async { Ok(self.keep(object, version, loader.await?)) };
        let schema = in_turn_async((&self.0.cache, Key::of(&turn_key(object))), find, load).await?;
        schema.ok_or(LoadError::InvalidValue)
    }

    /// Caches the schema of version `versions.start()`, which is the newest throughout `versions`.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`](crate::Cache::insert).
    pub fn insert(
        &self,
        object: u64,
        versions: RangeInclusive<u64>,
        schema: &[u8],
    ) -> Result<(), Error> {
        let (first, last) = versions.into_inner();
        let last = if last == u64::MAX { first } else { last.max(first) };
        self.0.add_span(object, Run { first, last })?;
        self.0.cache.entry(Key::of(&schema_key(object, first))).without_waiting().insert(schema)
    }

    /// Says that `versions` created, altered or dropped the objects in `changed`, and no other. The
    /// other cached schemas then hold at those versions too, with no load. The cost depends only on
    /// the number of objects named.
    ///
    /// Where versions are not consecutive, start the range just after the version before. Calls may
    /// come in any order and from any thread. A version that is never announced costs each object
    /// one load. A range that is empty or ends at `u64::MAX` says nothing.
    ///
    /// ```
    /// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
    /// let (orders, users) = (1, 2);
    /// let schemas = blockwash::lsm::SchemaCache::new(&tenant, "schemas")?;
    /// schemas.insert(orders, 10..=19, b"id, total")?;
    /// schemas.insert(users, 12..=19, b"id, name")?;
    ///
    /// schemas.announce(20..=20, [users]);
    /// assert_eq!(schemas.get_at(orders, 20).unwrap().version(), 10);
    /// assert!(schemas.get_at(users, 20).is_none() && schemas.get_at(orders, 21).is_none());
    /// # Ok::<(), blockwash::Error>(())
    /// ```
    pub fn announce(&self, versions: RangeInclusive<u64>, changed: impl IntoIterator<Item = u64>) {
        if !versions.is_empty() && *versions.end() < u64::MAX {
            let (first, last) = versions.into_inner();
            self.0.announce(Run { first, last }, changed.into_iter());
        }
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

    pub(super) fn get_or_load_within<E>(
        &self,
        patience: Patience,
        object: u64,
        version: u64,
        loader: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Schema<'_>, LoadError<E>> {
        let key = schema_key(object, version);
        let bytes = limit(patience, self.0.cache.entry(Key::of(&key))).get_or_load(loader)?;
        Ok(Schema { version, bytes: Value::Cached(bytes) })
    }

    pub(super) fn get_or_load_at_within<E>(
        &self,
        patience: Patience,
        object: u64,
        version: u64,
        loader: impl FnOnce() -> Result<(RangeInclusive<u64>, Vec<u8>), E>,
    ) -> Result<Schema<'_>, LoadError<E>> {
        if let Some(schema) = self.get_at(object, version) {
            return Ok(schema);
        }
        let find = || self.get_at(object, version).map(Some);
        let load = || Ok(self.keep(object, version, loader()?));
        let schema = in_turn((&self.0.cache, Key::of(&turn_key(object))), patience, find, load)?;
        schema.ok_or(LoadError::InvalidValue)
    }
}

wait_at_most!(SchemaCache);

impl fmt::Debug for SchemaCache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("SchemaCache").field(&self.0.cache).finish()
    }
}
