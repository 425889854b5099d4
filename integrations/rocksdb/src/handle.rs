//! What a `Cache::Handle*` points to.

use blockwash::ObjectHandle;
use smallvec::SmallVec;

use crate::ffi::{Object, Tier};
use crate::ledger::Claim;

/// The keys of RocksDB's blocks are 16 bytes, though its interface allows any.
pub type Key = SmallVec<[u8; 16]>;

/// An object of RocksDB's. Each byte here is paid for with every cached block.
pub struct Item {
    pub object: Object,
    pub charge: usize,
}

pub struct Handle {
    pub key: Key,
    pub hold: Hold,
}

pub enum Hold {
    Cached {
        item: ObjectHandle<Item>,
        tier: Tier,
    },
    /// The tenant had no room for it.
    Refused {
        item: ObjectHandle<Item>,
        _claim: Claim,
    },
    /// A reservation, or an object that RocksDB did not want to be found.
    Standalone {
        item: Item,
        _claim: Claim,
    },
}

impl Handle {
    pub fn item(&self) -> &Item {
        match &self.hold {
            Hold::Cached { item, .. } | Hold::Refused { item, .. } => item,
            Hold::Standalone { item, .. } => item,
        }
    }
}
