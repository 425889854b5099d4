//! Dropping the objects that have left their caches, a batch for each heavy fence.

use std::sync::{Arc, Weak};

use super::couriers::{Cargo, Parcel};
use super::lock::Locked;
use super::{Asking, Washer};
use crate::arena::{ChargeGuard, Hazards, Link, Unlinked, Unread};
use crate::event::event;
use crate::policy::Asker;
use crate::store::{Burial, Nesting, Partition, PartitionId, listener_depth};

/// Keeps an object charged from the end of its link to that of its last handle.
struct Outstanding {
    washer: Weak<Washer>,
    partition: PartitionId,
    weight: usize,
}

impl Drop for Outstanding {
    fn drop(&mut self) {
        if let Some(washer) = self.washer.upgrade() {
            let mut books = washer.books();
            books.refund_objects(self.partition, self.weight);
            books.announce_progress();
        }
    }
}

impl Washer {
    /// Takes over an object that a writer has unlinked. It may run user code, so the writer holds no
    /// lock, and it no longer borrows the object.
    #[inline]
    pub fn bury(&self, partition: &Arc<Partition>, link: Link) {
        let burial = partition.graveyard.bury(link, partition.pins().limit());
        if burial != Burial::Nothing {
            self.report_graves(partition, burial);
        }
    }

    #[cold]
    fn report_graves(&self, partition: &Arc<Partition>, burial: Burial) {
        // A destructor may remove further objects, and must not start on theirs.
        let hazards = (burial == Burial::Reap && listener_depth() == 0).then(Hazards::read);
        let mut books = self.books();
        if !books.graves.reported.last().is_some_and(|last| Arc::ptr_eq(last, partition)) {
            books.graves.reported.push(Arc::clone(partition));
        }
        partition.graveyard.mark_reported();
        if let Some(hazards) = hazards {
            books.gather_graves(&hazards);
            self.reap(books, (Asker::Writer, Some(partition.tenant())));
        } else {
            books.wake_for_chores();
        }
    }

    /// Passes the fence, and drops the waiting objects or posts them to a courier. Returns false if
    /// there were none, or the fence failed.
    pub(super) fn reap(&self, mut books: Locked<'_>, asking: Asking) -> bool {
        let mut lists = books.graves.take_waiting();
        if lists.is_empty() {
            return false;
        }
        let owed: Vec<_> = lists.iter().map(|(&id, links)| (id, links.weight())).collect();
        owed.iter().for_each(|&(id, weight)| books.notices.begin(id.tenant, weight));
        let confirmed;
        (books, confirmed) = books.unlocked(|| Unlinked::confirm(lists.values_mut()));
        books.graves.put_back(lists);
        books.wake_for_chores();
        let unread = match confirmed {
            Ok(unread) => unread,
            Err(cause) => {
                owed.iter().for_each(|&(id, weight)| books.notices.settle(id.tenant, weight));
                books.limbo.refusal = Some(Arc::new(cause));
                return false;
            }
        };
        if books.notices.posted.len() > 1 {
            books.call_background();
        }
        drop(books);
        let parcels = owed.into_iter().zip(unread).map(|((id, posted), objects)| Parcel {
            cargo: Cargo::Objects(id, objects),
            tenant: id.tenant,
            posted,
        });
        let (posted, own): (Vec<_>, _) = parcels.partition(|it| self.is_posted(asking, it.tenant));
        posted.into_iter().for_each(|parcel| self.hand_over(parcel));
        own.into_iter().for_each(|parcel| self.deliver(parcel));
        true
    }

    /// Runs the destructors on this thread.
    pub(super) fn drop_objects(&self, partition: PartitionId, mut objects: Unread) {
        let (_nesting, mut dropped) = (Nesting::enter(), objects.weight());
        let panics = objects.end(|weight| {
            dropped -= weight;
            self.books().settle_graves(partition, weight, false);
            Some(Box::new(Outstanding { washer: self.this.clone(), partition, weight })
                as ChargeGuard)
        });
        self.books().settle_graves(partition, dropped, true);
        if panics > 0 {
            event!(ERROR, "a cached object's destructor panicked", count = panics);
        }
    }
}
