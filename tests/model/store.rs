//! One way to call a cache of bytes or a cache of objects.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use blockwash::{
    Cache, CacheStats, Error, Handle, LoadError, ObjectCache, ObjectHandle, ObjectRef, Ref, Tenant,
};

use super::operation::{Operation, key_bytes, key_of};
use super::shadow::Version;

/// The key of an object.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub u16);

impl Key {
    /// Below the keys of floods, four at a time have the same.
    fn hashed(self) -> u16 {
        if self.0 < 64 { self.0 / 4 } else { self.0 }
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.hashed().hash(state);
    }
}

/// The lengths of a cache's objects that have not been dropped, by their serial numbers.
type Census = Arc<Mutex<BTreeMap<u64, usize>>>;

pub struct Thing {
    pub bytes: Vec<u8>,
    serial: u64,
    census: Census,
}

impl Thing {
    fn new(version: Version, census: &Census) -> Self {
        census.lock().unwrap().insert(version.serial, version.len);
        Self { bytes: version.bytes(), serial: version.serial, census: Arc::clone(census) }
    }
}

impl Drop for Thing {
    /// The pool catches a panic here, but that poisons the census.
    fn drop(&mut self) {
        let mut census = self.census.lock().unwrap();
        assert!(census.remove(&self.serial).is_some(), "an object was dropped twice");
    }
}

pub enum Value<'a> {
    Bytes(Ref<'a>),
    Object(ObjectRef<'a, Thing>),
    OwnedBytes(Handle),
    OwnedObject(ObjectHandle<Thing>),
}

impl Value<'_> {
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Bytes(value) => Value::OwnedBytes(value.into()),
            Self::Object(value) => Value::OwnedObject(value.into()),
            Self::OwnedBytes(value) => Value::OwnedBytes(value),
            Self::OwnedObject(value) => Value::OwnedObject(value),
        }
    }
}

impl Deref for Value<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Bytes(value) => value,
            Self::Object(thing) => &thing.bytes,
            Self::OwnedBytes(value) => value,
            Self::OwnedObject(thing) => &thing.bytes,
        }
    }
}

#[derive(Clone)]
pub enum Store {
    Bytes(Cache),
    Objects(ObjectCache<Key, Thing>, Census),
}

/// For a method that both kinds of cache have.
macro_rules! either {
    ($store:expr, $($call:tt)*) => {
        match $store {
            Store::Bytes(cache) => cache.$($call)*,
            Store::Objects(cache, _) => cache.$($call)*,
        }
    };
}

macro_rules! with_options {
    ($entry:expr, $operation:expr) => {{
        // All loads are on this thread, so no wait would end.
        let entry = $entry.hint($operation.hint).wait_at_most(Duration::ZERO);
        let entry = $operation.group.into_iter().fold(entry, |entry, group| entry.group(group));
        $operation.life.into_iter().fold(entry, |entry, life| entry.time_to_live(life))
    }};
}

/// Binds `entry` to the operation's, and evaluates the expression for that kind of cache.
macro_rules! on_entry {
    ($store:expr, $operation:expr, |$entry:ident| $bytes:expr, |$census:pat_param| $objects:expr) => {
        match $store {
            Store::Bytes(cache) => {
                let key = key_bytes($operation.key);
                let $entry = with_options!(cache.entry(&key), $operation);
                $bytes
            }
            Store::Objects(cache, $census) => {
                let key = Key($operation.key);
                let $entry = with_options!(cache.entry(&key), $operation);
                $objects
            }
        }
    };
}

pub fn entry<'a, 'k>(cache: &'a Cache, key: &'k [u8], with: Operation) -> blockwash::Entry<'a, 'k> {
    with_options!(cache.entry(key), with)
}

impl Store {
    pub fn tenant(&self) -> &Tenant {
        either!(self, tenant())
    }

    pub fn stats(&self) -> CacheStats {
        either!(self, stats())
    }

    pub fn clear(&self) {
        either!(self, clear());
    }

    pub fn drop_group(&self, group: u64) {
        either!(self, drop_group(group));
    }

    pub fn set_priority(&self, priority: u32) -> Result<(), Error> {
        either!(self, set_priority(priority))
    }

    /// `None` for a cache of bytes.
    pub fn living_objects(&self) -> Option<BTreeMap<u64, usize>> {
        let Self::Objects(_, census) = self else { return None };
        Some(census.lock().unwrap().clone())
    }

    /// Whether the two keys have one load between them, which a write to either overtakes.
    pub fn share_loads(&self, first: u16, second: u16) -> bool {
        match self {
            Self::Bytes(_) => first == second,
            Self::Objects(..) => Key(first).hashed() == Key(second).hashed(),
        }
    }

