//! Locking a mutex of the standard library, also where the loom models replace those of `sync`.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// No user code runs under the library's locks, so a poisoned one means a failed assertion that
/// has been reported already. Going on keeps destructors from panicking in turn.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
