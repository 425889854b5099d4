//! Which peer gets a region's requests for the leader.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A place among a region's peers fits in a byte.
pub const MOST_PEERS: usize = u8::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lead {
    /// The peer's place in the region.
    pub place: u8,
    /// Where the search for a leader began, and so where a full round ends.
    pub origin: u8,
    /// Whether the driver or a store said that it leads. Otherwise it is being tried.
    pub is_named: bool,
    /// Its store's epoch when it was chosen.
    pub store_epoch: u32,
}

impl Lead {
    fn pack(self) -> u64 {
        let [a, b, c, d] = self.store_epoch.to_le_bytes();
        u64::from_le_bytes([a, b, c, d, self.place, self.origin, self.is_named.into(), 0])
    }

    #[inline]
    fn unpack(bits: u64) -> Self {
        let [.., place, origin, is_named, _] = bits.to_le_bytes();
        Self { place, origin, is_named: is_named != 0, store_epoch: bits as u32 }
    }
}

/// One word, so that no reader pairs one peer with the epoch of another's store.
pub struct SharedLead(AtomicU64);

impl SharedLead {
    pub fn new(lead: Lead) -> Self {
        Self(AtomicU64::new(lead.pack()))
    }

    #[inline]
    pub fn get(&self) -> Lead {
        Lead::unpack(self.0.load(Relaxed))
    }

    pub fn set(&self, lead: Lead) {
        self.0.store(lead.pack(), Relaxed);
    }

    /// Does nothing if another request has changed it first.
    pub fn replace(&self, old: Lead, new: Lead) {
        let _ = self.0.compare_exchange(old.pack(), new.pack(), Relaxed, Relaxed);
    }
}
