//! Which version of each object is cached.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use blockwash::{Cache, Claim, Data, Load, Tenant};
use bytemuck::TransparentWrapper;
use object_store::GetResult;
use object_store::path::Path;

use crate::object::{Generation, Object};

/// A record counts as so many parts, as a block index does: it is small, and they are lost with it.
const WEIGHT: u32 = 10;

/// How long a write whose outcome is unknown may still take effect. By default, object_store's
/// clients give up on a request after 30 seconds.
const DOUBT: Duration = Duration::from_secs(60);

/// Readers take turns to ask for an object that is missing or cannot be cached. This keeps the
/// last of a crowd from waiting for all the others.
const MOST_WAITS: usize = 2;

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
    /// Filled only through a [`Load`] that was claimed before the request was sent. So a write
    /// that ends during the request keeps its answer out.
    records: Cache<PathKey, [u8]>,
    /// Paths that a cancelled or failed write may yet change.
    doubts: Cache<PathKey, ()>,
    generations: AtomicU64,
}

pub enum Lookup<'a> {
    Known(Object),
    /// The caller is to ask the wrapped store, while others wait.
    Unknown(Load<'a>),
    /// The caller is to leave the cache alone.
    Unavailable,
}

impl Catalog {
    pub fn new(tenant: &Tenant, name: &str, part_priority: u32) -> Result<Self, blockwash::Error> {
        let priority = part_priority.saturating_mul(WEIGHT);
        let records = tenant.cache_builder(&format!("{name}.objects"));
        let doubts = tenant.cache_builder(&format!("{name}.doubts")).time_to_live(DOUBT);
        Ok(Self {
            records: records.priority(priority).remove_on_drop().create()?,
            doubts: doubts.priority(priority).remove_on_drop().create()?,
            generations: AtomicU64::new(0),
        })
    }

    pub async fn look_up(&self, path: &Path) -> Lookup<'_> {
        let key = PathKey::new(path);
        let known = |record: &_| {
            Object::from_record(path, record).map_or(Lookup::Unavailable, Lookup::Known)
        };
        for _ in 0..MOST_WAITS {
            let wait = match self.records.entry(key).claim() {
                Claim::Hit(record) => return known(&record),
                // After the claim, because a writer records its doubt before it removes.
                Claim::Load(_) if self.doubts.contains(key) => break,
                Claim::Load(load) => return Lookup::Unknown(load),
                Claim::Wait(wait) => wait,
            };
            if let Some(record) = wait.await {
                return known(&record);
            }
        }
        Lookup::Unavailable
    }

    /// The object of a response, in a generation of its own.
    pub fn describe(&self, path: &Path, response: &GetResult) -> Object {
        let generation = Generation(self.generations.fetch_add(1, Relaxed));
        let mut meta = response.meta.clone();
        meta.location.clone_from(path);
        Object { generation, meta, attributes: response.attributes.clone() }
    }

    pub fn is_current(&self, object: &Object) -> bool {
        self.peek(&object.meta.location).is_some_and(|now| now.generation == object.generation)
    }

    pub fn remove(&self, path: &Path) -> Option<Object> {
        Object::from_record(path, &self.records.take(PathKey::new(path))?)
    }

    /// Keeps new records of `path` out for a while, unless there is no room even to note that.
    pub fn doubt(&self, path: &Path) {
        let _ = self.doubts.insert(PathKey::new(path), &());
    }

    fn peek(&self, path: &Path) -> Option<Object> {
        Object::from_record(path, &self.records.entry(PathKey::new(path)).peek()?)
    }
}
