//! The pool's own caches: writes, groups, reservations, loaders, listeners and handles.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use blockwash::{Cache, CacheBuilder, Data, Error, Handle, Hint, Restart, Tenant};
use futures::executor::block_on;
use rand::RngExt;
use rand::rngs::SmallRng;

use super::leaks::leak;
use super::{Traffic, pick, unless_failed};
use crate::delays;
use crate::engine::unless_refused;
use crate::faults::{from_storage, panic_once_in};
use crate::host::MIB;
use crate::versions::{Name, Record, lock};

const KEYS: u64 = 20_000;
const FEW_KEYS: u64 = 600;
const GROUPS: u64 = 64;
const KEPT_HANDLES: usize = 4;

/// Every key type here has the bytes of a `u64`.
pub struct Entries<K: ?Sized> {
    cache: Cache<K>,
    name: Name,
    records: Vec<Record>,
    /// Held while their blocks would be washed and used again.
    handles: Mutex<VecDeque<(u64, Handle)>>,
}

impl Entries<[u8]> {
    pub fn plain(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        Ok(Self::new(
            tenant.cache_builder("plain").on_disk(Restart::after_close("v1")).create()?,
            name,
            KEYS,
        ))
    }
}

impl Entries<u64> {
    /// For one of many small tenants. Every tenth has a listener.
    pub fn few(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        if name.0.is_multiple_of(10) {
            return Self::with_listener(tenant.cache_builder("few"), name, FEW_KEYS);
        }
        Ok(Self::new(
            tenant.cache_builder("few").on_disk(Restart::cold()).create()?,
            name,
            FEW_KEYS,
        ))
    }

    pub fn typed(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        Self::with_listener(tenant.cache_builder("typed").priority(4).floor(MIB), name, KEYS)
    }

    pub fn expiring(tenant: &Tenant, name: Name) -> Result<Self, Error> {
        let builder = tenant.cache_builder("expiring").time_to_live(Duration::from_millis(300));
        Self::with_listener(builder, name, KEYS)
    }

    fn with_listener(builder: CacheBuilder<'_, u64>, name: Name, keys: u64) -> Result<Self, Error> {
        let listener = move |key: &u64, value: &[u8], _| {
            name.child(*key).version_of(value);
            panic_once_in(500);
        };
        Ok(Self::new(
            builder.on_evict(listener).on_disk(Restart::immutable("never restarted")).create()?,
            name,
            keys,
        ))
    }
}

fn as_key<K: Data + ?Sized>(key: &u64) -> &K {
    K::from_bytes(key.as_bytes()).expect("a key of eight bytes")
}

impl<K: Data + ?Sized> Entries<K> {
    fn new(cache: Cache<K>, name: Name, keys: u64) -> Self {
        Self { cache, name, records: Record::many(keys), handles: Mutex::default() }
    }

    fn entry<'k>(&self, key: &'k u64, random: &mut SmallRng) -> blockwash::Entry<'_, 'k> {
        let hint = match random.random_range(0..16) {
            0 => Hint::Scan,
            1 => Hint::Prewarm,
            _ => Hint::Normal,
        };
        // Half of the keys are in no group.
        let entry = self.cache.entry(as_key(key)).hint(hint);
        if key.is_multiple_of(2) { entry.group(key % GROUPS) } else { entry }
    }

    fn write(&self, key: u64, version: u64, random: &mut SmallRng) {
        let (name, entry) = (self.name.child(key), self.entry(&key, random));
        let value = name.value(version);
        match random.random_range(0..20_000) {
            0 => self.cache.clear(),
            1..100 if key.is_multiple_of(2) => self.cache.drop_group(key % GROUPS),
            100..2000 => _ = self.cache.remove(as_key(&key)),
            2000..4000 => {
                let stored = unless_refused(entry.insert_and_get(&value));
                assert!(stored.is_none_or(|stored| name.version_of(&stored) == version));
            }
            4000..8000 => {
                let Some(mut room) = unless_refused(entry.reserve(value.len())) else { return };
                room.copy_from_slice(&value);
                panic_once_in(200);
                assert_eq!(name.version_of(&room.publish().expect("any bytes will do")), version);
            }
            _ => _ = unless_refused(delays::INSERT.time(|| entry.insert(&value))),
        }
    }

    fn read(&self, key: u64, random: &mut SmallRng) {
        let (name, record) = (self.name.child(key), &self.records[key as usize]);
        let (read, entry) = (record.begin_read(), self.entry(&key, random));
        let load = || from_storage(|| name.value(record.stored()));
        let found = match random.random_range(0..7) {
            0..2 => entry.get(),
            2 => entry.fetch(),
            3..5 => unless_failed(entry.get_or_load(load)),
            _ => unless_failed(block_on(entry.get_or_load_async(async { load() }))),
        };
        let Some(found) = found else { return };
        read.found(name.version_of(&found));
        match random.random_range(0..100_000) {
            0 => leak(found),
            1 => leak(found.to_handle()),
            2..100 => self.keep(key, found.to_handle()),
            _ => {}
        }
    }

    fn keep(&self, key: u64, handle: Handle) {
        let mut handles = lock(&self.handles);
        handles.push_front((key, handle));
        for (key, handle) in &*handles {
            self.name.child(*key).version_of(handle);
        }
        handles.truncate(KEPT_HANDLES);
    }

    /// Holds more values at once than a thread has hazard slots.
    fn read_many(&self, random: &mut SmallRng) {
        let keys = [(); 24].map(|()| pick(random, self.records.len() as u64));
        let reads = keys.map(|key| self.records[key as usize].begin_read());
        let found: Vec<_> = self.cache.get_many(keys.iter().map(as_key)).collect();
        for ((key, read), found) in keys.into_iter().zip(reads).zip(found) {
            found.inspect(|found| read.found(self.name.child(key).version_of(found)));
        }
    }

    fn iterate(&self) {
        let reads: Vec<_> = self.records.iter().map(Record::begin_read).collect();
        for (key, found) in self.cache.iter() {
            let key: u64 = bytemuck::pod_read_unaligned(K::as_bytes(&key));
            reads[key as usize].found(self.name.child(key).version_of(&found));
        }
    }
}

impl<K: Data + ?Sized> Traffic for Entries<K> {
    fn step(&self, random: &mut SmallRng) {
        let key = pick(random, self.records.len() as u64);
        match random.random_range(0..100_000) {
            0 => self.iterate(),
            1..2000 => self.read_many(random),
            2000..30_000 => self.records[key as usize].write(|it| self.write(key, it, random)),
            _ => self.read(key, random),
        }
    }
}
