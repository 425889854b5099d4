//! Which version of each object is cached.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blockwash::{Cache, Claim, Data, Hint, Restart, Tenant};
use bytemuck::TransparentWrapper;
use object_store::path::Path;
use object_store::{GetResult, ObjectMeta};

use crate::file;
use crate::identity::Identity;
use crate::object::{Generation, Object};
use crate::watch::Watch;

/// A record counts as so many parts, as a block index does: it is small, and they are lost with it.
const WEIGHT: u32 = 10;

#[derive(TransparentWrapper)]
#[repr(transparent)]
struct PathKey([u8]);

impl PathKey {
    fn new(path: &Path) -> &Self {
        Self::wrap_ref(path.as_ref().as_bytes())
    }
}

impl Data for PathKey {
    const ALIGN: usize = 1;

    fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        Some(Self::wrap_ref(bytes))
    }
}

pub struct Catalog {
    records: Cache<PathKey, [u8]>,
    run: u64,
    generations: AtomicU64,
}

/// What became of a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Published {
    Kept,
    /// An invalidation or another read came first.
    Overtaken,
    /// The object cannot be cached, or there is no room.
    Refused,
}

impl Catalog {
    /// A record that was removed just before a crash can be back afterwards. That does no harm, since
    /// none of an earlier run is used unchecked.
    pub fn new(
        tenant: &Tenant,
        name: &str,
        part_priority: u32,
        restart: Option<Restart>,
    ) -> Result<Self, blockwash::Error> {
        let records = tenant.cache_builder(&format!("{name}.objects"));
        let records = records.priority(part_priority.saturating_mul(WEIGHT)).remove_on_drop();
        let records = restart.into_iter().fold(records, |records, it| records.on_disk(it));
        let run = RandomState::new().hash_one(());
        Ok(Self { records: records.create()?, run, generations: AtomicU64::new(0) })
    }

    pub fn get(&self, path: &Path, hint: Hint) -> Option<Object> {
        Object::from_record(path, &self.records.entry(PathKey::new(path)).hint(hint).get()?)
    }

    /// Like `get`, from the disk too.
    pub async fn fetch(&self, path: &Path, hint: Hint) -> Option<Object> {
        let entry = self.records.entry(PathKey::new(path)).hint(hint);
        Object::from_record(path, &entry.fetch_async().await?)
    }

    /// Whether nothing has been heard of the object since a restart.
    pub fn is_inherited(&self, object: &Object) -> bool {
        object.checked_in != self.run
    }

    /// Notes that the wrapped store still has this version, unless its record has gone meanwhile.
    pub fn note_checked(&self, object: &Object) {
        if self.is_inherited(object) && self.is_current(object) {
            let checked = Object { checked_in: self.run, ..object.clone() };
            let is_unchecked =
                |record: &[u8]| Object::from_record(object.path(), record).as_ref() == Some(object);
            if let Some(record) = checked.to_record() {
                _ = self
                    .records
                    .entry(PathKey::new(object.path()))
                    .without_waiting()
                    .replace_if(&record, is_unchecked);
            }
        }
    }

    /// Records an object, unless its path has been invalidated since `watch` began. That has to be
    /// before the request was sent.
    pub fn publish(&self, object: &Object, hint: Hint, watch: &Watch) -> Published {
        let Some(record) = object.to_record() else { return Published::Refused };
        let entry = self.records.entry(PathKey::new(object.path())).hint(hint).without_waiting();
        // An invalidation reports and then removes. So either the watch has seen it, or the
        // removal is still to come, and keeps this load out or takes its record away.
        match entry.claim() {
            Claim::Load(load) if !watch.saw_invalidation() => drop(load.finish(&record)),
            _ => return Published::Overtaken,
        }
        if self.is_current(object) { Published::Kept } else { Published::Refused }
    }

    pub fn new_generation(&self) -> Generation {
        Generation { run: self.run, serial: self.generations.fetch_add(1, Relaxed) }
    }

    /// The object of a response, in a generation of its own.
    pub fn describe(&self, path: &Path, response: &GetResult, identity: Identity) -> Object {
        Object {
            generation: self.new_generation(),
            meta: ObjectMeta { location: path.clone(), ..response.meta.clone() },
            attributes: response.attributes.clone(),
            changed: file::change_time(response),
            identity,
            checked_in: self.run,
        }
    }

    pub fn is_current(&self, object: &Object) -> bool {
        self.peek(object.path()).is_some_and(|now| now.generation == object.generation)
    }

    pub fn remove(&self, path: &Path) -> Option<Object> {
        Object::from_record(path, &self.records.take(PathKey::new(path))?)
    }

    pub fn peek(&self, path: &Path) -> Option<Object> {
        Object::from_record(path, &self.records.entry(PathKey::new(path)).peek()?)
    }
}
