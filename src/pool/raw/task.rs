//! Async writes. Where a thread would sleep, their attempt fails, and is made again later.

use super::RawCache;
use crate::Error;
use crate::washer::Search;

/// The search for room that an async write keeps between attempts. `None` for a write that may block.
pub type Task<'t, 's> = Option<&'t mut Search<'s>>;

/// Whether the attempt that has just failed will be made again, and so is no refusal.
pub fn is_pending(task: &Task<'_, '_>) -> bool {
    task.as_ref().is_some_and(|search| search.is_pending())
}

pub async fn retry_as_task<T>(
    cache: &RawCache,
    mut attempt: impl FnMut(Task<'_, '_>) -> Result<T, Error>,
) -> Result<T, Error> {
    cache.washer.retry_as_task(&cache.owner, |search| attempt(Some(search))).await
}
