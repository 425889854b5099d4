//! Lets those who waited for a computation tell that it failed or was cancelled.
//!
//! They get no result either if it may not be shared. But then each has to compute its own, whereas
//! otherwise one can do so for all.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Keys that share their counts cost each other a wait, and no more.
const STRIPES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Failed,
    Cancelled,
}

/// One for each [`Ending`]. The end of the load orders a count before its waiters' second look.
#[derive(Default)]
pub struct Counts([AtomicU32; 2]);

impl Counts {
    pub fn add(&self, ending: Ending) {
        self.0[ending as usize].fetch_add(1, Relaxed);
    }

    pub fn read(&self) -> [u32; 2] {
        self.0.each_ref().map(|count| count.load(Relaxed))
    }

    pub fn ending_since(&self, earlier: [u32; 2]) -> Option<Ending> {
        let now = self.read();
        [Ending::Failed, Ending::Cancelled]
            .into_iter()
            .find(|&it| now[it as usize] != earlier[it as usize])
    }
}

#[derive(Default)]
pub struct Failures {
    stripes: [Counts; STRIPES],
    hasher: RandomState,
}

impl Failures {
    pub fn counts_of(&self, key: &[u8]) -> &Counts {
        &self.stripes[self.hasher.hash_one(key) as usize % STRIPES]
    }
}
