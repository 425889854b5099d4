//! What an opening has kept, and why not the rest.

/// What a pool has found on its disk, from [`Pool::recovery`](crate::Pool::recovery).
///
/// ```
/// use blockwash::{Disk, Pool};
///
/// let folder = tempfile::tempdir()?;
/// let pool = Pool::builder(8 << 20).disk(Disk::new(folder.path(), 64 << 20)).build()?;
/// println!("{}", pool.recovery().unwrap());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Recovery {
    pub(super) was_closed: bool,
    pub(super) entries: usize,
    pub(super) bytes: usize,
    pub(super) unfit_entries: usize,
    pub(super) outdated_entries: usize,
    pub(super) damaged_bytes: usize,
}

impl Recovery {
    /// Whether the last pool ended with [`Pool::close`](crate::Pool::close). If not, only immutable
    /// caches were kept.
    pub fn was_closed(&self) -> bool {
        self.was_closed
    }

    /// The entries that were kept at the opening.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// The room that those take on disk.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The entries that had not been written yet, or that a smaller disk or the index had no room for.
    pub fn unfit_entries(&self) -> usize {
        self.unfit_entries
    }

    /// The entries that have been dropped since, because their cache came back with another version, other
    /// types or other times to live.
    pub fn outdated_entries(&self) -> usize {
        self.outdated_entries
    }

    /// The bytes of the manifest and the journal that could not be read. What those said is lost.
    pub fn damaged_bytes(&self) -> usize {
        self.damaged_bytes
    }
}

impl std::fmt::Display for Recovery {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let end = if self.was_closed { "after a close" } else { "without a close" };
        write!(formatter, "kept {} entries in {} bytes, {end}", self.entries, self.bytes)?;
        let losses = [
            (self.unfit_entries, "entries did not fit or were not written"),
            (self.outdated_entries, "entries were of another version"),
            (self.damaged_bytes, "bytes were damaged"),
        ];
        losses
            .iter()
            .filter(|it| it.0 > 0)
            .try_for_each(|(count, what)| write!(formatter, "; {count} {what}"))
    }
}
