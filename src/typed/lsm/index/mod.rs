//! The indexes of macro blocks.

mod build;
mod search;

pub use build::{BlockIndexBuilder, IndexError};
pub use search::{BlockIndex, MicroBlock, MicroBlocks};

use std::borrow::Borrow;

use super::key::Key;
use super::wait::{Patience, limit};
use crate::{Cache, Entry, Error, Hint, LoadError, Ref};

/// A macro block: a file, and any number that tells the block from the file's others.
///
/// ```
/// let id = blockwash::lsm::MacroBlockId::new(12, 3);
/// assert_eq!((id.file(), id.number()), (12, 3));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MacroBlockId([u64; 2]);

impl MacroBlockId {
    /// The macro block `number` of `file`. Its offset will do as a number.
    pub const fn new(file: u64, number: u64) -> Self {
        Self([file, number])
    }

    /// The file's id.
    pub const fn file(&self) -> u64 {
        self.0[0]
    }

    /// Which of the file's macro blocks it is.
    pub const fn number(&self) -> u64 {
        self.0[1]
    }
}

/// For each macro block, the key ranges of its micro blocks.
///
/// ```
/// use blockwash::lsm::{BlockIndexBuilder, BlockIndexCache, IndexError, MacroBlockId, MicroBlock};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let indexes = BlockIndexCache::new(&tenant, "indexes")?;
/// let index = indexes.get_or_load(MacroBlockId::new(12, 0), || {
///     let mut index = BlockIndexBuilder::new();
///     index.push(b"ada", b"bob", MicroBlock::new(0, 700, 16_000))?;
///     index.push(b"eve", b"zoe", MicroBlock::new(700, 650, 15_000))?;
///     Ok::<_, IndexError>(index)
/// })?;
/// assert_eq!(index.find(b"max").next().unwrap().offset(), 700);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct BlockIndexCache(pub(super) Cache<Key, BlockIndex>);

cache_basics!(BlockIndexCache, 10, 0);

impl BlockIndexCache {
    /// The macro block's index, if it is in memory.
    #[inline]
    pub fn get(&self, id: MacroBlockId) -> Option<Ref<'_, BlockIndex>> {
        self.0.get(Key::of(&id.0))
    }

    /// The macro block's index, from memory or else from the pool's disk.
    ///
    /// See [`Cache::fetch`] and [`SuiteBuilder::on_disk`](super::SuiteBuilder::on_disk).
    #[inline]
    pub fn fetch(&self, id: MacroBlockId) -> Option<Ref<'_, BlockIndex>> {
        self.0.fetch(Key::of(&id.0))
    }

    /// Like [`fetch`](Self::fetch), on any async runtime.
    pub async fn fetch_async(&self, id: MacroBlockId) -> Option<Ref<'_, BlockIndex>> {
        self.0.fetch_async(Key::of(&id.0)).await
    }

    /// The macro block's index, from the cache or else from `loader`. Of all callers that miss it
    /// at once, one loads.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    #[inline]
    pub fn get_or_load<E>(
        &self,
        id: MacroBlockId,
        loader: impl FnOnce() -> Result<BlockIndexBuilder, E>,
    ) -> Result<Ref<'_, BlockIndex>, LoadError<E>> {
        self.get_or_load_within(None, id, loader)
    }

    /// Like [`get_or_load`](Self::get_or_load), on any async runtime.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub async fn get_or_load_async<E>(
        &self,
        id: MacroBlockId,
        loader: impl Future<Output = Result<BlockIndexBuilder, E>>,
    ) -> Result<Ref<'_, BlockIndex>, LoadError<E>> {
        self.entry(&id).get_or_load_async(async { Ok(loader.await?.encode()) }).await
    }

    /// Caches the index of a macro block that a flush or a compaction has just written.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`]. The index is then loaded when it is first read.
    pub fn prewarm(&self, id: MacroBlockId, index: &BlockIndexBuilder) -> Result<(), Error> {
        self.entry(&id).hint(Hint::Prewarm).insert(index.encode().borrow())
    }

    /// Drops the file's indexes. See [`Suite::drop_file`](super::Suite::drop_file).
    pub fn drop_file(&self, file: u64) {
        self.0.drop_group(file);
    }

    #[inline]
    fn entry<'k>(&self, id: &'k MacroBlockId) -> Entry<'_, 'k, BlockIndex> {
        self.0.entry(Key::of(&id.0)).group(id.file())
    }

    #[inline]
    pub(super) fn get_or_load_within<E>(
        &self,
        patience: Patience,
        id: MacroBlockId,
        loader: impl FnOnce() -> Result<BlockIndexBuilder, E>,
    ) -> Result<Ref<'_, BlockIndex>, LoadError<E>> {
        limit(patience, self.entry(&id)).get_or_load(|| Ok(loader()?.encode()))
    }
}

wait_at_most!(BlockIndexCache);
