//! A pool's hold on the tier: its opening, its thread, and its two ends, which are a close and a drop.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::contents::Phase;
use super::drive::Drive;
use super::keeper::{Keeper, Round};
use super::lifecycle::Stage;
use super::tier::Tier;
use super::timeline::Reading;
use super::{Disk, Recovery, TenantHandle, recovery, revocation, throttle, walk};
use crate::event::event;
use crate::notify::{Then, in_steps, join};
use crate::os::lock;
use crate::store::DiskStats;
use crate::sync::MutexGuard;
use crate::washer::{Owner, Washer};
use crate::{Error, sync};

/// What is queued is written, and in the journal, within about so long.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
/// The thread spends at most this part of its time on searching memory for entries to copy.
const WALKING_SHARE: u32 = 20;
/// A close leaves this part of its time for the snapshot, and so much more for each MiB of the index.
const SNAPSHOT_SHARE: u32 = 8;
const SNAPSHOT_TIME_PER_MIB: Duration = Duration::from_millis(10);
const LONGEST_CLOSE: Duration = Duration::from_secs(365 * 86_400);

/// Dropping it ends the tier.
pub struct OwnedTier {
    tier: Arc<Tier>,
    thread: Option<JoinHandle<()>>,
    /// The outcome of the close.
    closed: Mutex<Option<Result<(), Error>>>,
    is_started: bool,
}

impl OwnedTier {
    pub fn open(disk: &Disk, washer: &Arc<Washer>) -> Result<Self, Error> {
        let device = disk.open()?;
        let open = || {
            let (tier, manifest) = Tier::new(disk, Drive::new(disk, &device), washer)?;
            let this =
                Self { tier: Arc::new(tier), thread: None, closed: None.into(), is_started: false };
            recovery::recover(&this.tier, manifest)
                .map_err(|cause| this.tier.drive.error("set up the files in", cause))?;
            this.start()
        };
        open().inspect_err(|_| device.abandon())
    }

    fn start(mut self) -> Result<Self, Error> {
        let tier = &self.tier;
        tier.totals.count_queue();
        if sync::lock(&tier.keeper).journal.is_behind {
            tier.keep(Round::Thorough);
        }
        if tier.signals.has_threads {
            let (weak, first) = (Arc::downgrade(tier), Instant::now() + FLUSH_INTERVAL);
            let mut next = Schedule { flush: first, walk: first };
            let step = move || {
                weak.upgrade()
                    .filter(|it| it.life.is_running())
                    .map_or(Then::End, |it| next.step(&it))
            };
            let failed =
                |cause| Error::System { action: "start the disk's thread", cause: Arc::new(cause) };
            let thread = thread::Builder::new()
                .name("blockwash-disk".into())
                .spawn(in_steps(step))
                .map_err(failed)?;
            tier.signals.set_thread(thread.thread());
            self.thread = Some(thread);
        }
        self.is_started = true;
        event!(INFO, "disk opened", recovery = self.recovery().to_string());
        Ok(self)
    }

    pub fn recovery(&self) -> Recovery {
        *lock(&self.tier.recovery)
    }

    pub fn size(&self) -> usize {
        self.tier.drive.size
    }

    /// `None` in a forked child.
    fn ours(&self) -> Option<&Arc<Tier>> {
        self.tier.life.is_ours().then_some(&self.tier)
    }

