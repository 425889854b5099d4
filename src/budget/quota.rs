//! The limits on a pool, a tenant and a cache.

use crate::Error;

pub const MIN_BUDGET: usize = 4 << 20;
pub const MAX_BUDGET: usize = if usize::BITS > 40 { (1u64 << 40) as usize } else { usize::MAX / 2 };

pub fn checked_budget(budget: usize) -> Result<usize, Error> {
    match budget {
        ..MIN_BUDGET => Err(Error::BudgetTooSmall { budget, least: MIN_BUDGET }),
        MIN_BUDGET..=MAX_BUDGET => Ok(budget),
        _ => Err(Error::BudgetTooLarge { budget, most: MAX_BUDGET }),
    }
}

/// A tenant's minimum and maximum, in bytes, and its weight.
///
/// Both count [everything that the tenant uses](crate::TenantStats::bytes), not only its values.
/// No other tenant's traffic takes it below its minimum, but the part that it does not use is lent
/// out. The maximum may be above the pool's budget.
///
/// ```
/// let quota = blockwash::Quota::new(64 << 20, blockwash::Quota::NO_MAX);
/// assert_eq!(quota.min(), 64 << 20);
/// ```
///
/// A maximum of zero turns the tenant's caching off, in memory and on disk. Its entries are dropped, an insert
/// succeeds and stores nothing, and callers still share a load. Its bookkeeping and its charges have
/// [`SMALLEST_MAX`](Self::SMALLEST_MAX).
///
/// ```
/// use blockwash::{Pool, Quota};
///
/// let pages = Pool::new(64 << 20)?.add_tenant("acme", Quota::new(0, 0))?.cache("pages")?;
/// pages.insert(b"page 7", b"rows")?;
/// assert!(pages.get(b"page 7").is_none());
/// # Ok::<(), blockwash::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize))]
pub struct Quota {
    min: usize,
    max: usize,
    weight: u32,
    disk_min: usize,
    disk_max: usize,
}

impl Quota {
    /// The smallest maximum but zero, and the smallest cap for a cache: 128 KiB.
    pub const SMALLEST_MAX: usize = 128 << 10;

    /// As a maximum, it leaves the tenant limited only by the budget.
    pub const NO_MAX: usize = usize::MAX;

    /// The figures are checked when a tenant gets them.
    pub const fn new(min: usize, max: usize) -> Self {
        Self { min, max, weight: 1, disk_min: 0, disk_max: Self::NO_MAX }
    }

    /// Multiplies what the tenant's entries are worth beside other tenants', for the memory above the
    /// minimums. A weight of 10 offsets a neighbour's tenfold traffic. The default is 1, and 0 is refused.
    ///
    /// ```
    /// let paying = blockwash::Quota::new(0, 1 << 30).with_weight(10);
    /// assert_eq!(paying.weight(), 10);
    /// ```
    #[must_use]
    pub const fn with_weight(self, weight: u32) -> Self {
        Self { weight, ..self }
    }

    /// The same quota with another maximum.
    ///
    /// ```
    /// let paying = blockwash::Quota::new(0, 1 << 30).with_weight(10);
    /// assert_eq!(paying.with_max(2 << 30), blockwash::Quota::new(0, 2 << 30).with_weight(10));
    /// ```
    #[must_use]
    pub const fn with_max(self, max: usize) -> Self {
        Self { max, ..self }
    }

    /// The tenant's minimum and maximum on the pool's disk, which are lent out in the same way. By default
    /// it has neither. A maximum of zero keeps it off the disk, and a pool without one ignores both.
    ///
    /// ```
    /// let quota = blockwash::Quota::new(0, 1 << 30).with_disk(1 << 30, 20 << 30);
    /// assert_eq!((quota.disk_min(), quota.disk_max()), (1 << 30, 20 << 30));
    /// ```
    #[must_use]
    pub const fn with_disk(self, min: usize, max: usize) -> Self {
        Self { disk_min: min, disk_max: max, ..self }
    }

    /// See [`with_disk`](Self::with_disk).
    pub const fn disk_min(&self) -> usize {
        self.disk_min
    }

    /// See [`with_disk`](Self::with_disk).
    pub const fn disk_max(&self) -> usize {
        self.disk_max
    }

    /// See [`with_weight`](Self::with_weight).
    pub const fn weight(&self) -> u32 {
        self.weight
    }

    /// The bytes that the tenant can always have.
    pub const fn min(&self) -> usize {
        self.min
    }

    /// The bytes that it never exceeds.
    pub const fn max(&self) -> usize {
        self.max
    }

    pub(crate) fn is_off(&self) -> bool {
        self.max == 0
    }

    /// The most that its account may have.
    pub(crate) fn limit(&self) -> usize {
        self.max.max(Self::SMALLEST_MAX)
    }

    pub(crate) fn check(self) -> Result<(), Error> {
        let Self { min, max, weight, disk_min, disk_max } = self;
        if weight == 0 {
            Err(Error::invalid_setting("a quota's weight", "at least 1"))
        } else if min > max {
            Err(Error::MinimumAboveMaximum { min, max })
        } else if (1..Self::SMALLEST_MAX).contains(&max) {
            Err(Error::MaximumTooSmall { max, least: Self::SMALLEST_MAX })
        } else if disk_min > disk_max {
            Err(Error::MinimumAboveMaximum { min: disk_min, max: disk_max })
        } else if (1..Self::SMALLEST_MAX).contains(&disk_max) {
            Err(Error::MaximumTooSmall { max: disk_max, least: Self::SMALLEST_MAX })
        } else {
            Ok(())
        }
    }
}

/// A cache's limits within its tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    pub floor: usize,
    pub cap: usize,
    pub cap_percent: u8,
}

impl Bounds {
    pub const NONE: Self = Self { floor: 0, cap: usize::MAX, cap_percent: 100 };

    pub fn check(self) -> Result<(), Error> {
        if !(1..=100).contains(&self.cap_percent) {
            return Err(Error::InvalidSetting {
                setting: "`cap_percent`",
                expected: "from 1 to 100",
            });
        }
        let quota = Quota::new(self.floor, self.cap);
        quota.check()?;
        if quota.is_off() {
            return Err(Error::MaximumTooSmall { max: self.cap, least: Quota::SMALLEST_MAX });
        }
        Ok(())
    }

    /// The cap in bytes, in a tenant that can have `tenant_limit`.
    pub fn limit(self, tenant_limit: usize) -> usize {
        let share = (tenant_limit as u64 * u64::from(self.cap_percent) / 100) as usize;
        self.cap.min(share.max(Quota::SMALLEST_MAX)).min(tenant_limit)
    }
}
