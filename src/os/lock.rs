//! Locking a mutex of the standard library, also where the loom models replace those of `sync`.
//!
//! Such a mutex wakes one sleeper, and that wakes the next only once it has had a core. With many threads to a
//! core, the queue behind a holder that was preempted then takes seconds to clear, though the lock is free
//! nearly all of that time. So only one thread for each core queues, and the others try again now and then.
//! Threads that each have a core, as an executor's do, are therefore never put to sleep for a time.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::Duration;
use std::{ptr, thread};

use super::cores;

/// The pause between two tries doubles.
const PAUSE: RangeInclusive<Duration> = Duration::from_micros(50)..=Duration::from_millis(8);

/// How many threads are queued, by the mutex's address. It is advice: mutexes can share a count, and a forked
/// child keeps its parent's.
static QUEUED: [AtomicUsize; 1021] = [const { AtomicUsize::new(0) }; _];

/// No user code runs under the library's locks, so a poisoned one means a failed assertion that
/// has been reported already. Going on keeps destructors from panicking in turn.
#[inline]
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    try_lock(mutex).unwrap_or_else(|| lock_contended(mutex))
}

#[inline]
fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    match mutex.try_lock() {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

#[cold]
fn lock_contended<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    let (queued, mut pause) = (&QUEUED[ptr::from_ref(mutex).addr() % QUEUED.len()], *PAUSE.start());
    loop {
        if queued.try_update(Relaxed, Relaxed, |it| (it < cores()).then_some(it + 1)).is_ok() {
            let guard = mutex.lock().unwrap_or_else(PoisonError::into_inner);
            queued.fetch_sub(1, Relaxed);
            return guard;
        }
        thread::sleep(pause);
        if let Some(guard) = try_lock(mutex) {
            return guard;
        }
        pause = (2 * pause).min(*PAUSE.end());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crowd_behind_one_holder_all_get_their_turns() {
        let (count, arrived) = (Mutex::new(0), AtomicUsize::new(0));
        thread::scope(|scope| {
            let _held = lock(&count);
            for _ in 0..32 {
                scope.spawn(|| {
                    arrived.fetch_add(1, Relaxed);
                    (0..100).for_each(|_| *lock(&count) += 1);
                });
            }
            while arrived.load(Relaxed) < 32 {
                thread::yield_now();
            }
        });
        assert_eq!(*lock(&count), 3200);
    }
}
