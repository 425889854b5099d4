//! Inserts with options, under a key that is moved into the cache.

use std::fmt;
use std::hash::Hash;
use std::time::Duration;

use super::{ObjectCache, ObjectHandle, Refused};
use crate::Error;
use crate::policy::Hint;
use crate::pool::entry::options;
use crate::pool::raw::{Condition, Options};

/// A key that is about to be inserted, from [`ObjectCache::owned_entry`]. It need not be `Clone`.
///
/// ```
/// #[derive(Hash, PartialEq, Eq)]
/// struct Statement(String);
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let plans = tenant.object_cache::<Statement, Vec<u64>>("plans", |sql, plan| sql.0.len() + 8 * plan.len())?;
/// let (table, statement) = (12, || Statement("select 1".into()));
/// plans.owned_entry(statement()).group(table).insert(vec![1])?;
/// assert!(plans.contains(&statement()));
/// plans.drop_group(table);
/// assert!(!plans.contains(&statement()));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct OwnedObjectEntry<'a, K, V> {
    cache: &'a ObjectCache<K, V>,
    key: K,
    options: Options,
}

impl<'a, K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static>
    OwnedObjectEntry<'a, K, V>
{
    #[inline]
    pub(super) fn new(cache: &'a ObjectCache<K, V>, key: K) -> Self {
        Self { cache, key, options: Options::default() }
    }

    options!();

    /// See [`ObjectCache::insert`].
    #[inline]
    pub fn insert(self, value: V) -> Result<(), Error> {
        self.store(value, Condition::Always).map(drop)
    }

    /// See [`Entry::insert_async`](crate::Entry::insert_async).
    pub async fn insert_async(self, value: V) -> Result<(), Error> {
        self.cache.store_async(self.cache.wrap(self.key, value), self.options).await
    }

    /// See [`Entry::insert_if_absent`](crate::Entry::insert_if_absent).
    pub fn insert_if_absent(self, value: V) -> Result<bool, Error> {
        let is_absent = self.cache.current(&self.key, self.options).is_none();
        Ok(is_absent && self.store(value, Condition::Absent)?)
    }

    /// See [`ObjectCache::insert_and_get`].
    pub fn insert_and_get(self, value: V) -> Result<ObjectHandle<V>, Refused<V>> {
        self.cache.store_and_hold(self.cache.wrap(self.key, value), self.options)
    }

    #[inline(always)]
    fn store(self, value: V, condition: Condition<'_>) -> Result<bool, Error> {
        self.cache.store(&mut self.cache.wrap(self.key, value), self.options, condition)
    }
}

impl<K, V> fmt::Debug for OwnedObjectEntry<'_, K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("OwnedObjectEntry"))
            .field("group", &self.options.group)
            .field("hint", &self.options.hint)
            .finish_non_exhaustive()
    }
}
