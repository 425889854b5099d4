//! The tier's thread, and its two ends: a close, and the drop of its pool.

use std::io;
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::contents::Phase;
use super::keeper::{Keeper, Round};
use super::timeline::Reading;
use super::{Tier, throttle};
use crate::Error;
use crate::event::event;
use crate::notify::{Then, in_steps, join};
use crate::sync::lock;

/// What is queued is written, and in the journal, within about so long.
const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
/// The thread spends at most this part of its time on searching memory for entries to copy.
const WALKING_SHARE: u32 = 20;
/// A close leaves this part of its time for the snapshot, and so much more for each MiB of the index.
const SNAPSHOT_SHARE: u32 = 8;
const SNAPSHOT_TIME_PER_MIB: Duration = Duration::from_millis(10);
const LONGEST_CLOSE: Duration = Duration::from_secs(365 * 86_400);

/// Its pool's hold on the tier. Dropping it ends the tier.
pub struct OwnedTier {
    tier: Arc<Tier>,
    thread: Option<JoinHandle<()>>,
    /// The outcome of the close.
    closed: std::sync::Mutex<Option<Result<(), Error>>>,
    is_started: bool,
}

impl Deref for OwnedTier {
    type Target = Arc<Tier>;

    fn deref(&self) -> &Arc<Tier> {
        &self.tier
    }
}

impl OwnedTier {
    pub(super) fn new(tier: Arc<Tier>) -> Self {
        Self { tier, thread: None, closed: None.into(), is_started: false }
    }

    pub(super) fn start(mut self) -> Result<Self, Error> {
        self.totals.count_queue();
        if lock(&self.keeper).journal.is_behind {
            self.keep(Round::Thorough, false);
        }
        if self.has_threads {
            let (tier, first) = (Arc::downgrade(&self.tier), Instant::now() + FLUSH_INTERVAL);
            let mut next = Schedule { flush: first, walk: first };
            let step = move || {
                tier.upgrade().filter(|it| it.is_running()).map_or(Then::End, |it| next.step(&it))
            };
            let failed =
                |cause| Error::System { action: "start the disk's thread", cause: Arc::new(cause) };
            let thread = thread::Builder::new()
                .name("blockwash-disk".into())
                .spawn(in_steps(step))
                .map_err(failed)?;
            self.tier.thread.get_or_init(|| thread.thread().clone());
            self.thread = Some(thread);
        }
        self.is_started = true;
        event!(INFO, "disk opened", recovery = self.recovery().to_string());
        Ok(self)
    }

    /// Writes all that is queued, and what immutable caches would lose in a crash.
    pub fn wash(&self) {
        self.take_precautions();
        self.round(Round::Thorough);
        // Charging for the index can have evicted more.
        if self.is_running() && !super::lock(&self.listed).is_empty() {
            self.round(Round::Thorough);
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
        let Some(washer) = self.washer.upgrade().filter(|_| self.is_ours()) else { return Ok(()) };
        let (start, limit, now) =
            (Instant::now(), limit.min(LONGEST_CLOSE), Reading::of(&washer.time));
        if self.is_closing.swap(true, Relaxed) {
            return super::lock(&self.closed).clone().unwrap_or_else(|| {
                Err(Error::disk(
                    "close",
                    &self.path,
                    io::Error::other("another close is under way"),
                ))
            });
        }
        let mebibytes = (self.totals.index_bytes.load(Relaxed) >> 20) as u32;
        let deadline = start
            + limit.saturating_sub(limit / SNAPSHOT_SHARE + SNAPSHOT_TIME_PER_MIB * mebibytes);
        let closed = self.run_within(limit + self.readers.limit, move |tier| {
            tier.save_memory(deadline);
            tier.release(|keeper| tier.write_snapshot(keeper, Some(tier.timeline.moment(now))))
        });
        super::lock(&self.closed)
            .insert(closed.map_err(|cause| Error::disk("close", &self.path, cause)))
            .clone()
    }
}

impl Tier {
    /// Writes what is queued and then whatever `record` does, and unlocks the folder.
    fn release(&self, record: impl FnOnce(&mut Keeper) -> io::Result<()>) -> io::Result<()> {
        let keeper = &mut *lock(&self.keeper);
        if keeper.is_released {
            return Ok(());
        }
        self.is_sealed.store(true, Relaxed);
        self.write_all(keeper);
        let recorded = record(keeper);
        for store in self.stores() {
            let phase = &mut store.lock().phase;
            *phase = if *phase == Phase::Gone { Phase::Gone } else { Phase::Frozen };
        }
        keeper.is_released = true;
        let mut state = lock(&self.manifest);
        state.is_released = true;
        self.device.unlock();
        recorded
    }
}

impl Drop for OwnedTier {
    fn drop(&mut self) {
        if !self.process.is_current() {
            // A forked child has no such thread to join or detach.
            return std::mem::forget(self.thread.take());
        }
        self.is_shut.store(true, Relaxed);
        let record = |tier: &Tier| tier.release(|keeper| (tier.record_news(keeper), Ok(())).1);
        let has_ended = !self.is_started || self.run_within(self.readers.limit, record).is_ok();
        self.readers.close();
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            has_ended.then(|| join(thread));
        }
        self.disown_tenants();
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
            tier.take_precautions();
            self.walk = now + FLUSH_INTERVAL.max(WALKING_SHARE * now.elapsed());
        }
        if now >= self.flush {
            tier.round(Round::Thorough);
            self.flush = Instant::now() + FLUSH_INTERVAL;
        } else {
            tier.round(Round::Usual);
        }
        let longest = if tier.throttle.is_some() { throttle::PERIOD } else { FLUSH_INTERVAL };
        match tier.is_due.load(Relaxed) {
            true => Then::Continue,
            false => {
                Then::Sleep(Some(self.flush.saturating_duration_since(Instant::now()).min(longest)))
            }
        }
    }
}
