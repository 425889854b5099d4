//! Memory outside the pool that counts against a tenant.

use std::fmt;
use std::sync::{Arc, Weak};

use crate::Error;
use crate::store::{Partition, PartitionId};
use crate::washer::Washer;

/// So many bytes of the engine's own memory, counted against a tenant's quota and the pool's
/// budget until this is dropped. From [`Tenant::charge`](crate::Tenant::charge).
///
/// It does not keep the pool alive, and counts against nothing once that has gone.
///
/// ```
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let mut memtable = tenant.charge(4 << 20)?;
/// memtable.resize(8 << 20)?;
/// assert_eq!(tenant.stats().charged_bytes(), 8 << 20);
/// drop(memtable);
/// assert_eq!(tenant.stats().charged_bytes(), 0);
/// # Ok::<(), blockwash::Error>(())
/// ```
#[must_use = "dropping a charge ends it"]
pub struct Charge {
    washer: Weak<Washer>,
    partition: PartitionId,
    purpose: Purpose,
    bytes: usize,
}

pub(super) use crate::washer::Purpose;

impl Charge {
    pub(super) fn new(
        washer: &Arc<Washer>,
        partition: &Arc<Partition>,
        purpose: Purpose,
        bytes: usize,
    ) -> Result<Self, Error> {
        washer.charge(partition.id, purpose, bytes)?;
        Ok(Self { washer: Arc::downgrade(washer), partition: partition.id, purpose, bytes })
    }

    /// The bytes charged.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Changes the bytes charged. Each call takes a pool-wide lock, so grow in steps of many
    /// kilobytes. Shrinking cannot fail.
    ///
    /// # Errors
    ///
    /// As for [`Tenant::charge`](crate::Tenant::charge). The charge is then unchanged.
    pub fn resize(&mut self, bytes: usize) -> Result<(), Error> {
        match self.washer.upgrade() {
            Some(washer) if bytes > self.bytes => {
                washer.charge(self.partition, self.purpose, bytes - self.bytes)?
            }
            Some(washer) => washer.refund(self.partition, self.purpose, self.bytes - bytes),
            None => {}
        }
        self.bytes = bytes;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.washer
            .upgrade()
            .inspect(|washer| washer.refund(self.partition, self.purpose, self.bytes));
    }
}

impl fmt::Debug for Charge {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Charge").field("bytes", &self.bytes).finish_non_exhaustive()
    }
}
