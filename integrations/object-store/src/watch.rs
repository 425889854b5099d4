//! Tells a read what has happened to its path since it began.
//!
//! The ETag nearly tells of a write between two requests. But a local file's is its inode, size and
//! time, and two quick writes can bring all three back.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use object_store::path::Path;

/// Has an entry for each path that a request is under way for.
#[derive(Clone, Default)]
pub struct Watches(Arc<Mutex<HashMap<Path, Watched>>>);

#[derive(Default)]
struct Watched {
    readers: usize,
    events: Events,
}

#[derive(Clone, Copy, Default)]
struct Events {
    /// Each keeps the answers that are on their way out of the cache.
    invalidations: u64,
    /// Each fails the reads that would otherwise mix two versions.
    writes: u64,
}

impl Watches {
    pub fn watch(&self, path: &Path) -> Watch {
        let mut paths = self.lock();
        let watched = paths.entry(path.clone()).or_default();
        watched.readers += 1;
        Watch { watches: self.clone(), path: path.clone(), before: watched.events }
    }

    pub fn report_invalidation(&self, path: &Path) {
        if let Some(watched) = self.lock().get_mut(path) {
            watched.events.invalidations += 1;
        }
    }

    pub fn report_write(&self, path: &Path) {
        if let Some(watched) = self.lock().get_mut(path) {
            watched.events.writes += 1;
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Path, Watched>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Watch {
    watches: Watches,
    path: Path,
    before: Events,
}

impl Watch {
    pub fn invalidations(&self) -> u64 {
        self.watches.lock()[&self.path].events.invalidations - self.before.invalidations
    }

    pub fn saw_invalidation(&self) -> bool {
        self.invalidations() > 0
    }

    pub fn saw_write(&self) -> bool {
        self.watches.lock()[&self.path].events.writes != self.before.writes
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut paths = self.watches.lock();
        let Some(watched) = paths.get_mut(&self.path) else { return };
        watched.readers -= 1;
        if watched.readers == 0 {
            paths.remove(&self.path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watch_sees_only_later_writes_to_its_path_and_leaves_nothing_behind() {
        let (watches, path) = (Watches::default(), Path::from("a"));
        let early = watches.watch(&path);
        watches.report_write(&path);
        let late = watches.watch(&path);
        watches.report_write(&Path::from("b"));
        assert!(early.saw_write());
        drop(early);
        assert!(!late.saw_write());
        drop(late);
        assert!(watches.lock().is_empty());
    }
}
