//! Expiry on the trace's clock for the peers, which have none or go by the real one.

use std::collections::BTreeSet;

use ahash::AHashMap;

use super::Key;

/// Holds at most one deadline for each key.
#[derive(Default)]
pub struct Deadlines {
    by_key: AHashMap<Key, u64>,
    by_time: BTreeSet<(u64, Key)>,
}

impl Deadlines {
    pub fn set(&mut self, key: Key, deadline: Option<u64>) {
        if let Some(old) = self.by_key.remove(&key) {
            self.by_time.remove(&(old, key));
        }
        if let Some(deadline) = deadline {
            self.by_key.insert(key, deadline);
            self.by_time.insert((deadline, key));
        }
    }

    /// Takes a key whose time is up.
    pub fn pop_due(&mut self, now: u64) -> Option<Key> {
        let &(_, key) = self.by_time.first().filter(|(deadline, _)| *deadline <= now)?;
        self.set(key, None);
        Some(key)
    }
}
