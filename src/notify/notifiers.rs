//! Threads that run tenants' jobs, so that a slow one delays no other tenant.
//!
//! One serves all tenants in turn while their jobs are prompt, and another starts when all are held up.
//! No tenant has two at once.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle, Thread, ThreadId};
use std::time::{Duration, Instant};

use super::worker::{Then, in_steps, join};
use crate::os::Process;
use crate::profile::{Timed, timed};

const MOST_THREADS: usize = 64;
/// A thread that has been with one job for this long is held up.
const PROMPT: Duration = Duration::from_millis(1);

/// Runs one job of a tenant, and gives the tenant back if it has more.
type Serve<T> = dyn Fn(T) -> Option<T> + Send + Sync;

pub struct Notifiers<T> {
    state: Mutex<State<T>>,
    serve: Box<Serve<T>>,
}

struct State<T> {
    /// The tenants that have a job and no thread.
    ready: VecDeque<T>,
    threads: Vec<JoinHandle<()>>,
    idle: Vec<Thread>,
    /// Those that are in a job, and since when.
    busy: Vec<(ThreadId, Instant)>,
    /// Where the threads are. A forked child has none of them.
    process: Option<Process>,
    is_closed: bool,
}

impl<T> State<T> {
    /// Whether a thread is about to take a tenant, once it has a core.
    fn is_starting(&self) -> bool {
        self.threads.len() > self.idle.len() + self.busy.len()
    }

    fn is_usable(&self) -> bool {
        !self.is_closed && self.process.is_none_or(Process::is_current)
    }
}

impl<T: Send + 'static> Notifiers<T> {
    /// The first thread starts with the first job.
    pub fn new(serve: impl Fn(T) -> Option<T> + Send + Sync + 'static) -> Arc<Self> {
        let (ready, threads, idle, busy) = Default::default();
        let state = State { ready, threads, idle, busy, process: None, is_closed: false };
        Arc::new(Self { state: Mutex::new(state), serve: Box::new(serve) })
    }

    fn state(&self) -> Timed<MutexGuard<'_, State<T>>> {
        timed(crate::os::lock(&self.state))
    }

    /// Has a tenant served. False if there can be no thread for it.
    pub fn call(self: &Arc<Self>, tenant: T) -> bool {
        let mut state = self.state();
        if !state.is_usable() || state.threads.is_empty() && !self.spawn(&mut state) {
            return false;
        }
        state.ready.push_back(tenant);
        drop(state);
        self.prod();
        true
    }

    /// Sees to it that no tenant waits behind a thread that is held up. Returns whether the next job
    /// waits only for the system's scheduler.
    pub fn prod(self: &Arc<Self>) -> bool {
        let mut state = self.state();
        if state.ready.is_empty() || !state.is_usable() {
            return false;
        }
        if state.is_starting() {
            return true;
        }
        if let Some(idle) = state.idle.pop() {
            drop(state);
            idle.unpark();
            return true;
        }
        let are_held_up = state.busy.iter().all(|(_, since)| since.elapsed() > PROMPT);
        are_held_up && state.threads.len() < MOST_THREADS && self.spawn(&mut state)
    }

    fn spawn(self: &Arc<Self>, state: &mut State<T>) -> bool {
        let this = Arc::downgrade(self);
        let body = in_steps(move || this.upgrade().map_or(Then::End, |this| this.step()));
        state.process = Some(Process::current());
        let thread = thread::Builder::new().name("blockwash-evict".into()).spawn(body);
        thread.map(|thread| state.threads.push(thread)).is_ok()
    }

    fn step(&self) -> Then {
        let (me, mut state) = (thread::current(), self.state());
        state.busy.retain(|it| it.0 != me.id());
        if state.idle.iter().any(|idle| idle.id() == me.id()) {
            return Then::Sleep(None);
        }
        let Some(tenant) = state.ready.pop_front() else {
            if state.is_closed {
                return Then::End;
            }
            state.idle.push(me);
            return Then::Sleep(None);
        };
        state.busy.push((me.id(), Instant::now()));
        drop(state);
        if let Some(tenant) = (self.serve)(tenant) {
            self.state().ready.push_back(tenant);
        }
        Then::Continue
    }

    /// Returns once the threads have run all jobs, and ended.
    pub fn close(&self) {
        let mut state = self.state();
        let (is_ours, threads) = (state.is_usable(), std::mem::take(&mut state.threads));
        let idle = std::mem::take(&mut state.idle);
        state.is_closed = true;
        drop(state);
        if is_ours {
            idle.iter().for_each(Thread::unpark);
            threads.into_iter().for_each(join);
        } else {
            // A forked child has no such threads to join or detach.
            std::mem::forget(threads);
        }
    }
}
