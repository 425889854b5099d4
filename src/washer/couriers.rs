//! Threads that call listeners and drop objects, so that a slow one delays no other tenant.
//!
//! A writer calls its own tenant's listeners itself. What it or the background thread washes of
//! another tenant's is posted here. One courier serves all tenants while their listeners are prompt,
//! and another starts when all are held up. No tenant has two at once.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use super::background::{IS_BACKGROUND, Then, in_steps};
use super::{Asking, Washer};
use crate::arena::Unread;
use crate::policy::Asker;
use crate::store::{Counted, Farewells, PartitionId, TenantId};

const MOST_COURIERS: usize = 64;
/// A courier that has been with one block for this long is held up.
pub const PROMPT: Duration = Duration::from_millis(10);

/// User code that is owed to one tenant.
pub struct Parcel {
    pub cargo: Cargo,
    pub tenant: TenantId,
    /// The room that it holds up, if it has been posted.
    pub posted: usize,
}

pub enum Cargo {
    Farewells { farewells: Farewells, _counted: Counted },
    Objects(PartitionId, Unread),
}

#[derive(Default)]
pub struct Couriers(Mutex<Post>);

#[derive(Default)]
struct Post {
    parcels: VecDeque<Parcel>,
    /// The tenants that are being served, and since when.
    rounds: Vec<(TenantId, Instant)>,
    idle: Vec<Thread>,
    threads: Vec<JoinHandle<()>>,
    /// Couriers that have been called, and have yet to look for a parcel.
    called: usize,
    is_closed: bool,
}

impl Post {
    fn next(&self) -> Option<usize> {
        self.parcels.iter().position(|it| self.rounds.iter().all(|round| round.0 != it.tenant))
    }

    fn take(&mut self) -> Option<Parcel> {
        let parcel = self.parcels.remove(self.next()?)?;
        self.rounds.push((parcel.tenant, Instant::now()));
        Some(parcel)
    }
}

impl Washer {
    fn post(&self) -> std::sync::MutexGuard<'_, Post> {
        self.couriers.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    /// Only a tenant's own writers, and whoever asked for washing by name, run its code.
    pub(super) fn is_posted(&self, (asker, own): Asking, tenant: TenantId) -> bool {
        let is_writer = matches!(asker, Asker::Writer | Asker::Listener);
        (IS_BACKGROUND.get() || is_writer && own != Some(tenant)) && self.has_thread()
    }

    pub(super) fn hand_over(&self, parcel: Parcel) {
        self.post().parcels.push_back(parcel);
        if !self.call_courier() {
            while self.deliver_posted() {}
        }
    }

    /// Sees to it that a waiting parcel is taken. Returns false if there is no thread to do so.
    pub(super) fn call_courier(&self) -> bool {
        let mut post = self.post();
        if post.called > 0 || post.next().is_none() {
            return !post.is_closed;
        }
        let are_held_up = post.rounds.len() >= post.threads.len()
            && post.rounds.iter().all(|(_, since)| since.elapsed() > PROMPT);
        if let Some(idle) = post.idle.pop() {
            post.called += 1;
            drop(post);
            idle.unpark();
            return true;
        }
        if (are_held_up || post.threads.is_empty())
            && post.threads.len() < MOST_COURIERS
            && !post.is_closed
        {
            let mut was_called = true;
            let serve = in_steps(self.this.clone(), move |washer| washer.serve(&mut was_called));
            let thread = thread::Builder::new().name("blockwash-evict".into()).spawn(serve).ok();
            post.called += usize::from(thread.is_some());
            post.threads.extend(thread);
        }
        !post.threads.is_empty()
    }

    fn serve(&self, was_called: &mut bool) -> Then {
        let (me, mut post) = (thread::current(), self.post());
        if post.idle.iter().any(|idle| idle.id() == me.id()) {
            return Then::Sleep(None);
        }
        post.called -= usize::from(std::mem::take(was_called));
        if let Some(parcel) = post.take() {
            drop(post);
            self.finish_round(parcel);
            return Then::Continue;
        }
        if post.is_closed {
            return Then::End;
        }
        post.idle.push(me);
        *was_called = true;
        Then::Sleep(None)
    }

    /// Does a courier's work for one parcel. Returns false if there was none to take.
    pub(super) fn deliver_posted(&self) -> bool {
        let parcel = self.post().take();
        parcel.map(|parcel| self.finish_round(parcel)).is_some()
    }

    fn finish_round(&self, parcel: Parcel) {
        struct Round<'a>(&'a Washer, TenantId);
        impl Drop for Round<'_> {
            fn drop(&mut self) {
                self.0.post().rounds.retain(|round| round.0 != self.1);
            }
        }
        let _round = Round(self, parcel.tenant);
        self.deliver(parcel);
    }

    /// Runs the user code on this thread.
    pub(super) fn deliver(&self, parcel: Parcel) {
        struct Receipt<'a>(&'a Washer, TenantId, usize);
        impl Drop for Receipt<'_> {
            fn drop(&mut self) {
                let mut books = self.0.books();
                books.notices.settle(self.1, self.2);
                books.release_unpinned();
                books.announce_progress();
            }
        }
        let _receipt = Receipt(self, parcel.tenant, parcel.posted);
        match parcel.cargo {
            Cargo::Farewells { farewells, _counted } => farewells.deliver(),
            Cargo::Objects(partition, objects) => self.drop_objects(partition, objects),
        }
    }

    /// Has the couriers end once all is delivered, and returns their threads.
    pub(super) fn dismiss_couriers(&self) -> Vec<JoinHandle<()>> {
        let mut post = self.post();
        post.is_closed = true;
        post.called += post.idle.len();
        post.idle.drain(..).for_each(|idle| idle.unpark());
        std::mem::take(&mut post.threads)
    }
}
