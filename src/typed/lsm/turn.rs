//! One caller at a time, for loads whose results do not go under the key that was asked for.
//!
//! A turn is a load that never yields a value. So the pool queues the callers, hands over after a
//! panic or a cancellation, and notices recursion. A turn starts by looking at what the one before
//! it has left.

use crate::{Data, Entry, LoadError};

/// Nothing may ever be stored under the key of `entry`.
pub fn in_turn<V: Data + ?Sized, T, E>(
    entry: Entry<'_, '_, V>,
    turn: impl FnOnce() -> Result<T, E>,
) -> Result<T, LoadError<E>> {
    outcome(entry.get_or_load(|| Err::<&V, _>(turn())).err())
}

pub async fn in_turn_async<V: Data + ?Sized, T, E>(
    entry: Entry<'_, '_, V>,
    turn: impl Future<Output = Result<T, E>>,
) -> Result<T, LoadError<E>> {
    outcome(entry.get_or_load_async(async { Err::<&V, _>(turn.await) }).await.err())
}

fn outcome<T, E>(ended: Option<LoadError<Result<T, E>>>) -> Result<T, LoadError<E>> {
    match ended {
        Some(LoadError::Loader(outcome)) => outcome.map_err(LoadError::Loader),
        Some(LoadError::Recursive) => Err(LoadError::Recursive),
        Some(LoadError::TimedOut) => Err(LoadError::TimedOut),
        _ => unreachable!("a turn's key has no value"),
    }
}
