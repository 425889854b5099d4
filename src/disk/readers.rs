//! Threads that make the reads, so that no caller waits longer than the limit, and no task at all.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::task::{Poll, Waker};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::device::{self, Device};
use super::space::Pieces;
use crate::arena::Buffer;
use crate::notify::Callback;
use crate::os::lock;

const MOST_THREADS: usize = 64;
/// A read beyond these is a miss.
const MOST_QUEUED: usize = 4096;
const IDLE_LIFE: Duration = Duration::from_secs(10);
/// Tasks' limits are looked at so many times within one.
const LOOKS: u32 = 8;

/// The pages to read.
pub struct Read {
    pub pieces: Pieces,
    pub len: usize,
}

impl Read {
    pub fn run(&self, device: &dyn Device) -> io::Result<Buffer> {
        let mut buffer = device::pages(self.len)?;
        self.pieces.read(device, buffer.bytes_mut()).map(|()| buffer)
    }
}

enum Waiter {
    Thread(Thread),
    Task(Waker),
}

pub struct Request {
    read: Read,
    deadline: Instant,
    state: Mutex<(Option<io::Result<Buffer>>, Option<Waiter>)>,
}

impl Request {
    /// Wakes whoever waits, to find this outcome or else that the time is up.
    fn end(&self, outcome: Option<io::Result<Buffer>>) {
        let mut state = lock(&self.state);
        state.0 = outcome.or(state.0.take());
        let waiter = { state }.1.take();
        match waiter {
            Some(Waiter::Thread(thread)) => thread.unpark(),
            Some(Waiter::Task(waker)) => Callback::run(|| waker.wake()),
            None => {}
        }
    }

    fn poll_for(&self, waiter: Waiter) -> Poll<io::Result<Buffer>> {
        let mut state = lock(&self.state);
        let is_late =
            || (Instant::now() >= self.deadline).then(|| Err(io::ErrorKind::TimedOut.into()));
        if let Some(outcome) = state.0.take().or_else(is_late) {
            return Poll::Ready(outcome);
        }
        // A waker is user code, so the one that is replaced is dropped after the guard.
        let replaced = state.1.replace(waiter);
        drop((state, replaced));
        Poll::Pending
    }

    pub fn wait(&self) -> io::Result<Buffer> {
        loop {
            if let Poll::Ready(outcome) = self.poll_for(Waiter::Thread(thread::current())) {
                return outcome;
            }
            thread::park_timeout(self.deadline.saturating_duration_since(Instant::now()));
        }
    }

    pub async fn ready(&self) -> io::Result<Buffer> {
        std::future::poll_fn(|context| self.poll_for(Waiter::Task(context.waker().clone()))).await
    }
}

#[derive(Default)]
struct State {
    /// A request whose caller has given up is not made.
    queue: VecDeque<Weak<Request>>,
    threads: usize,
    idle: usize,
    /// The requests of tasks, which have no timer of their own, and whether a thread looks after them.
    watched: VecDeque<Weak<Request>>,
    has_watchdog: bool,
    is_closed: bool,
}

pub struct Readers {
    device: Arc<dyn Device>,
    pub limit: Duration,
    state: Mutex<State>,
    work: Condvar,
}

impl Readers {
    pub fn new(device: &Arc<dyn Device>, limit: Duration) -> Arc<Self> {
        Arc::new(Self {
            device: Arc::clone(device),
            limit,
            state: Mutex::default(),
            work: Condvar::new(),
        })
    }

    /// `None` if there are too many already, or no thread can be had.
    pub fn submit(self: &Arc<Self>, read: Read, is_for_task: bool) -> Option<Arc<Request>> {
        let request = Arc::new(Request {
            read,
            deadline: Instant::now() + self.limit,
            state: Mutex::default(),
        });
        let mut state = lock(&self.state);
        if state.queue.len() >= state.idle && state.threads < MOST_THREADS && !state.is_closed {
            state.threads += usize::from(self.spawn("blockwash-read", Self::serve));
        }
        if is_for_task {
            state.has_watchdog = state.has_watchdog || self.spawn("blockwash-watch", Self::watch);
            while state.watched.pop_front_if(|it| it.strong_count() == 0).is_some() {}
            state.watched.push_back(Arc::downgrade(&request));
        }
        if state.threads == 0 || state.is_closed || state.queue.len() >= MOST_QUEUED {
            return None;
        }
        state.queue.push_back(Arc::downgrade(&request));
        drop(state);
        self.work.notify_one();
        Some(request)
    }

    fn spawn(self: &Arc<Self>, name: &str, body: fn(&Self)) -> bool {
        let this = Arc::clone(self);
        thread::Builder::new()
            .name(name.into())
            .stack_size(256 << 10)
            .spawn(move || body(&this))
            .is_ok()
    }

    fn serve(&self) {
        loop {
            let mut state = lock(&self.state);
            state.idle += 1;
            let is_idle = |it: &mut State| it.queue.is_empty() && !it.is_closed;
            state = self
                .work
                .wait_timeout_while(state, IDLE_LIFE, is_idle)
                .unwrap_or_else(PoisonError::into_inner)
                .0;
            state.idle -= 1;
            let Some(request) = state.queue.pop_front() else { return state.threads -= 1 };
            drop(state);
            if let Some(request) = request.upgrade() {
                request.end(Some(request.read.run(&*self.device)));
            }
        }
    }

    fn watch(&self) {
        loop {
            thread::sleep((self.limit / LOOKS).min(Duration::from_millis(125)));
            let (now, mut late, mut state) = (Instant::now(), Vec::new(), lock(&self.state));
            let watched = Vec::from_iter(state.watched.drain(..).filter_map(|it| it.upgrade()));
            for request in &watched {
                if request.deadline <= now {
                    late.push(request)
                } else {
                    state.watched.push_back(Arc::downgrade(request))
                }
            }
            state.has_watchdog = !state.watched.is_empty();
            let goes_on = { state }.has_watchdog;
            late.into_iter().for_each(|request| request.end(None));
            if !goes_on {
                return;
            }
        }
    }

    /// The threads end once the queue is empty. One that hangs is left behind.
    pub fn close(&self) {
        lock(&self.state).is_closed = true;
        self.work.notify_all();
    }
}
