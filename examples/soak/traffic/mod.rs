//! The requests to each kind of cache, and the check of each answer.

mod catalog;
mod entries;
mod files;
mod leaks;
mod leases;
mod log;
mod objects;
mod queries;
mod regions;

use blockwash::LoadError;
use rand::RngExt;
use rand::rngs::SmallRng;

pub use self::catalog::Catalog;
pub use self::entries::Entries;
pub use self::files::Files;
pub use self::leaks::leaked_bytes;
pub use self::leases::Leases;
pub use self::log::Log;
pub use self::objects::{Objects, living_objects};
pub use self::queries::Queries;
pub use self::regions::Regions;
use crate::faults::Failed;

pub trait Traffic: Send + Sync {
    /// Makes one request.
    fn step(&self, random: &mut SmallRng);
}

/// A number below `count`. A few are so hot that threads meet on them.
fn pick(random: &mut SmallRng, count: u64) -> u64 {
    let among = [4, count / 16, count][random.random_range(0..3)];
    random.random_range(0..among.clamp(1, count))
}

/// A load fails only if its own loader does, however full the pool is.
#[track_caller]
fn unless_failed<T>(outcome: Result<T, LoadError<Failed>>) -> Option<T> {
    match outcome {
        Ok(loaded) => Some(loaded),
        Err(LoadError::Loader(Failed)) => None,
        Err(error) => panic!("unexpected error: {error}"),
    }
}
