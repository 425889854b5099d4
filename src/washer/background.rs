//! The background thread, which does the maintenance so that writers need not.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::search::Search;
use super::slabs::Urgency;
use super::{Washer, maintenance};
use crate::Error;
use crate::budget::Column;
use crate::notify::{Callback, Then, in_steps, join};
use crate::policy::Caller;

/// The first and the longest pause between two looks at what is polled.
const POLL: RangeInclusive<Duration> = Duration::from_millis(4)..=Duration::from_millis(500);

/// The shortest sleep until entries expire, and the longest if the clock can jump.
const ALARM: RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(1);

/// While stranded slabs are outside the budget it tries them again each second, and a second later for
/// each so many bytes of the index.
const INDEX_BYTES_PER_SECOND: usize = 16 << 20;

/// Work that goes by real time. It is called in every step, under no lock, and returns the time by
/// which it has to be called again.
pub type Timer = Box<dyn FnMut(&Washer) -> Instant + Send>;

/// Ends the pool's threads when dropped.
pub struct Threads {
    washer: Arc<Washer>,
    background: Option<JoinHandle<()>>,
}

impl Threads {
    /// Starts the background thread, if the pool is to have one.
    pub fn start(washer: &Arc<Washer>, timer: Option<Timer>) -> Result<Self, Error> {
        let (weak, mut threads) =
            (Arc::downgrade(washer), Self { washer: Arc::clone(washer), background: None });
        if washer.has_thread() {
            let mut worker = Worker {
                pause: *POLL.start(),
                last_poll: Instant::now(),
                next_drain: Instant::now(),
                has_worked: false,
                timer,
            };
            let work =
                in_steps(move || weak.upgrade().map_or(Then::End, |washer| worker.step(&washer)));
            let failed = |cause| Error::System {
                action: "start the washer's thread",
                cause: Arc::new(cause),
            };
            let thread =
                thread::Builder::new().name("blockwash".into()).spawn(work).map_err(failed)?;
            washer.signals.set_thread(thread.thread().clone());
            threads.background = Some(thread);
        }
        Ok(threads)
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        match self.background.take() {
            Some(thread) if self.washer.has_thread() => {
                self.washer.signals.dismiss();
                join(thread);
            }
            // A forked child has no such thread to join or detach.
            other => std::mem::forget(other),
        }
        self.washer.notifiers.close();
    }
}

struct Worker {
    /// It grows while looks bring nothing.
    pause: Duration,
    last_poll: Instant,
    next_drain: Instant,
    /// Since then. Whatever has called it is likely to be back, so it stays within reach.
    has_worked: bool,
    timer: Option<Timer>,
}

impl Worker {
    fn step(&mut self, washer: &Washer) -> Then {
        let now = Instant::now();
        let Some(tasks) = washer.signals.take_alarms(now) else { return Then::End };
        tasks.into_iter().for_each(|task| Callback::run(|| task.wake()));
        let next_call = self.timer.as_mut().map(|timer| timer(washer));
        washer.refresh_time(usize::MAX);
        maintenance::keep_time(washer);
        let search = &mut Search::for_pool(washer, Caller::Background, 0);
        if now >= self.last_poll + self.pause {
            self.poll(search);
        }
        if maintenance::work_once(search)
            || washer.memory.wants_resize() && washer.memory.resize_index()
            || maintenance::go_on_draining(washer)
        {
            (self.has_worked, self.pause) = (true, *POLL.start());
            return Then::Continue;
        }
        let is_any = |column| washer.directory.total(column) > 0;
        let is_unfinished = is_any(Column::Polled)
            || is_any(Column::Work)
            || washer.memory.limbo.count() > 0
            || washer.memory.wants_resize()
            || washer.memory.drains.is_under_way()
            || washer.memory.stranded_bytes().1 > 0
            || washer.totals.is_cutting.load(Relaxed);
        let (has_news, alarm) =
            washer.signals.plan_sleep(!self.has_worked && self.pause > *POLL.start());
        if has_news {
            (self.has_worked, self.pause) = (true, *POLL.start());
        }
        let poll =
            (is_unfinished || self.pause == *POLL.start()).then_some(self.last_poll + self.pause);
        let next = poll.into_iter().chain(alarm).chain(next_call).min();
        Then::Sleep(
            next.map(|it| it.saturating_duration_since(Instant::now()))
                .into_iter()
                .chain(until_expiry(washer))
                .min(),
        )
    }

    fn poll(&mut self, search: &mut Search<'_>) {
        let washer = search.washer;
        washer.notifiers.prod();
        if washer.memory.stranded_bytes().1 > 0 && Instant::now() >= self.next_drain {
            washer.memory.drain_slabs(Urgency::High, washer.work.blocks_washed());
            let seconds = 1 + washer.index.bytes() / INDEX_BYTES_PER_SECOND;
            self.next_drain = Instant::now() + Duration::from_secs(seconds as u64);
        }
        let shards =
            Vec::from_iter(washer.draw(Column::Polled, usize::MAX).into_iter().map(|it| it.0));
        let is_busy = maintenance::poll(search, &shards) | std::mem::take(&mut self.has_worked);
        self.pause = if is_busy { *POLL.start() } else { (2 * self.pause).min(*POLL.end()) };
        self.last_poll = Instant::now();
    }
}

/// How long to sleep until the next entries expire.
fn until_expiry(washer: &Washer) -> Option<Duration> {
    let longest = if washer.time.is_users() { *ALARM.end() } else { Duration::MAX };
    let until = |due: u64| Duration::from_nanos(due.saturating_sub(washer.deadlines.now()));
    washer.deadlines.next().map(|due| until(due).clamp(*ALARM.start(), longest))
}
