//! Loom's condition variable, with the methods of the standard one that it lacks.

use std::ops::Deref;
use std::sync::LockResult;
use std::time::Duration;

use super::MutexGuard;

#[derive(Debug, Default)]
pub struct Condvar(loom::sync::Condvar);

impl Condvar {
    pub fn wait_while<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        mut pending: impl FnMut(&mut T) -> bool,
    ) -> LockResult<MutexGuard<'a, T>> {
        while pending(&mut guard) {
            guard = self.wait(guard)?;
        }
        Ok(guard)
    }

    /// Time does not pass under loom, so this never times out.
    pub fn wait_timeout_while<'a, T>(
        &self,
        guard: MutexGuard<'a, T>,
        _limit: Duration,
        pending: impl FnMut(&mut T) -> bool,
    ) -> LockResult<(MutexGuard<'a, T>, ())> {
        Ok((self.wait_while(guard, pending).unwrap(), ()))
    }

    pub fn new() -> Self {
        Self::default()
    }
}

impl Deref for Condvar {
    type Target = loom::sync::Condvar;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
