//! Which versions of a table a reader sees, and where they are.

use std::ops::RangeInclusive;

/// What a reader sees of a table, for a [`FuseRowCache`](super::FuseRowCache).
///
/// ```
/// use blockwash::lsm::ReadView;
///
/// let (table, schema, snapshot, oldest_kept, flushed) = (1, 3, 120, 40, 100);
/// let view = ReadView::new(table, schema, snapshot, oldest_kept..=flushed);
/// assert_eq!((view.oldest_kept(), view.flushed(), view.snapshot()), (40, 100, 120));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ReadView {
    table: u64,
    schema: u64,
    snapshot: u64,
    flushed: u64,
    oldest_kept: u64,
}

impl ReadView {
    /// A reader of `table` under the version `schema` of its schema, as of `snapshot`.
    ///
    /// `sstables` is the versions that the SSTables can be read at, from
    /// [`oldest_kept`](Self::oldest_kept) to [`flushed`](Self::flushed). Take it together with the
    /// set of SSTables and memtables that the read will use.
    #[inline]
    pub const fn new(
        table: u64,
        schema: u64,
        snapshot: u64,
        sstables: RangeInclusive<u64>,
    ) -> Self {
        Self { table, schema, snapshot, flushed: *sstables.end(), oldest_kept: *sstables.start() }
    }

    /// The table's id.
    #[inline]
    pub const fn table(&self) -> u64 {
        self.table
    }

    /// The version of the schema that rows are read with.
    #[inline]
    pub const fn schema(&self) -> u64 {
        self.schema
    }

    /// The reader sees the writes up to this version. It may be `u64::MAX`.
    #[inline]
    pub const fn snapshot(&self) -> u64 {
        self.snapshot
    }

    /// Every write up to this version is in the SSTables, and no more of them will commit.
    #[inline]
    pub const fn flushed(&self) -> u64 {
        self.flushed
    }

    /// The oldest version that the SSTables can still be read at: compactions may have combined
    /// or dropped writes up to this one, and have kept every later one.
    #[inline]
    pub const fn oldest_kept(&self) -> u64 {
        self.oldest_kept
    }

    /// The newest version that this reader can both see and get from SSTables alone.
    #[inline]
    pub(super) fn mergeable(&self) -> u64 {
        self.snapshot.min(self.flushed)
    }

    /// Whether the writes between `version` and the snapshot can all be found.
    #[inline]
    pub(super) fn can_start_from(&self, version: u64) -> bool {
        (self.oldest_kept..=self.snapshot).contains(&version)
    }
}
