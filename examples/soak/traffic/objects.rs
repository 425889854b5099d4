//! A cache of objects: writes, atomic updates, expiry, loaders, handles, and destructors that panic.

use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::sync::Mutex;
use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};
use std::time::Duration;

use blockwash::{Error, ObjectCache, ObjectEntry, ObjectHandle, Refused, Restart, Tenant};
use futures::executor::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Traffic, pick, unless_failed};
use crate::engine::unless_refused;
use crate::faults::{from_storage, panic_once_in};
use crate::versions::{Name, Record, check, lock};

const KEYS: u64 = 5000;
const GROUPS: u64 = 16;
const KEPT_HANDLES: usize = 4;
/// What an allocator adds to each allocation, on average.
const ALLOCATION_OVERHEAD: usize = 16;

static ALIVE: AtomicIsize = AtomicIsize::new(0);

/// The objects that have been made and not dropped.
pub fn living_objects() -> isize {
    ALIVE.load(Relaxed)
}

#[derive(Clone, Copy)]
struct Key(u64);

impl Hash for Key {
    /// The hottest keys have the same hash.
    fn hash<H: Hasher>(&self, state: &mut H) {
        panic_once_in(20_000);
        self.0.max(2).hash(state);
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        panic_once_in(20_000);
        self.0 == other.0
    }
}

impl Eq for Key {}

/// It owns as much of the heap as it is said to weigh, so that it counts towards resident memory.
struct Thing(Box<[u8]>);

impl Thing {
    fn new(name: Name, version: u64) -> Self {
        ALIVE.fetch_add(1, Relaxed);
        Self(name.value(version).as_slice().into())
    }
}

impl Drop for Thing {
    fn drop(&mut self) {
        ALIVE.fetch_sub(1, Relaxed);
        panic_once_in(2000);
    }
}

pub struct Objects {
    cache: ObjectCache<Key, Thing>,
    name: Name,
    records: Vec<Record>,
    /// Held while their objects would be washed, and dropped by whichever thread comes next.
    handles: Mutex<VecDeque<(Key, ObjectHandle<Thing>)>>,
}

impl Objects {
    /// Every other one has a listener and a time to idle.
    pub fn new(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        let mut builder = tenant.object_cache_builder("objects", |_, thing: &Thing| {
            panic_once_in(2000);
            thing.0.len() + ALLOCATION_OVERHEAD
        });
        if name.0.is_multiple_of(2) {
            builder = builder.time_to_idle(Duration::from_secs(2));
            builder = builder.on_evict(move |key: &Key, thing, _| {
                name.child(key.0).version_of(&thing.0);
                panic_once_in(500);
            });
        }
        let encode = |key: &Key, thing: &Thing, out: &mut Vec<u8>| {
            out.extend(key.0.to_le_bytes().iter().chain(&thing.0));
            panic_once_in(2000);
        };
        let decode = |bytes: &[u8]| {
            panic_once_in(2000);
            let (key, value) = bytes.split_first_chunk()?;
            ALIVE.fetch_add(1, Relaxed);
            Some((Key(u64::from_le_bytes(*key)), Thing(value.into())))
        };
        Ok(Self {
            cache: builder.on_disk(Restart::cold(), encode, decode).create()?,
            name,
            records: Record::many(KEYS),
            handles: Mutex::default(),
        })
    }

    fn entry<'k>(
        &self,
        key: &'k Key,
        random: &mut SmallRng,
    ) -> ObjectEntry<'_, 'k, Key, Key, Thing> {
        let mut entry = self.cache.entry(key);
        if random.random_ratio(1, 8) {
            entry = entry.time_to_live(Duration::from_millis(100 * random.random_range(0..8)));
        }
        if key.0.is_multiple_of(2) { entry.group(key.0 % GROUPS) } else { entry }
    }

    fn write(&self, key: Key, version: u64, random: &mut SmallRng) {
        let (name, entry) = (self.name.child(key.0), self.entry(&key, random));
        let (new, version_of) = (|| Thing::new(name, version), |it: &Thing| name.version_of(&it.0));
        match random.random_range(0..20_000) {
            0 => self.cache.clear(),
            1..50 if key.0.is_multiple_of(2) => self.cache.drop_group(key.0 % GROUPS),
            50..1000 => _ = self.cache.remove(&key),
            1000..2000 => _ = self.cache.take(&key).inspect(|old| _ = version_of(old)),
            2000..4000 => {
                let held = entry.insert_and_get(new()).unwrap_or_else(Refused::into_handle);
                check(version_of(&held) == version, "version of an inserted object");
            }
            4000..6000 => _ = unless_refused(entry.compute(|_| Some(new()))),
            // An update that finds no value leaves a load of the old version alone.
            6000..8000 => {
                if unless_refused(entry.replace_if(new(), |old| version_of(old) <= version))
                    != Some(true)
                {
                    self.cache.remove(&key);
                }
            }
            _ => _ = unless_refused(entry.insert(new())),
        }
    }

    fn read(&self, key: Key, random: &mut SmallRng) {
        let (name, record) = (self.name.child(key.0), &self.records[key.0 as usize]);
        let (read, entry) = (record.begin_read(), self.entry(&key, random));
        let load = || from_storage(|| Thing::new(name, record.stored()));
        let found = match random.random_range(0..16) {
            0..4 => entry.get(),
            4 => unless_failed(entry.get_or_load_optional(|| from_storage(|| None))).flatten(),
            5..8 => unless_failed(entry.get_or_load_optional(|| load().map(Some))).flatten(),
            8..12 => unless_failed(entry.get_or_load(load)),
            _ => unless_failed(block_on(entry.get_or_load_async(async { load() }))),
        };
        let Some(found) = found else { return };
        let version = name.version_of(&found.0);
        read.found(version);
        match random.random_range(0..1000) {
            0 => self.keep(key, found.to_handle()),
            1..10 => _ = self.cache.remove_if(&key, |it| name.version_of(&it.0) == version),
            _ => {}
        }
    }

    fn keep(&self, key: Key, handle: ObjectHandle<Thing>) {
        let mut handles = lock(&self.handles);
        handles.push_front((key, handle));
        for (key, handle) in &*handles {
            self.name.child(key.0).version_of(&handle.0);
        }
        handles.truncate(KEPT_HANDLES);
    }

    /// Holds more objects at once than a thread has hazard slots.
    fn read_many(&self, random: &mut SmallRng) {
        let keys = [(); 24].map(|()| pick(random, KEYS));
        let reads = keys.map(|key| self.records[key as usize].begin_read());
        let found = keys.map(|key| self.cache.get(&Key(key)));
        for ((key, read), found) in keys.into_iter().zip(reads).zip(found) {
            found.inspect(|found| read.found(self.name.child(key).version_of(&found.0)));
        }
    }

    fn iterate(&self) {
        let reads: Vec<_> = self.records.iter().map(Record::begin_read).collect();
        for (key, found) in self.cache.iter() {
            reads[key.0 as usize].found(self.name.child(key.0).version_of(&found.0));
        }
    }
}

impl Traffic for Objects {
    fn step(&self, random: &mut SmallRng) {
        let key = Key(pick(random, KEYS));
        match random.random_range(0..100_000) {
            0 => self.iterate(),
            1..2000 => self.read_many(random),
            2000..30_000 => self.records[key.0 as usize].write(|it| self.write(key, it, random)),
            _ => self.read(key, random),
        }
    }
}
