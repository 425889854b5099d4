//! The hooks through which an engine says that a region changes.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::error::Error;
use super::gate::{Closed, Gate};
use super::range::KeyRange;
use crate::{Charge, Tenant};

/// Never reused, so that no region can find another's results, in any cache.
static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// A range of keys whose writes this process applies. Keep it with the engine's own state for the
/// region, and use that one or its clones for all writes and queries, in any number of caches.
///
/// Invalidation is two atomic additions to the region's own counters, however many results it has.
/// Those can no longer be found, and leave the pool as any unused entry does.
///
/// ```
/// use blockwash::query::{Error, KeyRange, Region};
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let whole = Region::new(&tenant, KeyRange::ALL)?;
/// let [left, right] = whole.split(b"m")?;
/// assert!(matches!(whole.begin_apply(), Err(Error::Retired)));
/// assert_eq!(left.merge(&right)?.bounds(), KeyRange::ALL);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Region(Arc<State>);

/// Aligned so that applies to one region do not slow queries of its neighbour in memory.
#[repr(align(64))]
struct State {
    gate: Gate,
    id: u64,
    start: Box<[u8]>,
    end: Option<Box<[u8]>>,
    tenant: Tenant,
    _charge: Charge,
}

impl Region {
    /// A region with no results, counted against `tenant` until its last clone is dropped.
    ///
    /// # Errors
    ///
    /// Those of [`Tenant::charge`].
    pub fn new(tenant: &Tenant, bounds: KeyRange<'_>) -> Result<Self, crate::Error> {
        // The reference counts take one more unit of alignment.
        let fixed = size_of::<State>() + align_of::<State>();
        let keys = bounds.start.len() + bounds.end.map_or(0, <[u8]>::len);
        Ok(Self(Arc::new(State {
            _charge: tenant.charge(fixed + keys)?,
            gate: Gate::default(),
            id: NEXT_ID.fetch_add(1, Relaxed),
            start: bounds.start.into(),
            end: bounds.end.map(Box::from),
            tenant: tenant.clone(),
        })))
    }

    /// The keys that it holds.
    pub fn bounds(&self) -> KeyRange<'_> {
        KeyRange { start: &self.0.start, end: self.0.end.as_deref() }
    }

    /// Call this before applying a write, and drop the guard afterwards. It never waits.
    ///
    /// While any guard lives, the region's results are neither served nor stored. Those from before
    /// it, and those whose computation overlapped it, are never served again.
    ///
    /// # Errors
    ///
    /// [`Error::Retired`]: the write belongs to one of this region's successors.
    pub fn begin_apply(&self) -> Result<ApplyGuard<'_>, Error> {
        Ok(ApplyGuard { _closed: self.0.gate.close().map_err(Error::refused)? })
    }

    /// Invalidates the region's results. Call it when the leader changes, in either direction.
    pub fn invalidate(&self) {
        drop(self.0.gate.close());
    }

    /// Retires this region, and returns new ones for the keys before `key` and for the rest.
    /// Queries that still name a retired region are computed every time.
    ///
    /// # Errors
    ///
    /// [`Error::SplitOutsideRegion`], [`Error::Applying`], [`Error::Retired`] or [`Error::Pool`].
    pub fn split(&self, key: &[u8]) -> Result<[Self; 2], Error> {
        let bounds = self.bounds();
        if key == bounds.start || !bounds.contains(key) {
            return Err(Error::SplitOutsideRegion);
        }
        let left = Self::new(&self.0.tenant, KeyRange { end: Some(key), ..bounds })?;
        let right = Self::new(&self.0.tenant, KeyRange { start: key, ..bounds })?;
        self.0.gate.retire().map_err(Error::refused)?;
        Ok([left, right])
    }

    /// Retires this region and the one to its right, and returns a new one for the keys of both.
    ///
    /// # Errors
    ///
    /// [`Error::NotAdjacent`], [`Error::Applying`], [`Error::Retired`] or [`Error::Pool`]. An apply
    /// that races with a merge can be refused even if the merge is too.
    pub fn merge(&self, right: &Self) -> Result<Self, Error> {
        if self.bounds().end != Some(right.bounds().start) {
            return Err(Error::NotAdjacent);
        }
        let bounds = KeyRange { start: self.bounds().start, ..right.bounds() };
        let merged = Self::new(&self.0.tenant, bounds)?;
        self.0.gate.retire().map_err(Error::refused)?;
        right.0.gate.retire().inspect_err(|_| self.0.gate.reinstate()).map_err(Error::refused)?;
        Ok(merged)
    }

    pub(super) fn id(&self) -> u64 {
        self.0.id
    }

    pub(super) fn gate(&self) -> &Gate {
        &self.0.gate
    }
}

impl fmt::Debug for Region {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Region"))
            .field("bounds", &self.bounds())
            .field("open", &self.0.gate.generation().is_some())
            .finish_non_exhaustive()
    }
}

/// Keeps a region's results out of use while a write is applied, from [`Region::begin_apply`].
///
/// Guards can overlap, cross threads and `await`s, and be dropped by a panic. One that is leaked
/// leaves its region uncached for good.
///
/// ```
/// # use blockwash::query::{KeyRange, Region};
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let (region, mut rows) = (Region::new(&tenant, KeyRange::ALL)?, Vec::new());
/// let applying = region.begin_apply()?;
/// rows.push("a new row");
/// drop(applying);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
#[must_use = "the region opens again as soon as this is dropped"]
pub struct ApplyGuard<'a> {
    _closed: Closed<'a>,
}
