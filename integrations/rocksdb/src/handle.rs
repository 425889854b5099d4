//! What a `Cache::Handle*` points to.

use blockwash::ObjectHandle;
use smallvec::SmallVec;

use crate::ffi::{Object, Tier};
use crate::ledger::Claim;

/// The keys of RocksDB's blocks are 16 bytes, though its interface allows any.
pub type Key = SmallVec<[u8; 16]>;

/// An object of RocksDB's, with all that it may ask of a handle.
pub struct Item {
    pub key: Key,
    pub object: Object,
    pub charge: usize,
}

pub enum Handle {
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
        match self {
            Self::Cached { item, .. } | Self::Refused { item, .. } => item,
            Self::Standalone { item, .. } => item,
        }
    }
}