    pub fn contains(&self, key: u16) -> bool {
        match self {
            Self::Bytes(cache) => cache.contains(&key_bytes(key)),
            Self::Objects(cache, _) => cache.contains(&Key(key)),
        }
    }

    pub fn get(&self, operation: Operation) -> Option<Value<'_>> {
        on_entry!(self, operation, |entry| entry.get().map(Value::Bytes), |_| {
            entry.get().map(Value::Object)
        })
    }

    pub fn get_many<'a>(
        &'a self,
        keys: &'a [u16],
    ) -> Box<dyn Iterator<Item = Option<Value<'a>>> + 'a> {
        let keys = keys.iter().copied();
        match self {
            Self::Bytes(cache) => {
                Box::new(cache.get_many(keys.map(key_bytes)).map(|it| it.map(Value::Bytes)))
            }
            Self::Objects(cache, _) => {
                Box::new(keys.map(|key| cache.get(&Key(key)).map(Value::Object)))
            }
        }
    }

    pub fn for_each(&self, mut visit: impl FnMut(u16, &[u8])) {
        match self {
            Self::Bytes(cache) => cache.iter().for_each(|(key, value)| visit(key_of(&key), &value)),
            Self::Objects(cache, _) => cache.iter().for_each(|(key, it)| visit(key.0, &it.bytes)),
        }
    }

    pub fn insert(&self, operation: Operation, new: Version) -> Result<(), Error> {
        on_entry!(self, operation, |entry| entry.insert(&new.bytes()), |census| {
            entry.insert(Thing::new(new, census))
        })
    }

    pub fn insert_and_get(&self, operation: Operation, new: Version) -> Result<Value<'_>, Error> {
        on_entry!(
            self,
            operation,
            |entry| entry.insert_and_get(&new.bytes()).map(Value::Bytes),
            |census| Ok(Value::OwnedObject(entry.insert_and_get(Thing::new(new, census))?))
        )
    }

    pub fn insert_if_absent(&self, operation: Operation, new: Version) -> Result<bool, Error> {
        on_entry!(self, operation, |entry| entry.insert_if_absent(&new.bytes()), |census| {
            entry.insert_if_absent(Thing::new(new, census))
        })
    }

    pub fn take(&self, key: u16) -> Option<Value<'_>> {
        match self {
            Self::Bytes(cache) => cache.take(&key_bytes(key)).map(Value::Bytes),
            Self::Objects(cache, _) => cache.take(&Key(key)).map(Value::OwnedObject),
        }
    }

    pub fn remove(&self, key: u16) -> bool {
        match self {
            Self::Bytes(cache) => cache.remove(&key_bytes(key)),
            Self::Objects(cache, _) => cache.remove(&Key(key)),
        }
    }

    pub fn compute(
        &self,
        operation: Operation,
        mut update: impl FnMut(Option<&[u8]>) -> Option<Version>,
    ) -> Result<Option<Value<'_>>, Error> {
        on_entry!(
            self,
            operation,
            |entry| Ok(entry.compute(|old| Some(update(old)?.bytes()))?.map(Value::Bytes)),
            |census| {
                let update = |old: Option<&Thing>| {
                    Some(Thing::new(update(old.map(|old| &old.bytes[..]))?, census))
                };
                Ok(entry.compute(update)?.map(Value::Object))
            }
        )
    }

    pub fn replace_if(
        &self,
        operation: Operation,
        new: Version,
        mut accept: impl FnMut(&[u8]) -> bool,
    ) -> Result<bool, Error> {
        on_entry!(self, operation, |entry| entry.replace_if(&new.bytes(), accept), |census| {
            entry.replace_if(Thing::new(new, census), |old| accept(&old.bytes))
        })
    }

    pub fn remove_if(&self, operation: Operation, mut accept: impl FnMut(&[u8]) -> bool) -> bool {
        on_entry!(self, operation, |entry| entry.remove_if(accept), |_| {
            entry.remove_if(|old| accept(&old.bytes))
        })
    }

    pub fn get_or_load_optional(
        &self,
        operation: Operation,
        loader: impl FnOnce() -> Result<Option<Version>, ()>,
    ) -> Result<Option<Value<'_>>, LoadError<()>> {
        on_entry!(
            self,
            operation,
            |entry| {
                let loader = || Ok(loader()?.map(|new| new.bytes()));
                Ok(entry.get_or_load_optional(loader)?.map(Value::Bytes))
            },
            |census| {
                let loader = || Ok(loader()?.map(|new| Thing::new(new, census)));
                Ok(entry.get_or_load_optional(loader)?.map(Value::Object))
            }
        )
    }
}
