//! A budget that follows the container: readings go to the governor, and its answers to the washer.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, TryLockError};
use std::time::{Duration, Instant};

use crate::Error;
use crate::budget::Governor;
use crate::event::event;
use crate::os::{MemoryLevel, MemoryReader};
use crate::policy::Caller;
use crate::washer::{PoolReport, Timer, Washer};

/// Between the background thread's readings. It is real time, since the process can run out of
/// memory while a user's clock stands still.
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub struct Settings {
    pub percent: Option<u8>,
    pub root: Option<PathBuf>,
}

impl Settings {
    /// Takes the first reading, if the pool is to follow its container.
    pub fn start(self, washer: &Washer) -> Result<Option<Follower>, Error> {
        let Some(percent) = self.percent else { return Ok(None) };
        if !(1..=100).contains(&percent) {
            return Err(Error::invalid_setting("`follow_container`", "from 1 to 100"));
        }
        let follower = Follower(Arc::new(Mutex::new(State {
            reader: MemoryReader::new(self.root.unwrap_or_else(|| "/".into())),
            governor: Governor::new(percent),
            now: Duration::ZERO,
            is_failing: false,
        })));
        follower.step(washer, Caller::Operator);
        Ok(Some(follower))
    }
}

/// Nobody ever waits for this lock, so it can be held while listeners, the clock and subscribers run.
#[derive(Clone)]
pub struct Follower(Arc<Mutex<State>>);

impl Follower {
    /// The step of a [`Pool::wash`](super::Pool::wash). A listener cannot wash enough to make a cut.
    pub fn wash(&self, washer: &Washer) {
        if washer.depth() == 0 {
            self.step(washer, Caller::Operator);
        }
    }

    /// The background thread's steps.
    pub fn timer(self) -> Timer {
        let mut due = Instant::now() + INTERVAL;
        Box::new(move |washer| {
            let now = Instant::now();
            if now >= due {
                due = now + INTERVAL;
                self.step(washer, Caller::Background);
            }
            due
        })
    }

    /// Does nothing while another step is under way: a reading from the middle of a cut would call
    /// for the same cut again.
    fn step(&self, washer: &Washer, caller: Caller) {
        match self.0.try_lock() {
            Ok(mut state) => state.step(washer, caller),
            Err(TryLockError::Poisoned(state)) => state.into_inner().step(washer, caller),
            Err(TryLockError::WouldBlock) => {}
        }
    }
}

struct State {
    reader: MemoryReader,
    governor: Governor,
    /// The last reading of the pool's clock. A clock that panics must not prevent a cut.
    now: Duration,
    /// Whether the last reading failed, which has then been reported.
    is_failing: bool,
}

impl State {
    fn step(&mut self, washer: &Washer, caller: Caller) {
        self.now = catch_unwind(AssertUnwindSafe(|| washer.time.reading())).unwrap_or(self.now);
        let Some(levels) = self.read() else { return };
        let (old, new) =
            washer.steer_budget(caller, |pool| self.governor.decide(&levels, pool, self.now));
        if new > old {
            event!(DEBUG, "budget raised to follow the container", budget = new);
        } else if new < old {
            // If this reading fails, the next step reports it.
            if let Ok(after) = self.reader.read() {
                self.governor.observe(&after, PoolReport::new(washer).bytes);
            }
            let tightest = levels.iter().min_by_key(|it| it.limit.saturating_sub(it.usage));
            let (limit, usage) = tightest.map_or((0, 0), |it| (it.limit, it.usage));
            event!(
                INFO,
                "budget lowered to follow the container",
                budget = new,
                limit = limit,
                usage = usage
            );
        }
    }

    fn read(&mut self) -> Option<Vec<MemoryLevel>> {
        let reading = self.reader.read();
        match (std::mem::replace(&mut self.is_failing, reading.is_err()), &reading) {
            (false, Err(failure)) => event!(
                WARN,
                "the container's memory cannot be read: the budget stays as it is",
                file = failure.path.display().to_string(),
                cause = failure.cause.to_string()
            ),
            (true, Ok(_)) => event!(INFO, "the container's memory can be read again"),
            _ => {}
        }
        reading.ok()
    }
}
