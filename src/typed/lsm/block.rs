//! Decompressed micro blocks.

use super::key::Key;
use super::wait::{Patience, limit};
use crate::{Cache, Claim, Entry, Error, Hint, LoadError, Ref};

/// Where a micro block is stored: a file, and an offset and a size in it.
///
/// ```
/// let id = blockwash::lsm::BlockId::new(12, 4096, 700);
/// assert_eq!((id.file(), id.offset(), id.size()), (12, 4096, 700));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId([u64; 3]);

impl BlockId {
    /// The `size` bytes at `offset` in `file`.
    pub const fn new(file: u64, offset: u64, size: u64) -> Self {
        Self([file, offset, size])
    }

    /// The file's id.
    pub const fn file(&self) -> u64 {
        self.0[0]
    }

    /// Where in the file it starts.
    pub const fn offset(&self) -> u64 {
        self.0[1]
    }

    /// Its size in the file, which is before decompression.
    pub const fn size(&self) -> u64 {
        self.0[2]
    }
}

/// Micro blocks of any length, decompressed.
///
/// ```
/// use blockwash::Hint;
/// use blockwash::lsm::{BlockCache, BlockId};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let mut file = &b"rows"[..];
/// let blocks = BlockCache::new(&tenant, "blocks")?;
/// let id = BlockId::new(12, 0, 4);
/// blocks.get_or_fill(id, Hint::Normal, 4, |room| std::io::Read::read_exact(&mut file, room))?;
/// assert_eq!(&blocks.get(id).unwrap()[..], b"rows");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct BlockCache(pub(super) Cache<Key>);

cache_basics!(BlockCache, 1, 0);

impl BlockCache {
    /// The block, if it is in memory.
    #[inline]
    pub fn get(&self, id: BlockId) -> Option<Ref<'_>> {
        self.0.get(Key::of(&id.0))
    }

    /// The block, from memory or else from the pool's disk.
    ///
    /// See [`Cache::fetch`] and [`SuiteBuilder::on_disk`](super::SuiteBuilder::on_disk).
    #[inline]
    pub fn fetch(&self, id: BlockId) -> Option<Ref<'_>> {
        self.0.fetch(Key::of(&id.0))
    }

    /// Like [`fetch`](Self::fetch), on any async runtime.
    pub async fn fetch_async(&self, id: BlockId) -> Option<Ref<'_>> {
        self.0.fetch_async(Key::of(&id.0)).await
    }

    /// The block, from the cache or else from `fill`, which decompresses its `len` bytes to where
    /// they will stay. Of all callers that miss it at once, one does that.
    ///
    /// A large scan passes [`Hint::Scan`].
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    #[inline]
    pub fn get_or_fill<E>(
        &self,
        id: BlockId,
        hint: Hint,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'_>, LoadError<E>> {
        self.get_or_fill_within(None, id, hint, len, fill)
    }

    /// Like [`get_or_fill`](Self::get_or_fill), on any async runtime.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub async fn get_or_fill_async<E>(
        &self,
        id: BlockId,
        hint: Hint,
        len: usize,
        fill: impl AsyncFnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'_>, LoadError<E>> {
        self.entry(&id, hint).get_or_fill_async(len, fill).await
    }

    /// The block, or the duty to load it, or a way to wait for it. This suits a format that tells
    /// a block's length only once it has been read, and reading adjacent blocks in one request.
    pub fn claim(&self, id: BlockId, hint: Hint) -> Claim<'_> {
        self.entry(&id, hint).claim()
    }

    /// Caches a block that a flush or a compaction has just written, as about to be read.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`]. The block is then loaded when it is first read.
    pub fn prewarm(&self, id: BlockId, decompressed: &[u8]) -> Result<(), Error> {
        self.entry(&id, Hint::Prewarm).insert(decompressed)
    }

    /// Drops the file's blocks. See [`Suite::drop_file`](super::Suite::drop_file).
    pub fn drop_file(&self, file: u64) {
        self.0.drop_group(file);
    }

    #[inline]
    fn entry<'k>(&self, id: &'k BlockId, hint: Hint) -> Entry<'_, 'k> {
        self.0.entry(Key::of(&id.0)).group(id.file()).hint(hint)
    }

    #[inline]
    pub(super) fn get_or_fill_within<E>(
        &self,
        patience: Patience,
        id: BlockId,
        hint: Hint,
        len: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Ref<'_>, LoadError<E>> {
        limit(patience, self.entry(&id, hint)).get_or_fill(len, fill)
    }
}

wait_at_most!(BlockCache);
