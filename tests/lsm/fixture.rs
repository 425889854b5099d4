//! Pools, threads and executors for these tests.

use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use blockwash::{Charge, ManualClock, Pool, Quota, Tenant};

pub fn tenant() -> Tenant {
    tenant_with_clock(64 << 20).0
}

pub fn tenant_with_clock(max: usize) -> (Tenant, ManualClock) {
    let clock = ManualClock::new();
    let pool = Pool::builder(64 << 20).background_washer(false).clock(clock.clone()).build();
    (pool.unwrap().add_tenant("engine", Quota::new(0, max)).unwrap(), clock)
}

/// Washes out everything that the tenant has, and refuses new entries until this is dropped.
pub fn take_all_room(tenant: &Tenant) -> Vec<Charge> {
    (6..26).rev().filter_map(|shift| tenant.charge(1 << shift).ok()).collect()
}

pub fn ok<T>(value: T) -> Result<T, Infallible> {
    Ok(value)
}

/// For a loader that must not run.
pub fn never<T>() -> Result<T, Infallible> {
    panic!("this was to be answered from the cache")
}

/// Starts `threads` threads at once, and gives each its number.
pub fn race(threads: usize, work: impl Fn(usize) + Sync) {
    let (start, work) = (&Barrier::new(threads), &work);
    thread::scope(|scope| {
        for number in 0..threads {
            scope.spawn(move || {
                start.wait();
                work(number);
            });
        }
    });
}

#[derive(Clone, Default)]
pub struct Calls(Arc<AtomicUsize>);

impl Calls {
    /// Counts one, and gives other threads the chance to run into it.
    pub fn note(&self) {
        self.0.fetch_add(1, Relaxed);
        (0..20).for_each(|_| thread::yield_now());
    }

    pub fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

type Task = Box<dyn FnOnce() + Send>;

/// Background tasks that run only when the test says so.
#[derive(Clone, Default)]
pub struct Tasks(Arc<Mutex<Vec<Task>>>);

impl Tasks {
    pub fn spawner(&self) -> impl Fn(Task) + Send + Sync + 'static {
        let tasks = self.clone();
        move |task| tasks.0.lock().unwrap().push(task)
    }

    pub fn take(&self) -> Vec<Task> {
        std::mem::take(&mut self.0.lock().unwrap())
    }

    pub fn run(&self) {
        self.take().into_iter().for_each(|task| task());
    }
}
