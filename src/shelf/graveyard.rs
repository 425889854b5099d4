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
    total: usize,
}

/// What a writer has to do about the object that it has just left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Burial {
    /// It is the only one, so the books do not know of any yet.
    Report,
    /// They make a batch.
    Reap,
    Nothing,
}

impl Graveyard {
    /// `share` is about what the tenant can count on.
    pub fn bury(&self, link: Link, share: usize) -> Burial {
        let Graves { links, total } = &mut *lock(&self.0);
        links.push(link);
        *total += 1;
        if policy::is_batch_of_objects(links.len(), links.weight(), *total, share) {
            Burial::Reap
        } else if links.len() == 1 {
            Burial::Report
        } else {
            Burial::Nothing
        }
    }

    pub fn take(&self) -> Unlinked {
        std::mem::take(&mut lock(&self.0).links)
    }
}
