//! Where writers leave the objects that they unlink, until a fence can be spared for them.

use crate::arena::{Link, Unlinked};
use crate::policy;
use crate::sync::{Mutex, lock};

#[derive(Default)]
pub struct Graveyard(Mutex<Graves>);

#[derive(Default)]
struct Graves {
    links: Unlinked,
    /// How many have ever been here.
    total: u64,
    /// Whether the books know that there are any.
    is_reported: bool,
}

/// What a writer has to do about the object that it has just left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Burial {
    /// The books do not know of any yet.
    Report,
    /// They make a batch.
    Reap,
    Nothing,
}

impl Graveyard {
    /// `share` is about what the tenant can count on.
    pub fn bury(&self, link: Link, share: usize) -> Burial {
        let Graves { links, total, is_reported } = &mut *lock(&self.0);
        links.push(link);
        *total += 1;
        if policy::is_batch_of_objects(links.len(), links.weight(), *total, share) {
            Burial::Reap
        } else if !*is_reported {
            Burial::Report
        } else {
            Burial::Nothing
        }
    }

    pub fn mark_reported(&self) {
        lock(&self.0).is_reported = true;
    }

    pub fn take(&self) -> Unlinked {
        let mut graves = lock(&self.0);
        graves.is_reported = false;
        std::mem::take(&mut graves.links)
    }
}
