//! What a `Cache::Handle*` points to.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use blockwash::ObjectHandle;

use crate::ffi::{Object, Tier};
use crate::key::Key;
use crate::ledger::Claim;

/// An object of RocksDB's. Each byte here is paid for with every cached block.
pub struct Item {
    pub object: Object,
    /// Its top bit is [`Self::DEPARTED`].
    charge: AtomicUsize,
}

impl Item {
    const DEPARTED: usize = 1 << (usize::BITS - 1);

    pub fn new(object: Object, charge: usize) -> Self {
        Self { object, charge: charge.min(Self::DEPARTED - 1).into() }
    }

    pub fn charge(&self) -> usize {
        self.charge.load(Relaxed) & !Self::DEPARTED
    }

    /// Whether it is among the [`Departed`](crate::departed::Departed), or has been.
    pub fn has_departed(&self) -> bool {
        self.charge.load(Relaxed) & Self::DEPARTED != 0
    }

    /// True for the first caller.
    pub fn mark_departed(&self) -> bool {
        self.charge.fetch_or(Self::DEPARTED, Relaxed) & Self::DEPARTED == 0
    }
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
