//! Every operation on one key of an object cache, with its options.

use std::borrow::Borrow;
use std::fmt;
use std::hash::Hash;
use std::time::Duration;

use super::copies;
use super::{ObjectCache, ObjectHandle, ObjectRef, Refused};
use crate::arena::Part;
use crate::policy::Hint;
use crate::pool::entry::{options, remaining_life};
use crate::pool::flight::{Flight, Outcome};
use crate::pool::leader::{Arrival, Leader, Loadable, Stage, Turn, arrive_async, run};
use crate::pool::loaders::loaders;
use crate::pool::promotion::promotions;
use crate::pool::raw::{
    Condition, Found, NewObject, Options, RawCache, Task, is_known_to_have_expired,
};
use crate::pool::reload::{Judged, Reloadable, reloads};
use crate::{Error, LoadError};

/// One key of an object cache, from [`ObjectCache::entry`]. Set options, then do one thing.
///
/// ```
/// use std::time::Duration;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let plans = tenant.object_cache::<String, Vec<u64>>("plans", |sql, plan| sql.len() + 8 * plan.len())?;
/// let (table, life) = (12, Duration::from_secs(60));
/// let plan = plans.entry("select 1").group(table).time_to_live(life).get_or_insert_with(|| vec![1]);
/// plans.drop_group(table);
/// assert!(plan.len() == 1 && !plans.contains("select 1"));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct ObjectEntry<'a, 'k, K, Q: ?Sized, V> {
    cache: &'a ObjectCache<K, V>,
    key: &'k Q,
    options: Options,
    patience: Option<Duration>,
}

impl<'a, 'k, K, Q, V> ObjectEntry<'a, 'k, K, Q, V>
where
    K: Borrow<Q> + Hash + Eq + Send + Sync + 'static,
    Q: Hash + Eq + ?Sized,
    V: Send + Sync + 'static,
{
    #[inline(always)]
    pub(super) fn new(cache: &'a ObjectCache<K, V>, key: &'k Q) -> Self {
        Self { cache, key, options: Options::default(), patience: None }
    }

    options!(and loads);

    /// See [`ObjectCache::get`].
    #[inline]
    pub fn get(&self) -> Option<ObjectRef<'a, V>> {
        self.cache.get_with(self.key, self.options.hint)
    }

    /// Like [`get`](Self::get), but a value that `accept` refuses is a miss, and gains no heat.
    pub fn get_if(&self, accept: impl FnOnce(&V) -> bool) -> Option<ObjectRef<'a, V>> {
        let found = self.cache.find(self.key).filter(|(_, value)| accept(value));
        let (entry, value) = found.filter(|(entry, _)| !is_known_to_have_expired(entry)).unzip();
        self.raw().reads().count_lookup(entry.as_ref(), self.options.hint);
        value.map(ObjectRef::new)
    }

    /// See [`ObjectCache::peek`].
    pub fn peek(&self) -> Option<ObjectRef<'a, V>> {
        self.cache.peek(self.key)
    }

    /// See [`Entry::remaining_life`](crate::Entry::remaining_life).
    pub fn remaining_life(&self) -> Option<Duration> {
        remaining_life(self.raw(), &self.cache.find(self.key)?.0)
    }

    /// See [`Entry::remove_if`](crate::Entry::remove_if).
    pub fn remove_if(self, mut accept: impl FnMut(&V) -> bool) -> bool {
        let Self { cache, key, options, .. } = self;
        while let Some(old) = cache.current(key, options).filter(|it| accept(&it.1)).map(|it| it.0)
        {
            if matches!(cache.erase(key, (options, Condition::on(&old)), |_| ()), Ok(Some(_))) {
                return true;
            }
        }
        false
    }

    fn raw(&self) -> &'a RawCache {
        &self.cache.core.raw
    }
}

