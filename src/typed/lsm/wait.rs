//! A limit on waiting for other callers' loads.

use std::fmt;
use std::time::Duration;

use crate::{Data, Entry};

/// The blocking loads of a cache, with a limit on how long they wait for other callers' loads. From
/// that cache's `wait_at_most`.
///
/// Past the limit a call fails with [`LoadError::TimedOut`](crate::LoadError::TimedOut). Its own
/// loader is never interrupted. An async caller gives up by dropping its future.
///
/// ```
/// use std::time::Duration;
/// use blockwash::lsm::{BlockCache, BlockId};
/// use blockwash::{Hint, LoadError};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let (blocks, id) = (BlockCache::new(&tenant, "blocks")?, BlockId::new(12, 0, 4));
/// let _stuck_load = blocks.claim(id, Hint::Normal);
///
/// let fill = |_: &mut [u8]| std::io::Result::Ok(());
/// let block = blocks.wait_at_most(Duration::from_millis(5)).get_or_fill(id, Hint::Normal, 4, fill);
/// assert!(matches!(block, Err(LoadError::TimedOut)));
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use]
pub struct WaitLimit<'a, C> {
    pub(super) cache: &'a C,
    pub(super) time: Option<Duration>,
}

impl<'a, C> WaitLimit<'a, C> {
    #[inline]
    pub(super) fn none(cache: &'a C) -> Self {
        Self { cache, time: None }
    }

    #[inline]
    pub(super) fn limit<'k, V: Data + ?Sized>(self, entry: Entry<'a, 'k, V>) -> Entry<'a, 'k, V> {
        match self.time {
            Some(time) => entry.wait_at_most(time),
            None => entry,
        }
    }
}

impl<C> Clone for WaitLimit<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C> Copy for WaitLimit<'_, C> {}

impl<C> fmt::Debug for WaitLimit<'_, C> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("WaitLimit").field("time", &self.time).finish_non_exhaustive()
    }
}
