//! Rows merged from all of a table's SSTables.
//!
//! An entry says: "under this schema, these bytes are the row with every write up to version V, and
//! no other". No later write makes that untrue, so writers never touch the cache, and no order of
//! fills and evictions can leave a wrong entry. What remains is to choose V so that it is true, and
//! to serve it only to readers that can get from V to their snapshot. [`ReadView`] decides both.
//!
//! A value is the row's bytes, if any, a byte for whether there are any, and V.

use std::fmt;
use std::ops::RangeInclusive;

use super::ReadView;
use super::key::{Key, KeyBuffer};
use super::value::Value;
use crate::Cache;

/// A row as of some version, and the newer versions that its reader has to merge on top.
///
/// ```
/// use blockwash::lsm::{FuseRowCache, ReadView};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let fused_rows = FuseRowCache::new(&tenant, "fused_rows")?;
/// let view = ReadView::new(1, 1, 120, 0..=100);
/// let fused = fused_rows.get_or_merge(&view, b"ada", |_, _| std::io::Result::Ok(None))?;
/// assert_eq!((fused.version(), fused.parts().1), (100, 101..=120));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct FusedRow<'a> {
    value: Value<'a>,
    version: u64,
    snapshot: u64,
}

impl FusedRow<'_> {
    /// The row as of [`version`](Self::version), or `None` if there was none then, and the versions
    /// of the writes to merge on top of it. The range is empty if there can be none.
    #[inline]
    pub fn parts(&self) -> (Option<&[u8]>, RangeInclusive<u64>) {
        let row = decode(&self.value).and_then(|(row, _)| row);
        // Nothing is newer than `u64::MAX`.
        let nothing = RangeInclusive::new(1, 0);
        (row, self.version.checked_add(1).map_or(nothing, |first| first..=self.snapshot))
    }

    /// The row has every write up to this version, and no other.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version
    }
}

impl fmt::Debug for FusedRow<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (row, newer) = self.parts();
        formatter.debug_struct("FusedRow").field("row", &row).field("newer", &newer).finish()
    }
}

fn encode(row: Option<&[u8]>, version: u64) -> Vec<u8> {
    [row.unwrap_or_default(), &[u8::from(row.is_some())], &version.to_ne_bytes()].concat()
}

#[inline]
fn decode(value: &[u8]) -> Option<(Option<&[u8]>, u64)> {
    let (rest, version) = value.split_last_chunk()?;
    let (&exists, row) = rest.split_last()?;
    Some(((exists != 0).then_some(row), u64::from_ne_bytes(*version)))
}

/// Rows by table and key, each merged from the partial updates in all SSTables.
///
/// A row is never served to a snapshot older than itself, under another schema, or from before
/// [`oldest_kept`](ReadView::oldest_kept). Writes, flushes and compactions need not tell the cache.
///
/// ```
/// use blockwash::lsm::{FuseRowCache, ReadView};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// // Each write appends a letter. The first two have been flushed.
/// let writes = [(1, b'a'), (2, b'b'), (3, b'c')];
/// let merge = |older: Option<&[u8]>, versions: std::ops::RangeInclusive<u64>| {
///     let newer = writes.iter().filter(|write| versions.contains(&write.0)).map(|write| &write.1);
///     std::io::Result::Ok(Some(older.unwrap_or_default().iter().chain(newer).copied().collect()))
/// };
///
/// let fused_rows = FuseRowCache::new(&tenant, "fused_rows")?;
/// let view = ReadView::new(1, 1, 3, 0..=2);
/// let fused = fused_rows.get_or_merge(&view, b"key", merge)?;
/// let (row, newer) = fused.parts();
/// assert_eq!(merge(row, newer)?, Some(b"abc".to_vec()));
/// assert!(fused_rows.get(&ReadView::new(1, 1, 1, 0..=2), b"key").is_none());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct FuseRowCache(pub(super) Cache<Key>);

cache_basics!(FuseRowCache, 1, 0);

