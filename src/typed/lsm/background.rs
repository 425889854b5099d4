//! Work that readers ask for and do not wait for: a bounded queue, with one job for each key.
//!
//! Workers are started when there are jobs and end when there are none, so an idle tenant costs no
//! thread.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, RefUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread;

use super::lock;
use crate::{Charge, Error, Tenant};

pub type Task = Box<dyn FnOnce() + Send>;

/// The most jobs that wait at a time.
const CAPACITY: usize = 64;
/// What a job's closure is charged as.
const CLOSURE_BYTES: usize = 64;

/// Starts a worker.
#[derive(Clone)]
pub struct Spawner(pub Arc<dyn Fn(Task) + Send + Sync>);

// If it panics, the task is dropped, which `Worker` allows for.
impl RefUnwindSafe for Spawner {}

impl Default for Spawner {
    fn default() -> Self {
        // If the system refuses a thread, the task is dropped, which `Worker` allows for.
        Self(Arc::new(|task| drop(thread::Builder::new().name("blockwash-lsm".into()).spawn(task))))
    }
}

pub enum Submission {
    Queued,
    Duplicate,
    Refused,
}

pub struct Background<K> {
    queue: Arc<Queue<K>>,
    spawner: Spawner,
    most_workers: usize,
    _charge: Charge,
}

struct Queue<K> {
    state: Mutex<State<K>>,
    idle: Condvar,
}

struct State<K> {
    waiting: VecDeque<(K, Task)>,
    /// With whether the job is still wanted.
    running: Vec<(K, bool)>,
    workers: usize,
}

impl<K: Copy + Eq + Send + 'static> Background<K> {
    pub fn new(tenant: &Tenant, spawner: Spawner, most_workers: usize) -> Result<Self, Error> {
        let _charge = tenant.charge(CAPACITY * (size_of::<(K, Task)>() + CLOSURE_BYTES))?;
        let state = State { waiting: VecDeque::new(), running: Vec::new(), workers: 0 };
        let queue = Arc::new(Queue { state: Mutex::new(state), idle: Condvar::new() });
        Ok(Self { queue, spawner, most_workers, _charge })
    }

    /// Queues `job`, unless the key has one. `admit` has the last word, and runs under the lock.
    pub fn submit(&self, key: K, admit: impl FnOnce() -> bool, job: Task) -> Submission {
        let mut state = lock(&self.queue.state);
        if state.waiting.iter().any(|job| job.0 == key)
            || state.running.iter().any(|job| job.0 == key)
        {
            return Submission::Duplicate;
        }
        if state.waiting.len() == CAPACITY || !admit() {
            return Submission::Refused;
        }
        state.waiting.push_back((key, job));
        if state.workers < self.most_workers {
            state.workers += 1;
            drop(state);
            let worker = Worker(Some(Arc::clone(&self.queue)));
            (self.spawner.0)(Box::new(move || worker.run()));
        }
        Submission::Queued
    }

    /// Drops the waiting jobs that match, and tells the running ones through [`Self::is_wanted`].
    pub fn cancel(&self, matches: impl Fn(&K) -> bool) {
        let mut state = lock(&self.queue.state);
        let cancelled: VecDeque<_>;
        (cancelled, state.waiting) = state.waiting.drain(..).partition(|job| matches(&job.0));
        state.running.iter_mut().for_each(|(key, wanted)| *wanted &= !matches(key));
        // Closures are user code, even when they are only dropped.
        drop(state);
        drop(cancelled);
    }

    pub fn is_wanted(&self, key: K) -> bool {
        lock(&self.queue.state).running.contains(&(key, true))
    }

    pub fn wait_until_idle(&self) {
        let idle = self.queue.idle.wait_while(lock(&self.queue.state), |state| state.workers > 0);
        drop(idle.unwrap_or_else(PoisonError::into_inner));
    }
}

/// One of [`State::workers`]. Holds `None` once it has begun to run.
struct Worker<K>(Option<Arc<Queue<K>>>);

impl<K: Copy + Eq> Worker<K> {
    fn run(mut self) {
        let Some(queue) = self.0.take() else { return };
        let mut state = lock(&queue.state);
        while let Some((key, job)) = state.waiting.pop_front() {
            state.running.push((key, true));
            drop(state);
            // A job that panics has failed, and the panic hook has said so. The others go on.
            let _ = catch_unwind(AssertUnwindSafe(job));
            state = lock(&queue.state);
            state.running.retain(|job| job.0 != key);
        }
        state.workers -= 1;
        queue.idle.notify_all();
    }
}

impl<K> Drop for Worker<K> {
    /// It never ran. Jobs that no worker is left for must not keep their keys from trying again.
    fn drop(&mut self) {
        let Some(queue) = &self.0 else { return };
        let mut state = lock(&queue.state);
        state.workers -= 1;
        let stranded = (state.workers == 0).then(|| std::mem::take(&mut state.waiting));
        drop(state);
        drop(stranded);
        queue.idle.notify_all();
    }
}
