//! Bytes outside blocks that stay on a tenant's account until their guard is dropped.

use std::sync::{Arc, Weak};

use super::search::Search;
use super::shard::Shard;
use super::{Owner, Washer};
use crate::Error;
use crate::budget::{PartitionId, Purpose, Refusal, Request};
use crate::policy::Caller;

/// It keeps neither the tenant nor the pool alive. It is never dropped under a tenant's lock.
pub struct Charged {
    shard: Weak<Shard>,
    partition: PartitionId,
    purpose: Purpose,
    bytes: usize,
}

impl Charged {
    /// Washes to make room.
    pub fn new(
        washer: &Washer,
        owner: &Owner,
        (purpose, bytes): (Purpose, usize),
        is_task: bool,
    ) -> Result<Self, Error> {
        Self::with(
            &mut Search::for_write(washer, owner.key(), washer.writer(is_task)),
            purpose,
            bytes,
        )
    }

    /// The same with a search that a task may go on with.
    pub fn with(search: &mut Search<'_>, purpose: Purpose, bytes: usize) -> Result<Self, Error> {
        let (washer, shard) = (search.washer, search.own.expect("a search for a tenant"));
        search.run(|request| {
            shard.lock().account.charge(request, (purpose, bytes), washer.memory.usable())
        })?;
        washer.memory.share_free_room();
        Ok(Self::adopt(shard, search.request.partition, purpose, bytes))
    }

    /// One attempt, which washes nothing.
    pub(super) fn try_new(
        washer: &Washer,
        owner: &Owner,
        bytes: usize,
        request: &mut Request,
    ) -> Result<Self, Refusal> {
        let charge = (Purpose::Bookkeeping, bytes);
        owner.shard.lock().account.charge(request, charge, washer.memory.usable())?;
        Ok(Self::adopt(&owner.shard, owner.partition.id, Purpose::Bookkeeping, bytes))
    }

    /// For bytes that have been charged already. The weight of an object counts as held meanwhile.
    pub(super) fn adopt(
        shard: &Arc<Shard>,
        partition: PartitionId,
        purpose: Purpose,
        bytes: usize,
    ) -> Self {
        Self { shard: Arc::downgrade(shard), partition, purpose, bytes }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Adds `bytes`, and washes to make room for them. Once the pool has gone they count against nothing.
    pub fn grow(&mut self, washer: Option<&Washer>, bytes: usize) -> Result<(), Error> {
        let Some(washer) = washer else {
            (self.shard, self.bytes) = (Weak::new(), self.bytes + bytes);
            return Ok(());
        };
        let shard = self.shard.upgrade().ok_or(Error::Removed)?;
        let search = &mut Search::for_write(washer, (&shard, self.partition), Caller::Writer);
        self.bytes += std::mem::take(&mut Self::with(search, self.purpose, bytes)?.bytes);
        Ok(())
    }

    /// Takes over another of the same tenant and purpose.
    #[cfg(feature = "disk")]
    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }

    /// Passes up to so many bytes to another, which can be dropped once the caller holds no lock.
    #[cfg(feature = "disk")]
    pub fn split_off(&mut self, bytes: usize) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { shard: Weak::clone(&self.shard), bytes, ..*self }
    }

    /// Takes `bytes` away.
    pub fn shrink(&mut self, bytes: usize) {
        self.bytes -= bytes;
        let Some(shard) = self.shard.upgrade().filter(|_| bytes > 0) else { return };
        let mut ledger = shard.lock();
        ledger.account.refund(self.partition, self.purpose, bytes);
        if self.purpose == Purpose::Objects {
            ledger.account.post(self.partition, |usage| usage.held -= bytes);
        }
        drop(ledger);
        shard.signals.announce_progress();
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.shrink(self.bytes);
    }
}
