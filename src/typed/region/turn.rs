//! Callers that lack the same thing take turns to ask the driver for it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::Instant;

use super::error::Error;
use super::key::Locator;
use super::routes::Routes;
use crate::LoadError;
use crate::typed::block_on::block_on;

/// A turn can end well and leave nothing for its waiters, as when there is no room. After so many
/// they ask for themselves. The pool's loaders do the same about turns that fail.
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

    /// Does `work` while others with the same errand wait, or else waits for one of them and returns
    /// `None`. Either way the cache may have the answer by then.
    pub async fn take_turn<T, E>(
        &mut self,
        routes: &Routes,
        errand: Errand<'_>,
        work: impl Future<Output = Result<T, Error<E>>>,
    ) -> Result<Option<T>, Error<E>> {
        if self.waits == MOST_WAITS {
            self.waits = 0;
            return work.await.map(Some);
        }
        // Errands whose hashes collide wait for each other, and no more.
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        let hash = hasher.hash_one((routes.settings.lifetime.seed, errand));
        let (entry, mut output) = (routes.table.errand(&hash), None);
        let load = async {
            output = Some(work.await?);
            Ok(None::<u64>)
        };
        let ended = match self.deadline {
            None => entry.get_or_load_optional_async(load).await.map(drop),
            Some(deadline) => (entry
                .wait_at_most(deadline.saturating_duration_since(Instant::now())))
            .get_or_load_optional(|| block_on(load))
            .map(drop),
        };
        self.waits = if output.is_some() { 0 } else { self.waits + 1 };
        match ended {
            Ok(()) => Ok(output),
            Err(LoadError::Loader(error)) => Err(error),
            // Or it would have waited for itself.
            Err(_) => Err(Error::TimedOut),
        }
    }
}
