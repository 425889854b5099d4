//! Which peer gets a region's requests for the leader.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A place among a region's peers fits in a byte, and leaves one value over.
pub const MOST_PEERS: usize = u8::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lead {
    /// The peer's place in the region.
    pub place: u8,
    /// Where the search for a leader began, and so where a full round ends.
    pub origin: u8,
    /// The leader that the driver last named. If it names the same again, that is no news.
    pub reported: Option<u8>,
    /// Whether the driver or a store said that it leads. Otherwise it is being tried.
    pub is_named: bool,
    /// Whether a failed request chose it. It is then tried even if its store is said to be dead.
    pub is_insisted_on: bool,
    /// Its store's epoch when it was chosen.
    pub store_epoch: u32,
}

impl Lead {
    fn pack(self) -> u64 {
        let [a, b, c, d] = self.store_epoch.to_le_bytes();
        let reported = self.reported.unwrap_or(u8::MAX);
        let flags = u8::from(self.is_named) | u8::from(self.is_insisted_on) << 1;
        u64::from_le_bytes([a, b, c, d, self.place, self.origin, reported, flags])
    }

    #[inline]
    fn unpack(bits: u64) -> Self {
        let [.., place, origin, reported, flags] = bits.to_le_bytes();
        Self {
            place,
            origin,
            reported: Some(reported).filter(|&it| it != u8::MAX),
            is_named: flags & 1 != 0,
            is_insisted_on: flags & 2 != 0,
            store_epoch: bits as u32,
        }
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

    /// Returns what it was, unless `change` declined.
    pub fn change(&self, change: impl Fn(Lead) -> Option<Lead>) -> Option<Lead> {
        let change = |bits| change(Lead::unpack(bits)).map(Lead::pack);
        self.0.try_update(Relaxed, Relaxed, change).ok().map(Lead::unpack)
    }
}
