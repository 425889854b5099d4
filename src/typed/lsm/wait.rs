//! A limit on waiting for other callers' loads.

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::{
    BlockCache, BlockId, BlockIndex, BlockIndexBuilder, BlockIndexCache, CachedRow, Location,
    LocationCache, LogStream, MacroBlockId, Placement, Row, RowCache, Schema, SchemaCache,
};
use crate::{Data, Entry, Hint, LoadError, Ref};

/// How long a blocking call waits for other callers' loads, if that is limited.
pub(super) type Patience = Option<Duration>;

#[inline]
pub(super) fn limit<'a, 'k, V: Data + ?Sized>(
    patience: Patience,
    entry: Entry<'a, 'k, V>,
) -> Entry<'a, 'k, V> {
    match patience {
        Some(time) => entry.wait_at_most(time),
        None => entry,
    }
}

/// The blocking loads of a cache, with a limit on how long they wait for other callers' loads. From
/// that cache's `wait_at_most`.
///
/// Past the limit a call fails with [`LoadError::TimedOut`]. Its own loader is never interrupted.
/// An async caller gives up by dropping its future.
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
    cache: &'a C,
    time: Duration,
}

impl<'a, C> WaitLimit<'a, C> {
    #[inline]
    pub(super) fn new(cache: &'a C, time: Duration) -> Self {
        Self { cache, time }
    }
}

impl<'a> WaitLimit<'a, BlockCache> {
    /// See [`BlockCache::get_or_fill`].
    #[inline]
    pub fn get_or_fill<E>(
        self,
        id: BlockId,
        hint: Hint,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'a>, LoadError<E>> {
        self.cache.get_or_fill_within(Some(self.time), id, hint, len, fill)
    }
}

impl<'a> WaitLimit<'a, BlockIndexCache> {
    /// See [`BlockIndexCache::get_or_load`].
    #[inline]
    pub fn get_or_load<E>(
        self,
        id: MacroBlockId,
        loader: impl FnOnce() -> Result<BlockIndexBuilder, E>,
    ) -> Result<Ref<'a, BlockIndex>, LoadError<E>> {
        self.cache.get_or_load_within(Some(self.time), id, loader)
    }
}

impl<'a> WaitLimit<'a, RowCache> {
    /// See [`RowCache::get_or_load`].
    #[inline]
    pub fn get_or_load<T: AsRef<[u8]>, E>(
        self,
        file: u64,
        key: &[u8],
        loader: impl FnOnce() -> Result<Row<T>, E>,
    ) -> Result<CachedRow<'a>, LoadError<E>> {
        self.cache.get_or_load_within(Some(self.time), file, key, loader)
    }
}

impl<'a> WaitLimit<'a, SchemaCache> {
    /// See [`SchemaCache::get_or_load`].
    pub fn get_or_load<E>(
        self,
        object: u64,
        version: u64,
        loader: impl FnOnce() -> Result<Vec<u8>, E>,
    ) -> Result<Schema<'a>, LoadError<E>> {
        self.cache.get_or_load_within(Some(self.time), object, version, loader)
    }

    /// See [`SchemaCache::get_or_load_at`].
    pub fn get_or_load_at<E>(
        self,
        object: u64,
        version: u64,
        loader: impl FnOnce() -> Result<(RangeInclusive<u64>, Vec<u8>), E>,
    ) -> Result<Schema<'a>, LoadError<E>> {
        self.cache.get_or_load_at_within(Some(self.time), object, version, loader)
    }
}

impl<'a> WaitLimit<'a, LocationCache> {
    /// See [`LocationCache::get_or_load`].
    pub fn get_or_load<E>(
        self,
        partition: u64,
        look_up: impl FnOnce() -> Result<Placement, E>,
    ) -> Result<Location<'a>, LoadError<E>> {
        self.cache.get_or_load_within(Some(self.time), partition, look_up)
    }

    /// See [`LocationCache::refresh_if_older_than`].
    pub fn refresh_if_older_than<E>(
        self,
        partition: u64,
        time: Duration,
        look_up: impl FnOnce() -> Result<Placement, E>,
    ) -> Result<Location<'a>, LoadError<E>> {
        self.cache.refresh_if_older_than_within(Some(self.time), partition, time, look_up)
    }
}

impl WaitLimit<'_, LogStream> {
    /// See [`LogStream::read`]. The limit is for all of the read's lines, and runs from its start.
    pub fn read<E>(
        self,
        position: u64,
        buffer: &mut [u8],
        load: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, LoadError<E>> {
        self.cache.read_within(Some(self.time), position, buffer, load)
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