impl FuseRowCache {
    /// The cached row, if this reader may use it. The newer writes may be in SSTables as well as
    /// in memtables.
    #[inline]
    pub fn get(&self, view: &ReadView, key: &[u8]) -> Option<FusedRow<'_>> {
        self.look_up(view, key).usable
    }

    /// The row with every flushed write that the reader sees. Newer writes are all in memtables.
    ///
    /// Unless the cached row is that recent, this calls `merge(older, versions)` and caches the
    /// result. `merge` applies to `older` the key's writes in SSTables that have those versions,
    /// and returns the row, or `None` if there is none after them.
    ///
    /// # Errors
    ///
    /// That of `merge`.
    #[inline]
    pub fn get_or_merge<E>(
        &self,
        view: &ReadView,
        key: &[u8],
        merge: impl FnOnce(Option<&[u8]>, RangeInclusive<u64>) -> Result<Option<Vec<u8>>, E>,
    ) -> Result<FusedRow<'_>, E> {
        let mut lookup = self.look_up(view, key);
        if let Some(hit) = lookup.take_if_current(view) {
            return Ok(hit);
        }
        let (older, versions) = lookup.to_merge(view);
        Ok(self.fill(view, key, merge(older, versions)?, lookup.found_newer))
    }

    /// Like [`get_or_merge`](Self::get_or_merge), on any async runtime.
    ///
    /// # Errors
    ///
    /// That of `merge`.
    pub async fn get_or_merge_async<E>(
        &self,
        view: &ReadView,
        key: &[u8],
        merge: impl AsyncFnOnce(Option<&[u8]>, RangeInclusive<u64>) -> Result<Option<Vec<u8>>, E>,
    ) -> Result<FusedRow<'_>, E> {
        let mut lookup = self.look_up(view, key);
        if let Some(hit) = lookup.take_if_current(view) {
            return Ok(hit);
        }
        let (older, versions) = lookup.to_merge(view);
        Ok(self.fill(view, key, merge(older, versions).await?, lookup.found_newer))
    }

    /// Frees the rows of a table that is gone. Its id can be used again if this is called after
    /// its last reader has finished.
    ///
    /// Emptying a table that stays needs no call: it raises [`ReadView::oldest_kept`].
    pub fn drop_table(&self, table: u64) {
        self.0.drop_group(table);
    }

    #[inline]
    fn look_up(&self, view: &ReadView, key: &[u8]) -> Lookup<'_> {
        let mut version = None;
        let value = self.0.entry(entry_key(view, key).key()).get_if(|value| {
            version = decode(value).map(|(_, version)| version);
            version.is_some_and(|version| view.can_start_from(version))
        });
        let usable = value.zip(version).map(|(value, version)| FusedRow {
            value: Value::Cached(value),
            version,
            snapshot: view.snapshot(),
        });
        Lookup { usable, found_newer: version > Some(view.snapshot()) }
    }

    fn fill(
        &self,
        view: &ReadView,
        key: &[u8],
        row: Option<Vec<u8>>,
        found_newer: bool,
    ) -> FusedRow<'_> {
        let version = view.mergeable();
        let value = encode(row.as_deref(), version);
        // A reader of an old snapshot leaves the row that everyone else wants where it is.
        if view.can_start_from(version) && !found_newer {
            // A refusal is counted in the statistics, and costs only a miss.
            let _ = self
                .0
                .entry(entry_key(view, key).key())
                .group(view.table())
                .without_waiting()
                .insert(&value);
        }
        FusedRow { value: Value::Made(value), version, snapshot: view.snapshot() }
    }
}

/// The schema is in the key, so readers on either side of a change do not evict each other's rows.
#[inline]
fn entry_key(view: &ReadView, key: &[u8]) -> KeyBuffer {
    KeyBuffer::new(&[view.table(), view.schema()], key)
}

struct Lookup<'a> {
    usable: Option<FusedRow<'a>>,
    found_newer: bool,
}

impl<'a> Lookup<'a> {
    #[inline]
    fn take_if_current(&mut self, view: &ReadView) -> Option<FusedRow<'a>> {
        self.usable.take_if(|fused| fused.version >= view.mergeable())
    }

    /// The row to start from, and the flushed versions that it lacks.
    fn to_merge(&self, view: &ReadView) -> (Option<&[u8]>, RangeInclusive<u64>) {
        match &self.usable {
            Some(older) => (older.parts().0, older.version + 1..=view.mergeable()),
            None => (None, 0..=view.mergeable()),
        }
    }
}
