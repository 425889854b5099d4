//! Where writers leave the objects that they unlink, until a fence can be spared for them.

use crate::arena::{Link, Unlinked};
use crate::budget;
use crate::sync::{Mutex, lock};

/// With how many have ever been here.
#[derive(Default)]
pub struct Removed(Mutex<(Unlinked, u64)>);

/// What the object that a writer has just left makes of the list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// The washer has to be told that there are any.
    First,
    /// They are worth a fence.
    Batch,
    Other,
}

impl Removed {
    /// `share` is about what the tenant can count on.
    pub fn push(&self, link: Link, share: usize) -> Removal {
        let (links, total) = &mut *lock(&self.0);
        links.push(link);
        *total += 1;
        if budget::is_batch_of_objects(links.len(), links.weight(), *total, share) {
            Removal::Batch
        } else if links.len() == 1 {
            Removal::First
        } else {
            Removal::Other
        }
    }

    pub fn take(&self) -> Unlinked {
        std::mem::take(&mut lock(&self.0).0)
    }
}