    /// Held while a tenant or a cache takes or gives up a name. `None` in a forked child.
    pub fn lock_names(&self) -> Option<MutexGuard<'_, ()>> {
        self.ours().map(|tier| tier.registry.lock_names())
    }

    /// The caller holds the names, and the pool has no tenant of this one.
    pub fn add_tenant(&self, name: &str, owner: &Owner) -> Result<TenantHandle, Error> {
        TenantHandle::new(&self.tier, name, owner)
    }

    /// Also for one that has not come back since a restart. The caller holds the names.
    pub fn remove_tenant(&self, name: &str) {
        self.tier.registry.remove_tenant(&self.tier, name);
    }

    /// Clears all stores, whether or not a cache has them.
    pub fn clear(&self) {
        if let Some(tier) = self.ours() {
            tier.registry.stores().iter().for_each(|store| revocation::clear(tier, store));
        }
    }

    /// Of all stores, with or without a cache.
    pub fn stats(&self) -> DiskStats {
        let Some(Tier { registry, .. }) = self.ours().map(|it| &**it) else {
            return DiskStats::default();
        };
        let tenants = registry.tenants().into_iter().map(|it| it.stats());
        let stores = registry.stores().into_iter().map(|it| it.stats());
        tenants.chain(stores).fold(DiskStats::default(), DiskStats::plus)
    }

    /// Washes until every tenant is within its limits.
    pub fn meet_limits(&self) {
        self.tier.round(Round::Thorough);
    }

    /// Writes all that is queued, and what immutable caches would lose in a crash.
    pub fn wash(&self) {
        let tier = &self.tier;
        walk::take_precautions(tier);
        tier.round(Round::Thorough);
        // Charging for the index can have evicted more.
        if tier.life.is_running() && tier.signals.has_listed() {
            tier.round(Round::Thorough);
        }
    }

    /// Runs `work` on a thread of its own, which is left behind if the disk hangs for longer than `limit`.
    fn run_within(
        &self,
        limit: Duration,
        work: impl FnOnce(&Tier) -> io::Result<()> + Send + Copy + 'static,
    ) -> io::Result<()> {
        let (tier, (sender, receiver)) = (Arc::clone(&self.tier), mpsc::channel());
        let body = move || _ = sender.send(work(&tier));
        match self
            .tier
            .signals
            .has_threads
            .then(|| thread::Builder::new().name("blockwash-close".into()).spawn(body))
        {
            Some(Ok(thread)) => {
                let outcome = receiver.recv_timeout(limit).map_err(|_| io::ErrorKind::TimedOut)?;
                join(thread);
                outcome
            }
            _ => work(&self.tier),
        }
    }

    pub fn close(&self, limit: Duration) -> Result<(), Error> {
        let Some(washer) = self.ours().and_then(|it| it.washer.upgrade()) else { return Ok(()) };
        let Tier { drive, life, totals, .. } = &*self.tier;
        let (start, limit, now) =
            (Instant::now(), limit.min(LONGEST_CLOSE), Reading::of(&washer.time));
        if !life.advance(Stage::Closing) {
            let busy = || Err(drive.error("close", io::Error::other("another close is under way")));
            return lock(&self.closed).clone().unwrap_or_else(busy);
        }
        let mebibytes = (totals.index_bytes.load(Relaxed) >> 20) as u32;
        let deadline = start
            + limit.saturating_sub(limit / SNAPSHOT_SHARE + SNAPSHOT_TIME_PER_MIB * mebibytes);
        let closed = self.run_within(limit + drive.readers.limit, move |tier| {
            walk::save_memory(tier, deadline);
            release(tier, |Keeper { journal, victims, .. }| {
                journal.write_snapshot(tier, victims, Some(tier.timeline.moment(now)))
            })
        });
        lock(&self.closed).insert(closed.map_err(|cause| drive.error("close", cause))).clone()
    }
}

/// Writes what is queued and then whatever `record` does, and unlocks the folder.
fn release(tier: &Tier, record: impl FnOnce(&mut Keeper) -> io::Result<()>) -> io::Result<()> {
    let keeper = &mut *sync::lock(&tier.keeper);
    if !tier.life.advance(Stage::Sealed) {
        return Ok(());
    }
    keeper.write_all(tier);
    let recorded = record(keeper);
    for store in tier.registry.stores() {
        let phase = &mut store.lock().phase;
        *phase = if *phase == Phase::Gone { Phase::Gone } else { Phase::Frozen };
    }
    let mut state = sync::lock(&tier.manifest);
    // This is the last chance of a revocation that the disk has refused.
    let revoked = if state.is_dirty { state.write(&tier.drive) } else { Ok(()) };
    tier.life.advance(Stage::Released);
    tier.drive.device.unlock();
    recorded.and(revoked)
}

impl Drop for OwnedTier {
    fn drop(&mut self) {
        let Tier { life, drive: Drive { readers, .. }, registry, .. } = &*self.tier;
        if !life.process.is_current() {
            // A forked child has no such thread to join or detach.
            return std::mem::forget(self.thread.take());
        }
        life.note_drop();
        let record = |tier: &Tier| {
            release(tier, |Keeper { journal, victims, .. }| {
                journal.record_news(tier, victims);
                Ok(())
            })
        };
        let has_ended = !self.is_started || self.run_within(readers.limit, record).is_ok();
        readers.close();
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            if has_ended {
                join(thread);
            }
        }
        // The stores stay, since a close that is late may have yet to write them down.
        registry.tenants().iter().for_each(|tenant| tenant.disown());
    }
}

/// When the thread next does what goes by real time.
struct Schedule {
    flush: Instant,
    walk: Instant,
}

impl Schedule {
    fn step(&mut self, tier: &Tier) -> Then {
        let now = Instant::now();
        if now >= self.walk {
            walk::take_precautions(tier);
            self.walk = now + FLUSH_INTERVAL.max(WALKING_SHARE * now.elapsed());
        }
        if now >= self.flush {
            tier.round(Round::Thorough);
            self.flush = Instant::now() + FLUSH_INTERVAL;
        } else {
            tier.round(Round::Usual);
        }
        let longest = if tier.throttle.is_some() { throttle::PERIOD } else { FLUSH_INTERVAL };
        match tier.signals.is_due() {
            true => Then::Continue,
            false => {
                Then::Sleep(Some(self.flush.saturating_duration_since(Instant::now()).min(longest)))
            }
        }
    }
}
