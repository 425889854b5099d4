//! The background thread, which does the chores so that writers need not.

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::Washer;
use super::books::Books;
use super::couriers::PROMPT;
use crate::Error;
use crate::event::event;
use crate::os::hold_off_forks;
use crate::policy::Grade;

/// The first and the longest sleep before another try at unfinished chores.
const RETRY: RangeInclusive<Duration> = Duration::from_millis(4)..=Duration::from_millis(500);

/// The shortest sleep until entries expire, and the longest if the clock can jump.
const ALARM: RangeInclusive<Duration> = Duration::from_millis(50)..=Duration::from_secs(1);

thread_local!(pub(super) static IS_BACKGROUND: Cell<bool> = const { Cell::new(false) });

/// Where the background thread is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Shift {
    /// It will look for chores before it sleeps.
    #[default]
    Called,
    Working,
    /// It will wake by itself to look at the clock, if it knows of a deadline, and to finish its
    /// chores, if it knows of any.
    Asleep {
        due: Option<u64>,
        will_retry: bool,
    },
    Dismissed,
}

/// Work that goes by real time. It is called in every step, under no lock, and returns the time by
/// which it has to be called again.
pub type Timer = Box<dyn FnMut(&Washer) -> Instant + Send>;

/// Ends the pool's threads when dropped.
pub struct Background {
    washer: Arc<Washer>,
    thread: Option<JoinHandle<()>>,
}

impl Background {
    pub fn start(washer: &Arc<Washer>, timer: Option<Timer>) -> Result<Self, Error> {
        let mut worker = Worker { retry: *RETRY.start(), is_quiet: false, timer };
        let work = in_steps(Arc::downgrade(washer), move |washer| worker.step(washer));
        let thread = thread::Builder::new().name("blockwash".into()).spawn(work);
        let failed =
            |cause| Error::System { action: "start the washer's thread", cause: Arc::new(cause) };
        Ok(Self { washer: Arc::clone(washer), thread: Some(thread.map_err(failed)?) })
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else { return };
        if !self.washer.has_thread() {
            // This is a forked child, which has none of these threads to join or detach.
            std::mem::forget((thread, self.washer.dismiss_couriers()));
            return;
        }
        self.washer.books().shift = Shift::Dismissed;
        thread.thread().unpark();
        // A listener can drop the last handle on the pool, on one of these very threads.
        let join = |thread: JoinHandle<()>| {
            if thread.thread().id() != thread::current().id() {
                let _ = thread.join();
            }
        };
        join(thread);
        self.washer.dismiss_couriers().into_iter().for_each(join);
    }
}

/// What one of the pool's threads does after a step.
pub(super) enum Then {
    Continue,
    /// Until it is unparked, or for so long.
    Sleep(Option<Duration>),
    End,
}

/// The body of such a thread. Between steps it holds no lock and no share of the washer, so a fork
/// leaves the child neither.
pub(super) fn in_steps(
    washer: Weak<Washer>,
    mut step: impl FnMut(&Washer) -> Then,
) -> impl FnOnce() {
    move || loop {
        let no_fork = hold_off_forks();
        // Listeners and the clock are guarded where they are called, but not a listener's drop.
        let step = || washer.upgrade().map_or(Then::End, |washer| step(&washer));
        let then = catch_unwind(AssertUnwindSafe(step));
        drop(no_fork);
        match then {
            Ok(Then::Continue) => {}
            Ok(Then::Sleep(nap)) => nap.map_or_else(thread::park, thread::park_timeout),
            Ok(Then::End) => return,
            Err(_) => {
                event!(ERROR, "the washer caught a panic");
                thread::park_timeout(*RETRY.start());
            }
        }
    }
}

struct Worker {
    retry: Duration,
    /// Whether it woke by itself. While writers keep calling it, they also fill the batches of
    /// blocks to free.
    is_quiet: bool,
    timer: Option<Timer>,
}

impl Worker {
    fn step(&mut self, washer: &Washer) -> Then {
        IS_BACKGROUND.set(true);
        let mut books = washer.books();
        books.thread.get_or_insert_with(thread::current);
        match books.shift {
            Shift::Dismissed => return Then::End,
            Shift::Called => self.is_quiet = false,
            Shift::Asleep { .. } => self.is_quiet = true,
            Shift::Working => {}
        }
        books.shift = Shift::Working;
        let mut next_call = None;
        let (mut books, did_any) = books.unlocked(|| {
            next_call = self.timer.as_mut().map(|timer| timer(washer));
            washer.call_courier();
            washer.do_chore(self.is_quiet)
        });
        if did_any || books.shift != Shift::Working {
            return Then::Continue;
        }
        // Nothing reports the end of a pin, so what pins hold up is tried again and again.
        let nap = books.has_unfinished_chores().then_some(self.retry);
        self.retry = nap.map_or(*RETRY.start(), |nap| (2 * nap).min(*RETRY.end()));
        books.shift = Shift::Asleep { due: books.next_due(), will_retry: nap.is_some() };
        // One tenant's listener may be holding up the courier that another's is waiting for.
        let key = (books.notices.posted.len() > 1).then_some(PROMPT);
        let pause = next_call.map(|due| due.saturating_duration_since(Instant::now()));
        Then::Sleep(nap.into_iter().chain(key).chain(pause).chain(washer.alarm(&books)).min())
    }
}

impl Washer {
    /// How long to sleep until the next entries expire.
    fn alarm(&self, books: &Books) -> Option<Duration> {
        let longest = if self.time.is_users() { *ALARM.end() } else { Duration::MAX };
        let until = |due: u64| Duration::from_nanos(due.saturating_sub(books.washing_time));
        books.next_due().map(|due| until(due).clamp(*ALARM.start(), longest))
    }
}

impl Books {
    pub fn wake_for_chores(&mut self) {
        let oversleeps = match self.shift {
            Shift::Asleep { due, will_retry } => {
                self.next_due().is_some_and(|next| due.is_none_or(|due| next < due))
                    || !will_retry && self.has_unfinished_chores()
            }
            _ => false,
        };
        if oversleeps
            || !self.wanted.is_empty()
            || self.index_wants_resize
            || self.has_garbage(Grade::SPARSE)
            || self.has_batch(None) && self.limbo.refusal.is_none()
        {
            self.call_background();
        }
    }

    pub fn call_background(&mut self) {
        match (std::mem::replace(&mut self.shift, Shift::Called), &self.thread) {
            (Shift::Asleep { .. }, Some(thread)) => {
                let thread = thread.clone();
                self.errands.push(Box::new(move || thread.unpark()));
            }
            (Shift::Dismissed, _) => self.shift = Shift::Dismissed,
            _ => {}
        }
    }
}
