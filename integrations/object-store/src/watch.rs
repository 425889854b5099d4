//! Tells a read that needs several requests of a write between them.
//!
//! The ETag nearly does that. But a local file's is its inode, size and time, and two quick writes
//! can bring all three back.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use object_store::path::Path;

/// Has an entry for each path that such a read is under way for.
#[derive(Clone, Default)]
pub struct Watches(Arc<Mutex<HashMap<Path, Watched>>>);

#[derive(Default)]
struct Watched {
    readers: usize,
    writes: u64,
}

impl Watches {
    pub fn watch(&self, path: &Path) -> Watch {
        let mut paths = self.lock();
        let watched = paths.entry(path.clone()).or_default();
        watched.readers += 1;
        Watch { watches: self.clone(), path: path.clone(), writes: watched.writes }
    }

    pub fn report_write(&self, path: &Path) {
        if let Some(watched) = self.lock().get_mut(path) {
            watched.writes += 1;
        }
    }

    fn lock(&self) -> MutexGuard<'_, HashMap<Path, Watched>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub struct Watch {
    watches: Watches,
    path: Path,
    writes: u64,
}

impl Watch {
    pub fn saw_write(&self) -> bool {
        self.watches.lock()[&self.path].writes != self.writes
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
