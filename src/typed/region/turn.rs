//! Callers that lack the same thing take turns to ask the driver for it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Instant;

use super::cache::RegionCache;
use super::key::Locator;
use crate::{Claim, Load};

/// One failed request passes the turn to one waiter. After the second, all ask for themselves, so
/// that nobody sits through the failures of all who came before.
const MOST_WAITS: u32 = 2;

/// What a request is for. Callers with the same errand wait for each other.
#[derive(Hash)]
pub enum Errand<'a> {
    /// Whatever has become of the entry with this serial.
    Reload(u64),
    Locate(Locator<'a>),
    ScanFrom(&'a [u8]),
    Resolve(u64),
}

pub enum Turn<'a> {
    /// This caller asks. Others wait until it is dropped.
    Mine {
        _duty: Option<Load<'a, u64>>,
    },
    /// Another caller's turn has ended.
    Waited,
    TimedOut,
}

/// Until when a blocking call waits for others. An async one has no limit, and never blocks.
pub type Deadline = Option<Instant>;

/// One caller's waits for one thing.
pub struct Queue {
    deadline: Deadline,
    waits: u32,
}

impl Queue {
    pub fn until(deadline: Deadline) -> Self {
        Self { deadline, waits: 0 }
    }

    /// Whatever it returns, the cache may have the answer by then.
    pub async fn next<'a, D>(&mut self, cache: &'a RegionCache<D>, errand: Errand<'_>) -> Turn<'a> {
        // Errands whose hashes collide wait for each other, and no more.
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let hash = hasher.hash_one((cache.0.settings.lifetime.seed, errand));
        let duty = match cache.0.table.claim(hash) {
            Claim::Load(duty) => Some(duty),
            Claim::Wait(_) if self.waits >= MOST_WAITS => None,
            Claim::Wait(wait) => {
                self.waits += 1;
                let Some(deadline) = self.deadline else {
                    wait.await;
                    return Turn::Waited;
                };
                let left = deadline.saturating_duration_since(Instant::now());
                return wait.wait_timeout(left).map_or(Turn::TimedOut, |_| Turn::Waited);
            }
            Claim::Hit(_) => unreachable!("nothing is stored under the name of an errand"),
        };
        self.waits = 0;
        Turn::Mine { _duty: duty }
    }
}
