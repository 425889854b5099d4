//! Memory outside the pool that counts against a tenant.

use std::fmt;
use std::sync::{Arc, Weak};

use crate::Error;
use crate::washer::{Charged, Washer};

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
    charged: Charged,
}

impl Charge {
    pub(super) fn new(washer: &Arc<Washer>, charged: Charged) -> Self {
        Self { washer: Arc::downgrade(washer), charged }
    }

    /// The bytes charged.
    pub fn bytes(&self) -> usize {
        self.charged.bytes()
    }

    /// Changes the bytes charged. Each call takes its tenant's lock, so grow in steps of many
    /// kilobytes. Shrinking cannot fail.
    ///
    /// # Errors
    ///
    /// As for [`Tenant::charge`](crate::Tenant::charge). The charge is then unchanged.
    pub fn resize(&mut self, bytes: usize) -> Result<(), Error> {
        match bytes.checked_sub(self.bytes()).filter(|&more| more > 0) {
            Some(more) => self.charged.grow(self.washer.upgrade().as_deref(), more),
            None => {
                self.charged.shrink(self.bytes() - bytes);
                Ok(())
            }
        }
    }
}

impl fmt::Debug for Charge {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Charge").field("bytes", &self.bytes()).finish_non_exhaustive()
    }
}
