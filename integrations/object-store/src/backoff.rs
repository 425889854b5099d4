//! Stops the adapter from repeating what does not work on this store.
//!
//! A store cannot be asked what it supports, and its errors do not tell a missing feature from an
//! outage. So nothing is given up for good: what has failed is left out for some reads, and then
//! tried again. No answer depends on this, only its cost.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Mutex, MutexGuard, PoisonError};

use object_store::path::Path;

/// How many reads go without a tactic after it has failed once, twice, and more often in a row.
const PAUSES: [u16; 3] = [0, 16, 256];

/// Past this many, the paths' own failures are forgotten.
const MOST_PATHS: usize = 1024;

/// Something that the adapter does and the caller did not ask for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Tactic {
    /// Spending anything on an unknown object, in the hope that it can be cached.
    Learn,
    /// Widening an object's first read to whole parts.
    Widen,
    /// Asking for a known object's missing parts.
    Parts,
    IfMatch,
    Head,
    /// Caching what is written, in the hope that `Revalidate` can use it.
    Fill,
    /// Waiting a moment for the disk.
    Pace,
}

#[derive(Default)]
pub struct Backoff {
    hasher: RandomState,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// A path counts here only once, so that one odd object does not hold back the others.
    store: HashMap<Tactic, Failures>,
    paths: HashMap<(Tactic, u64), Failures>,
}

impl State {
    fn add_to_path(&mut self, key: (Tactic, u64)) {
        if self.paths.len() == MOST_PATHS && !self.paths.contains_key(&key) {
            self.paths.clear();
        }
        self.paths.entry(key).or_default().add();
    }
}

#[derive(Default)]
struct Failures {
    in_a_row: usize,
    pause: u16,
}

impl Failures {
    fn add(&mut self) {
        self.pause = PAUSES[self.in_a_row.min(PAUSES.len() - 1)];
        self.in_a_row = self.in_a_row.saturating_add(1);
    }

    /// Counts one read against the pause, if there is one.
    fn skips(&mut self) -> bool {
        self.pause.checked_sub(1).map(|left| self.pause = left).is_some()
    }
}

impl Backoff {
    /// Whether this read is to try `tactic`.
    pub fn allows(&self, tactic: Tactic, path: &Path) -> bool {
        let (key, mut state) = self.lock(tactic, path);
        !(state.paths.get_mut(&key).is_some_and(Failures::skips)
            || state.store.get_mut(&tactic).is_some_and(Failures::skips))
    }

    pub fn worked(&self, tactic: Tactic, path: &Path) {
        let (key, mut state) = self.lock(tactic, path);
        state.paths.remove(&key);
        state.store.remove(&tactic);
    }

    pub fn failed(&self, tactic: Tactic, path: &Path) {
        let (key, mut state) = self.lock(tactic, path);
        if !state.paths.contains_key(&key) {
            state.store.entry(tactic).or_default().add();
        }
        state.add_to_path(key);
    }

    /// `tactic` found that the object has changed, which says nothing of the store. But one that
    /// has changed every time cannot be cached, as when a store makes up its ETag or time.
    pub fn found_change(&self, tactic: Tactic, path: &Path) {
        let tactic = if tactic == Tactic::IfMatch { Tactic::Parts } else { tactic };
        let (key, mut state) = self.lock(tactic, path);
        state.add_to_path(key);
    }

    pub fn note(&self, tactic: Tactic, path: &Path, has_worked: bool) {
        if has_worked { self.worked(tactic, path) } else { self.failed(tactic, path) }
    }

    fn lock(&self, tactic: Tactic, path: &Path) -> ((Tactic, u64), MutexGuard<'_, State>) {
        let key = (tactic, self.hasher.hash_one(path));
        (key, self.state.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pause(backoff: &Backoff, path: &Path) -> usize {
        (0..).take_while(|_| !backoff.allows(Tactic::Head, path)).count()
    }

    #[test]
    fn pauses_grow_for_one_path_and_tactic_and_end_with_a_success() {
        let (backoff, odd, other) = (Backoff::default(), Path::from("odd"), Path::from("other"));
        for expected in [0, 16, 256, 256] {
            backoff.failed(Tactic::Head, &odd);
            assert!(backoff.allows(Tactic::Head, &other) && backoff.allows(Tactic::Widen, &odd));
            assert_eq!(pause(&backoff, &odd), expected);
        }
        backoff.failed(Tactic::Head, &odd);
        backoff.worked(Tactic::Head, &odd);
        assert_eq!(pause(&backoff, &odd), 0);
    }

    #[test]
    fn failures_on_many_paths_pause_the_whole_store_in_bounded_memory() {
        let backoff = Backoff::default();
        for number in 0..3 * MOST_PATHS {
            backoff.failed(Tactic::Head, &Path::from(number.to_string()));
        }
        assert_eq!(pause(&backoff, &Path::from("new")), 256);
        assert!(backoff.state.lock().unwrap().paths.len() <= MOST_PATHS);
    }
}
