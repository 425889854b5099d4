//! The tier on disk. Each cache that uses it has a [`Store`]: an index in memory, and blocks in one file.
//!
//! | file | job |
//! |---|---|
//! | `cache` | what a cache copies to its store, and reads back |
//! | `keeper`, `wash` | writing batches, and making room for them |
//! | `recording`, `recovery` | the journal and the manifest, written and read |
//! | `walk`, `ending` | copies of what is still in memory; a close and a drop |
//! | `registry` | which tenants and stores there are |
//!
//! Locks are taken in this order: the names, the keeper, the manifest, the registry, a store. An index
//! bucket's may come before a store's. The rest are held for a few instructions.
#![forbid(unsafe_code)]

mod block;
mod cache;
mod codec;
mod contents;
pub mod device;
mod ending;
mod health;
mod item;
mod journal;
mod keeper;
mod log;
mod manifest;
mod readers;
mod record;
mod recording;
mod recovery;
mod registry;
pub mod settings;
mod space;
mod store;
mod table;
mod tenant;
#[cfg(test)]
mod tests;
mod throttle;
mod timeline;
mod totals;
mod walk;
mod wash;

use std::hash::BuildHasher;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::thread::Thread;
use std::time::Duration;

pub use cache::Codec;
pub use ending::OwnedTier;
pub use recovery::Recovery;
pub use registry::{Attachment, TenantHandle};
pub use settings::{Disk, Restart};

use self::block::REPEATED_SALT;
use self::device::Device;
use self::health::Health;
use self::keeper::Keeper;
use self::manifest::{FILE_BYTES, Found, Manifest};
use self::readers::Readers;
use self::recording::ManifestState;
use self::registry::Registry;
use self::space::EXTENT;
use self::store::Store;
use self::tenant::Tenant;
use self::throttle::Throttle;
use self::timeline::{Reading, Timeline};
use self::totals::Totals;
use crate::os::Process;
use crate::store::LogicalClock;
use crate::washer::{Models, Washer};
use crate::{Error, sync};

/// For the locks under which no other is taken that a protocol rests on.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn random() -> u64 {
    std::hash::RandomState::new().hash_one(0)
}

pub struct Tier {
    path: PathBuf,
    pub size: usize,
    device: Arc<dyn Device>,
    washer: Weak<Washer>,
    totals: Arc<Totals>,
    /// It goes by what is evicted from memory.
    clock: Arc<LogicalClock>,
    models: Models<Tenant>,
    readers: Arc<Readers>,
    health: Health,
    throttle: Option<Throttle>,
    timeline: Timeline,
    /// The disk's time when the clock was last read, which is never done under a lock.
    now: AtomicU64,
    seed: u64,
    next_salt: AtomicU64,
    process: Process,
    has_threads: bool,
    thread: OnceLock<Thread>,
    is_due: AtomicBool,
    /// Whether a close has begun, whether it takes no more records, and whether its pool has been dropped.
    is_closing: AtomicBool,
    is_sealed: AtomicBool,
    is_shut: AtomicBool,
    /// The stores that may have something for the keeper.
    listed: Mutex<Vec<Arc<Store>>>,
    recovery: Mutex<Recovery>,
    names: sync::Mutex<()>,
    keeper: sync::Mutex<Keeper>,
    manifest: sync::Mutex<ManifestState>,
    registry: sync::Mutex<Registry>,
}

impl Tier {
    pub fn open(disk: &Disk, washer: &Arc<Washer>) -> Result<OwnedTier, Error> {
        let device = disk.open()?;
        Self::open_on(&device, disk, washer).inspect_err(|_| device.abandon())
    }

    fn open_on(
        device: &Arc<dyn Device>,
        disk: &Disk,
        washer: &Arc<Washer>,
    ) -> Result<OwnedTier, Error> {
        let failed = |action| move |cause| Error::disk(action, &disk.path, cause);
        let (now, mut recovery) = (Reading::of(&washer.time), Recovery::default());
        let last = match Manifest::read(&**device).map_err(failed("read the manifest in"))? {
            Found::Newer(version) => {
                return Err(Error::NewerFormat {
                    path: disk.path.clone(),
                    version,
                    known: manifest::VERSION,
                });
            }
            Found::Manifest(manifest) => {
                Some((Timeline::resume(manifest.written_at, manifest.is_closed, now), manifest))
            }
            Found::Damaged => (recovery.damaged_bytes = FILE_BYTES, None).1,
            Found::Nothing => None,
        };
        let (timeline, manifest) = last.filter(|it| !it.0.is_exhausted()).unwrap_or_else(|| {
            let seed = if washer.is_repeatable() { 0 } else { random() };
            (Timeline::start(now), Manifest { seed, ..Manifest::default() })
        });
        let (capacity, (memory, overhead)) =
            ((disk.size - FILE_BYTES) / EXTENT * EXTENT, washer.totals());
        let tier = OwnedTier::new(Arc::new(Self {
            path: disk.path.clone(),
            size: disk.size,
            device: Arc::clone(device),
            washer: Arc::downgrade(washer),
            totals: Arc::new(Totals::new(capacity, memory, overhead)),
            clock: Arc::default(),
            models: Models::new(overhead),
            readers: Readers::new(device, disk.read_timeout),
            health: Health::default(),
            throttle: disk.write_budget.map(|it| Throttle::new(it, Duration::from_nanos(now.pool))),
            timeline,
            now: timeline.moment(now).disk.into(),
            seed: manifest.seed,
            next_salt: (random() / REPEATED_SALT * REPEATED_SALT).into(),
            process: Process::current(),
            has_threads: !washer.is_repeatable(),
            thread: OnceLock::new(),
            is_due: false.into(),
            is_closing: false.into(),
            is_sealed: false.into(),
            is_shut: false.into(),
            listed: Mutex::default(),
            recovery: Mutex::new(recovery),
            names: sync::Mutex::default(),
            keeper: sync::Mutex::default(),
            manifest: sync::Mutex::default(),
            registry: sync::Mutex::default(),
        }));
        tier.recover(manifest, timeline.moment(now)).map_err(failed("set up the files in"))?;
        tier.start()
    }

    /// False once the pool has been dropped, and in a forked child.
    #[inline]
    fn is_ours(&self) -> bool {
        self.process.is_current() && !self.is_shut.load(Relaxed)
    }

    fn is_running(&self) -> bool {
        self.is_ours() && !self.is_closing.load(Relaxed)
    }

    /// For a block, a journal or a store. No other pool has had it.
    fn new_salt(&self) -> u64 {
        self.next_salt.fetch_add(1, Relaxed)
    }

    pub fn recovery(&self) -> Recovery {
        *lock(&self.recovery)
    }
}
