//! The parts that a pool's tenants and caches share, queueing a record, and a round of the work that follows.

use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use super::block::REPEATED_SALT;
use super::contents::Contents;
use super::drive::Drive;
use super::keeper::{Keeper, Round};
use super::lifecycle::{Lifecycle, Stage};
use super::manifest::{self, FILE_BYTES, Found, Manifest};
use super::record::Record;
use super::registry::Registry;
use super::revocation::ManifestState;
use super::signals::Signals;
use super::space::EXTENT;
use super::store::Store;
use super::tenant::Tenant;
use super::throttle::Throttle;
use super::timeline::{Reading, Timeline};
use super::totals::Totals;
use super::{Disk, Recovery};
use crate::policy::Mark;
use crate::store::{LogicalClock, Receipt};
use crate::washer::{Models, Washer};
use crate::{Error, sync};

fn random() -> u64 {
    std::hash::RandomState::new().hash_one(0)
}

pub struct Tier {
    pub drive: Drive,
    pub washer: Weak<Washer>,
    pub totals: Arc<Totals>,
    pub models: Models<Tenant>,
    /// It goes by what is evicted from memory.
    pub clock: Arc<LogicalClock>,
    pub timeline: Timeline,
    /// The disk's time when the pool's was last read, which is never done under a lock.
    now: AtomicU64,
    pub throttle: Option<Throttle>,
    next_salt: AtomicU64,
    pub life: Lifecycle,
    pub signals: Signals,
    pub recovery: Mutex<Recovery>,
    pub keeper: sync::Mutex<Keeper>,
    pub manifest: sync::Mutex<ManifestState>,
    pub registry: Registry,
}

impl Tier {
    /// An empty tier, and the manifest to recover it from.
    pub fn new(disk: &Disk, drive: Drive, washer: &Arc<Washer>) -> Result<(Self, Manifest), Error> {
        let (now, mut recovery) = (Reading::of(&washer.time), Recovery::default());
        let found = Manifest::read(&*drive.device);
        let last = match found.map_err(|cause| drive.error("read the manifest in", cause))? {
            Found::Newer(version) => {
                let (path, known) = (disk.path.clone(), manifest::VERSION);
                return Err(Error::NewerFormat { path, version, known });
            }
            Found::Manifest(manifest) => {
                Some((Timeline::resume(manifest.written_at, manifest.is_closed, now), manifest))
            }
            Found::Damaged => {
                recovery.damaged_bytes = FILE_BYTES;
                None
            }
            Found::Nothing => None,
        };
        let (timeline, mut manifest) =
            last.filter(|it| !it.0.is_exhausted()).unwrap_or_else(|| {
                let seed = if washer.is_repeatable() { 0 } else { random() };
                (Timeline::start(now), Manifest { seed, ..Manifest::default() })
            });
        manifest.written_at = timeline.moment(now);
        let (memory, overhead) = washer.totals();
        let totals =
            Arc::new(Totals::new((disk.size - FILE_BYTES) / EXTENT * EXTENT, memory, overhead));
        let clock = Arc::default();
        let tier = Self {
            drive,
            washer: Arc::downgrade(washer),
            registry: Registry::new(&totals, &clock, manifest.seed),
            totals,
            models: Models::new(overhead),
            clock,
            timeline,
            now: manifest.written_at.disk.into(),
            throttle: disk.write_budget.map(|it| Throttle::new(it, Duration::from_nanos(now.pool))),
            next_salt: (random() / REPEATED_SALT * REPEATED_SALT).into(),
            life: Lifecycle::new(),
            signals: Signals::new(!washer.is_repeatable()),
            recovery: Mutex::new(recovery),
            keeper: sync::Mutex::default(),
            manifest: sync::Mutex::default(),
        };
        Ok((tier, manifest))
    }

    pub fn now(&self) -> u64 {
        self.now.load(Relaxed)
    }

    /// For a block, a journal or a store. No other pool has had it.
    pub fn new_salt(&self) -> u64 {
        self.next_salt.fetch_add(1, Relaxed)
    }

    /// Queues a record that nothing leads to yet, or counts it as dropped.
    pub fn append(
        &self,
        (store, contents): (&Arc<Store>, &mut Contents),
        slot: (u32, Mark),
        record: &Record<'_>,
    ) -> Option<Receipt> {
        let (tenant, size) = (&store.tenant, record.size());
        if self.life.has_reached(Stage::Sealed) {
            return None;
        }
        let throttle = self.throttle.as_ref().filter(|_| !self.life.has_reached(Stage::Closing));
        let is_taken = self.has_room_for(store, size)
            && size <= tenant.limit() / 2
            && throttle.is_none_or(|it| it.admits(&tenant.allowance, size));
        let layout =
            (self.totals.sizes(contents.log.disk_bytes, tenant.limit()), tenant.clock.turnovers());
        let receipt =
            is_taken.then(|| contents.append(slot, record, layout, || self.new_salt())).flatten();
        if receipt.is_none() {
            store.drops.fetch_add(1, Relaxed);
        }
        self.signals.list(store);
        if receipt.is_none() || contents.log.batches() > 0 || self.totals.is_queue_half_full() {
            self.signals.call();
        }
        receipt
    }

    /// Whether the store could queue so many bytes now.
    #[inline]
    pub fn has_room_for(&self, store: &Store, bytes: usize) -> bool {
        self.drive.health.is_on() && self.totals.has_queue_room(store.tenant.queued_bytes(), bytes)
    }

    /// Writes what is queued, if the store could not add so many bytes otherwise. It runs no user code.
    pub fn make_queue_room(&self, store: &Store, bytes: usize) {
        if !self.totals.has_queue_room(store.tenant.queued_bytes(), bytes)
            && bytes <= self.totals.queue_limit()
        {
            self.keep(Round::Urgent);
        }
    }

    /// Makes the round that has been asked for, in a pool without threads. The caller holds no lock.
    #[inline]
    pub fn do_chores(&self) {
        if !self.signals.has_threads && self.signals.is_due() {
            self.round(Round::Usual);
        }
    }

    /// The caller holds no lock.
    pub fn round(&self, round: Round) {
        let Some(washer) = self.washer.upgrade().filter(|_| self.life.is_running()) else { return };
        self.signals.begin_round();
        let now = washer.time.now();
        self.now.fetch_max(self.timeline.to_disks(now), Relaxed);
        let now = Duration::from_nanos(now);
        self.drive.health.review(now);
        if let Some(throttle) = self.throttle.as_ref().filter(|it| it.is_due(now)) {
            let tenants = self.registry.tenants();
            throttle.divide(now, tenants.iter().map(|it| (&it.allowance, it.weight())));
        }
        let stores = self.keep(round);
        self.drive.health.review(now);
        self.models.update(&self.clock);
        if round == Round::Thorough {
            for tenant in self.registry.tenants() {
                tenant.age_queue_share();
                tenant.settle_charge(&washer);
            }
        } else {
            stores.iter().for_each(|store| store.tenant.settle_charge(&washer));
        }
    }

    /// The part of a round that is made under the keeper's lock. Returns the stores that it was for.
    pub fn keep(&self, round: Round) -> Vec<Arc<Store>> {
        sync::lock(&self.keeper).run(self, round)
    }
}
