//! Asking for a round of the tier's work. All of this may be done under a lock.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread::Thread;

use super::store::Store;
use crate::os::lock;

#[derive(Default)]
pub struct Signals {
    /// Without, the pool's writers make the rounds and the reads.
    pub has_threads: bool,
    thread: OnceLock<Thread>,
    is_due: AtomicBool,
    is_urgent: AtomicBool,
    /// The stores that may have something for the keeper.
    listed: Mutex<Vec<Arc<Store>>>,
}

impl Signals {
    pub fn new(has_threads: bool) -> Self {
        Self { has_threads, ..Self::default() }
    }

    pub fn set_thread(&self, thread: &Thread) {
        self.thread.get_or_init(|| thread.clone());
    }

    pub fn call(&self) {
        if !self.is_due()
            && !self.is_due.swap(true, Relaxed)
            && let Some(thread) = self.thread.get()
        {
            thread.unpark();
        }
    }

    /// For a caller that waits until the queue is short, which batches that are not full would prevent.
    pub fn call_urgently(&self) {
        self.is_urgent.store(true, Relaxed);
        self.call();
    }

    pub fn take_urgency(&self) -> bool {
        self.is_urgent.swap(false, Relaxed)
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due.load(Relaxed)
    }

    pub fn begin_round(&self) {
        self.is_due.store(false, Relaxed);
    }

    pub fn list(&self, store: &Arc<Store>) {
        if !store.is_listed.load(Relaxed) && !store.is_listed.swap(true, Relaxed) {
            lock(&self.listed).push(Arc::clone(store));
        }
    }

    pub fn has_listed(&self) -> bool {
        !lock(&self.listed).is_empty()
    }

    pub fn take_listed(&self) -> Vec<Arc<Store>> {
        let stores = std::mem::take(&mut *lock(&self.listed));
        stores.iter().for_each(|store| store.is_listed.store(false, Relaxed));
        stores
    }
}
