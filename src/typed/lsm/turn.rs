//! One caller at a time, for loads whose results do not go under the key that was asked for.
//!
//! A turn is a load that finds nothing. So the pool queues the callers, hands over after a failure,
//! a panic or a cancellation, and notices recursion. Before and after each turn, a caller looks at
//! what the others have left.

use std::pin::pin;
use std::time::{Duration, Instant};

use super::key::Key;
use super::wait::Patience;
use crate::{Cache, Data, LoadError};

/// A caller that has waited for so many turns that did not bring its answer loads beside the
/// others. The pool bounds only failures in a row, and callers may each want something else.
const MOST_TURNS: u32 = 3;

/// Returns what `find` finds, or else what `load` does. Nothing may ever be stored under `key`.
pub fn in_turn<V: Data + ?Sized, T, E>(
    (cache, key): (&Cache<Key, V>, &Key),
    patience: Patience,
    find: impl Fn() -> Option<T>,
    load: impl FnOnce() -> Result<T, E>,
) -> Result<T, LoadError<E>> {
    let deadline = patience.and_then(|limit| Instant::now().checked_add(limit));
    let mut load = Some(load);
    let mut load = || load.take().expect("a caller's own turn is its last")();
    for _ in 0..MOST_TURNS {
        let left =
            deadline.map_or(Duration::MAX, |it| it.saturating_duration_since(Instant::now()));
        let mut own = None;
        cache.entry(key).wait_at_most(left).get_or_load_optional(|| {
            own = Some(find().map_or_else(&mut load, Ok)?);
            Ok(None::<&V>)
        })?;
        if let Some(answer) = own.or_else(&find) {
            return Ok(answer);
        }
    }
    load().map_err(LoadError::Loader)
}

pub async fn in_turn_async<V: Data + ?Sized, T, E>(
    (cache, key): (&Cache<Key, V>, &Key),
    find: impl Fn() -> Option<T>,
    load: impl Future<Output = Result<T, E>>,
) -> Result<T, LoadError<E>> {
    let mut load = pin!(load);
    for _ in 0..MOST_TURNS {
        let mut own = None;
        let turn = async {
            own = Some(match find() {
                Some(answer) => answer,
                None => load.as_mut().await?,
            });
            Ok(None::<&V>)
        };
        cache.entry(key).get_or_load_optional_async(turn).await?;
        if let Some(answer) = own.or_else(&find) {
            return Ok(answer);
        }
    }
    load.await.map_err(LoadError::Loader)
}