/// These copy the key. One that cannot be copied is inserted through [`ObjectCache::owned_entry`].
impl<'a, K, Q, V> ObjectEntry<'a, '_, K, Q, V>
where
    K: Borrow<Q> + Hash + Eq + Send + Sync + 'static,
    Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    V: Send + Sync + 'static,
{
    /// See [`ObjectCache::insert`].
    #[inline]
    pub fn insert(self, value: V) -> Result<(), Error> {
        self.store(&mut self.wrap(value), Condition::Always).map(drop)
    }

    /// See [`Entry::insert_async`](crate::Entry::insert_async).
    pub fn insert_async(
        self,
        value: V,
    ) -> impl Future<Output = Result<(), Error>> + use<'a, K, Q, V> {
        self.cache.store_async(self.wrap(value), self.options)
    }

    /// See [`Entry::insert_if_absent`](crate::Entry::insert_if_absent).
    pub fn insert_if_absent(self, value: V) -> Result<bool, Error> {
        Ok(self.current().is_none() && self.store(&mut self.wrap(value), Condition::Absent)?)
    }

    /// See [`ObjectCache::insert_and_get`].
    pub fn insert_and_get(self, value: V) -> Result<ObjectHandle<V>, Refused<V>> {
        self.cache.store_and_hold(self.wrap(value), self.options)
    }

    /// See [`Entry::compute`](crate::Entry::compute).
    pub fn compute(
        self,
        mut update: impl FnMut(Option<&V>) -> Option<V>,
    ) -> Result<Option<ObjectRef<'a, V>>, Error> {
        let (mut entry, mut old) = self.current().unzip();
        self.raw().reads().count_lookup(entry.as_ref(), self.options.hint);
        loop {
            let unchanged = entry.as_ref().map_or(Condition::Absent, Condition::on);
            // The old value is not borrowed during the write, which may then drop it.
            if let Some(new) = update({ old }.as_deref()) {
                let mut new = self.wrap(new);
                let value = Self::hold(&new);
                if self.store(&mut new, unchanged)? {
                    return Ok(Some(value));
                }
            } else if self.cache.erase(self.key, (self.options, unchanged), |_| ())?.is_some() {
                return Ok(None);
            }
            (entry, old) = self.current().unzip();
        }
    }

    /// See [`Entry::replace_if`](crate::Entry::replace_if).
    pub fn replace_if(self, value: V, mut accept: impl FnMut(&V) -> bool) -> Result<bool, Error> {
        let mut new = self.wrap(value);
        while let Some(old) = self.current().filter(|it| accept(&it.1)).map(|it| it.0) {
            if self.store(&mut new, Condition::on(&old))? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    loaders!(ObjectCache, ObjectRef<'a, V>, [] V);
    reloads!(ObjectRef<'a, V>, [] V);
    promotions!(ObjectCache, ObjectRef<'a, V>, (Found<'a>, Part<V>));

    /// Like [`fetch`](Self::fetch), with `decode` in place of the cache's
    /// [decoder](crate::ObjectCacheBuilder::on_disk). That suits objects that only their reader can make.
    #[cfg(feature = "disk")]
    #[inline]
    pub fn fetch_with(
        &self,
        decode: impl FnOnce(&[u8]) -> Option<(K, V)>,
    ) -> Option<ObjectRef<'a, V>> {
        self.get().or_else(|| {
            let mut leader = match self.lead_promotion()? {
                Arrival::Value(value) => return Some(value),
                Arrival::Leader(leader) => leader.prepare(),
            };
            let copy = leader.read_copy(&self.lower_key());
            let (_, value) = copies::accept_with(decode, self.key, &mut leader, copy)?;
            self.finish(leader, value)
        })
    }

    fn lower_key(&self) -> [u8; 8] {
        self.cache.hash(self.key).to_le_bytes()
    }

    fn find(&self) -> Option<(Found<'a>, Part<V>)> {
        self.cache.find(self.key)
    }

    fn remove(&self) {
        let _ = self.cache.erase(self.key, (self.options, Condition::Always), |_| ());
    }

    fn forget(&self) -> bool {
        copies::forget(self.cache, self.key, self.options)
    }

    #[inline(never)]
    fn recall(&self, mut leader: Leader<'a>) -> Result<ObjectRef<'a, V>, Leader<'a>> {
        let copy = leader.read_copy(&self.lower_key());
        match copies::accept(self.cache, self.key, &mut leader, copy) {
            Some((_, value)) => Ok(self.finish(leader, value).expect("any object will do")),
            None => Err(leader),
        }
    }

    async fn recall_async(&self, mut leader: Leader<'a>) -> Result<ObjectRef<'a, V>, Leader<'a>> {
        let copy = leader.read_copy_async(&self.lower_key()).await;
        match copies::accept(self.cache, self.key, &mut leader, copy) {
            Some((_, value)) => {
                Ok(self.finish_async(leader, value).await.expect("any object will do"))
            }
            None => Err(leader),
        }
    }

    #[inline(always)]
    fn wrap(&self, value: V) -> NewObject {
        self.cache.wrap(self.owned_key(), value)
    }

    #[inline(always)]
    fn owned_key(&self) -> K {
        self.key.to_owned().into()
    }

    fn hold(new: &NewObject) -> ObjectRef<'a, V> {
        ObjectRef::new(ObjectCache::<K, V>::hold(new).0)
    }

    #[inline(always)]
    fn store(&self, new: &mut NewObject, condition: Condition<'_>) -> Result<bool, Error> {
        self.cache.store(new, self.options, condition)
    }

    fn finish(&self, leader: Leader<'a>, loaded: V) -> Option<ObjectRef<'a, V>> {
        let mut new = self.wrap(loaded);
        let value = Self::hold(&new);
        // A full cache fails no read.
        let _ = self.store_loaded(&leader, &mut new, None);
        self.land(leader, new, value)
    }

    async fn finish_async(&self, mut leader: Leader<'a>, loaded: V) -> Option<ObjectRef<'a, V>> {
        let mut new = self.wrap(loaded);
        let value = Self::hold(&new);
        let _ = leader.store_async(|leader, task| self.store_loaded(leader, &mut new, task)).await;
        self.land(leader, new, value)
    }

    fn store_loaded(
        &self,
        leader: &Leader<'a>,
        new: &mut NewObject,
        task: Task<'_, '_>,
    ) -> Result<bool, Error> {
        let Some(flight) = leader.caching_flight() else { return Ok(false) };
        self.cache.store_for(new, leader.options(), Condition::Undisturbed(flight), task)
    }

    fn land(
        &self,
        leader: Leader<'a>,
        new: NewObject,
        value: ObjectRef<'a, V>,
    ) -> Option<ObjectRef<'a, V>> {
        new.count_if_uncached(self.raw());
        leader.land(|| value.0.share());
        Some(value)
    }
}

impl<'a, K, Q, V> Loadable<'a, ObjectRef<'a, V>> for ObjectEntry<'a, '_, K, Q, V>
where
    K: Borrow<Q> + Hash + Eq + Send + Sync + 'static,
    Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    V: Send + Sync + 'static,
{
    #[inline(always)]
    fn lookup(&self) -> Option<ObjectRef<'a, V>> {
        self.get()
    }

    fn after_miss(&self, failures: u32) -> Turn<'a, ObjectRef<'a, V>> {
        self.after_miss_if(failures, |_| true)
    }

    fn shared(&self, outcome: Outcome) -> Option<ObjectRef<'a, V>> {
        outcome?.downcast_ref::<Part<V>>().map(|value| ObjectRef::new(value.share()))
    }
}

