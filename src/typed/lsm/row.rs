//! What one SSTable says about one row.
//!
//! A value is the row's bytes, if any, and then a byte for its kind.

use std::{array, fmt, iter};

use super::key::{Key, KeyBuffer};
use super::wait::{Patience, limit};
use crate::{Cache, Error, LoadError, Ref};

const LIVE: u8 = 0;
const TOMBSTONE: u8 = 1;
const ABSENT: u8 = 2;

/// Keys that a multi-get looks up together: fewer than the [`Ref`]s that a thread holds cheaply.
const WINDOW: usize = 8;

/// What an SSTable has for a key.
///
/// ```
/// use blockwash::lsm::Row;
///
/// let older_sstables_matter = |row: Row<&[u8]>| row == Row::Absent;
/// assert!(!older_sstables_matter(Row::Tombstone));
/// ```
// A read has to tell all of these apart, so a catch-all arm could only lose or revive a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Row<T> {
    /// A row, or a partial update of one, in the engine's own format.
    Live(T),
    /// A deletion, which hides the row in older SSTables.
    Tombstone,
    /// Nothing.
    Absent,
}

impl<T: AsRef<[u8]>> Row<T> {
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::Live(bytes) => [bytes.as_ref(), &[LIVE]].concat(),
            Self::Tombstone => vec![TOMBSTONE],
            Self::Absent => vec![ABSENT],
        }
    }
}

/// A [`Row`], read in place. It is held as a [`Ref`] is.
///
/// ```
/// use blockwash::lsm::{Row, RowCache};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let rows = RowCache::new(&tenant, "rows")?;
/// let ada = rows.get_or_load(12, b"ada", || std::io::Result::Ok(Row::Live("1815")))?;
/// assert_eq!(ada.row(), Row::Live(&b"1815"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct CachedRow<'a>(Ref<'a>);

impl CachedRow<'_> {
    /// What the SSTable has.
    #[inline]
    pub fn row(&self) -> Row<&[u8]> {
        match &*self.0 {
            [bytes @ .., LIVE] => Row::Live(bytes),
            [TOMBSTONE] => Row::Tombstone,
            _ => Row::Absent,
        }
    }
}

impl fmt::Debug for CachedRow<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.row().fmt(formatter)
    }
}

/// Rows by SSTable and key. It also remembers tombstones, and keys that an SSTable lacks.
///
/// An entry stands for all that the SSTable has for the key, whoever asks. So where an SSTable
/// keeps several versions of a row, either cache them all as one value, or use this cache only for
/// snapshots that see the whole SSTable.
///
/// ```
/// use blockwash::lsm::{Row, RowCache};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let rows = RowCache::new(&tenant, "rows")?;
/// assert!(rows.get(12, b"ada").is_none());
/// rows.insert(12, b"ada", Row::Absent)?;
/// assert_eq!(rows.get(12, b"ada").unwrap().row(), Row::Absent);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct RowCache(pub(super) Cache<Key>);

cache_basics!(RowCache, 1, 0);

impl RowCache {
    /// What the SSTable `file` has for `key`, or `None` if that is not in memory.
    #[inline]
    pub fn get(&self, file: u64, key: &[u8]) -> Option<CachedRow<'_>> {
        self.0.get(KeyBuffer::new(&[file], key).key()).map(CachedRow)
    }

    /// What the SSTable `file` has for `key`, from memory or else from the pool's disk.
    ///
    /// See [`Cache::fetch`] and [`SuiteBuilder::on_disk`](super::SuiteBuilder::on_disk).
    #[inline]
    pub fn fetch(&self, file: u64, key: &[u8]) -> Option<CachedRow<'_>> {
        self.0.fetch(KeyBuffer::new(&[file], key).key()).map(CachedRow)
    }

    /// Like [`fetch`](Self::fetch), on any async runtime.
    pub async fn fetch_async(&self, file: u64, key: &[u8]) -> Option<CachedRow<'_>> {
        self.0.fetch_async(KeyBuffer::new(&[file], key).key()).await.map(CachedRow)
    }

    /// Looks up many pairs of file and key, in order, and overlaps their waits for memory. It runs
    /// up to eight lookups ahead of the iterator.
    pub fn get_many<K: AsRef<[u8]>>(
        &self,
        keys: impl IntoIterator<Item = (u64, K)>,
    ) -> impl Iterator<Item = Option<CachedRow<'_>>> {
        let mut keys = keys.into_iter().fuse();
        let windows = iter::from_fn(move || {
            let mut buffer = KeyBuffer::empty();
            let places: [_; WINDOW] = array::from_fn(|_| {
                keys.next().map(|(file, key)| buffer.push(&[file], key.as_ref()))
            });
            places[0].as_ref()?;
            let mut found =
                self.0.get_many(places.into_iter().flatten().map(|place| buffer.key_at(place)));
            Some(array::from_fn::<_, WINDOW, _>(|_| found.next()))
        });
        windows.flatten().flatten().map(|found| found.map(CachedRow))
    }

    /// What the SSTable `file` has for `key`, from the cache or else from `loader`. Of all callers
    /// that miss it at once, one loads.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    #[inline]
    pub fn get_or_load<T: AsRef<[u8]>, E>(
        &self,
        file: u64,
        key: &[u8],
        loader: impl FnOnce() -> Result<Row<T>, E>,
    ) -> Result<CachedRow<'_>, LoadError<E>> {
        self.get_or_load_within(None, file, key, loader)
    }

    /// Like [`get_or_load`](Self::get_or_load), on any async runtime.
    ///
    /// # Errors
    ///
    /// See [`LoadError`].
    pub async fn get_or_load_async<T: AsRef<[u8]>, E>(
        &self,
        file: u64,
        key: &[u8],
        loader: impl Future<Output = Result<Row<T>, E>>,
    ) -> Result<CachedRow<'_>, LoadError<E>> {
        let (key, loader) = (KeyBuffer::new(&[file], key), async { Ok(loader.await?.encode()) });
        self.0.entry(key.key()).group(file).get_or_load_async(loader).await.map(CachedRow)
    }

    /// Caches what the SSTable `file` has for `key`.
    ///
    /// # Errors
    ///
    /// As for [`Cache::insert`].
    pub fn insert(&self, file: u64, key: &[u8], row: Row<&[u8]>) -> Result<(), Error> {
        self.0.entry(KeyBuffer::new(&[file], key).key()).group(file).insert(&row.encode())
    }

    /// Drops the file's rows. See [`Suite::drop_file`](super::Suite::drop_file).
    pub fn drop_file(&self, file: u64) {
        self.0.drop_group(file);
    }

    #[inline]
    pub(super) fn get_or_load_within<T: AsRef<[u8]>, E>(
        &self,
        patience: Patience,
        file: u64,
        key: &[u8],
        loader: impl FnOnce() -> Result<Row<T>, E>,
    ) -> Result<CachedRow<'_>, LoadError<E>> {
        let key = KeyBuffer::new(&[file], key);
        let entry = limit(patience, self.0.entry(key.key()).group(file));
        entry.get_or_load(|| Ok(loader()?.encode())).map(CachedRow)
    }
}

wait_at_most!(RowCache);
