//! One tenant's washes and jobs that have begun and not yet ended.
//!
//! Each has a ticket from its first step to its last, so that anyone can wait for it. A **job** is the
//! step that runs the tenant's listeners or destructors.

use std::collections::VecDeque;
use std::task::Waker;
use std::thread::{self, ThreadId};
use std::time::Instant;

use crate::os::Process;
use crate::policy::PATIENCE;

/// Later work has a higher one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

struct Work {
    ticket: Ticket,
    /// When its job was left to the notifiers, and the room that it holds up.
    posted: Option<(Instant, usize)>,
    /// The thread that is in its job.
    runner: Option<ThreadId>,
}

pub struct Backlog<J> {
    next: Ticket,
    /// The oldest comes first.
    open: Vec<Work>,
    queue: VecDeque<(Ticket, J)>,
    /// The process whose notifiers know of the queue, if any do.
    served_in: Option<Process>,
    wakers: Vec<Waker>,
}

impl<J> Default for Backlog<J> {
    fn default() -> Self {
        let (open, queue, wakers) = Default::default();
        Self { next: Ticket(0), open, queue, served_in: None, wakers }
    }
}

impl<J> Backlog<J> {
    pub fn open(&mut self) -> Ticket {
        let ticket = self.next;
        self.next = Ticket(ticket.0 + 1);
        self.open.push(Work { ticket, posted: None, runner: None });
        ticket
    }

    fn work(&mut self, ticket: Ticket) -> &mut Work {
        self.open.iter_mut().find(|work| work.ticket == ticket).expect("an open ticket")
    }

    /// Returns whether the caller has to tell the notifiers.
    pub fn post(&mut self, ticket: Ticket, job: J, bytes: usize) -> bool {
        self.work(ticket).posted = Some((Instant::now(), bytes));
        self.queue.push_back((ticket, job));
        !self.served_in.replace(Process::current()).is_some_and(Process::is_current)
    }

    /// For a job that this thread is about to run.
    pub fn start(&mut self, ticket: Ticket) {
        self.work(ticket).runner = Some(thread::current().id());
    }

    /// The oldest job in the queue, for this thread to run.
    pub fn take(&mut self) -> Option<(Ticket, J)> {
        self.queue.pop_front().inspect(|&(ticket, _)| self.start(ticket))
    }

    /// For the end of a notifier's turn. Returns whether it needs another.
    pub fn stays_served(&mut self) -> bool {
        self.served_in.take_if(|_| self.queue.is_empty());
        self.has_queue()
    }

    /// For a queue that no notifier will come to.
    pub fn stop_serving(&mut self) {
        self.served_in = None;
    }

    /// Returns the tasks to wake if it had a job, once no lock is held.
    pub fn close(&mut self, ticket: Ticket) -> Vec<Waker> {
        let had_job = self.work(ticket).runner.is_some();
        self.open.retain(|work| work.ticket != ticket);
        if had_job { std::mem::take(&mut self.wakers) } else { Vec::new() }
    }

    /// Has `waker` woken when the next job ends. Gives it back if it would be anyway.
    pub fn wake_later(&mut self, waker: Waker) -> Option<Waker> {
        if self.wakers.iter().any(|known| known.will_wake(&waker)) {
            return Some(waker);
        }
        self.wakers.push(waker);
        None
    }

    pub fn is_open(&self, ticket: Ticket) -> bool {
        self.open.iter().any(|work| work.ticket == ticket)
    }

    pub fn tickets(&self) -> impl Iterator<Item = Ticket> {
        self.open.iter().map(|work| work.ticket)
    }

    /// Of the work that has reached its job.
    pub fn jobs(&self) -> impl Iterator<Item = Ticket> {
        self.open.iter().filter(|it| it.posted.is_some() || it.runner.is_some()).map(|it| it.ticket)
    }

    pub fn has_queue(&self) -> bool {
        !self.queue.is_empty()
    }

    /// Whether any thread is in one of its jobs.
    pub fn is_running(&self) -> bool {
        self.open.iter().any(|work| work.runner.is_some())
    }

    /// How many of its jobs this thread is in.
    pub fn depth(&self) -> usize {
        let runners = self.open.iter().filter_map(|work| work.runner);
        runners.filter(|&runner| runner == thread::current().id()).count()
    }

    /// The room that jobs hold up which were left to the notifiers.
    pub fn posted_bytes(&self) -> usize {
        self.open.iter().filter_map(|work| work.posted).map(|(_, bytes)| bytes).sum()
    }

    /// Whether one of those is overdue.
    pub fn is_late(&self) -> bool {
        let oldest = self.open.iter().filter_map(|work| work.posted).map(|(since, _)| since).min();
        oldest.is_some_and(|since| since.elapsed() >= PATIENCE)
    }
}