impl<'a, K, Q, V> Reloadable<'a, ObjectRef<'a, V>> for ObjectEntry<'a, '_, K, Q, V>
where
    K: Borrow<Q> + Hash + Eq + Send + Sync + 'static,
    Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    V: Send + Sync + 'static,
{
    #[inline]
    fn lookup_if(&self, accept: impl FnOnce(&V) -> bool) -> Option<ObjectRef<'a, V>> {
        self.get_if(accept)
    }

    fn after_miss_if(
        &self,
        failures: u32,
        accept: impl FnOnce(&V) -> bool,
    ) -> Turn<'a, ObjectRef<'a, V>> {
        let hash = self.cache.hash(self.key);
        let is_same = |flight: &Flight| {
            let theirs = flight.full_key.as_ref().and_then(|key| key.downcast_ref::<K>());
            theirs.is_some_and(|theirs| theirs.borrow() == self.key)
        };
        let look_again = |flight: &Flight| {
            let value_of = ObjectCache::<K, V>::value_of(self.key);
            let found =
                self.raw().objects().find_object_in_order((&flight.generation, hash), value_of);
            found.map(ObjectRef::new).filter(|value| flight.run(|| accept(value)))
        };
        let key = (self.raw(), &hash.to_le_bytes()[..], self.options);
        Turn::after_miss(key, failures, (Some(Box::new(self.owned_key())), is_same), look_again)
    }
}

impl<K, Q: ?Sized, V> fmt::Debug for ObjectEntry<'_, '_, K, Q, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("ObjectEntry"))
            .field("group", &self.options.group)
            .field("hint", &self.options.hint)
            .finish_non_exhaustive()
    }
}
