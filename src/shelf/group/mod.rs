//! Groups: sets of a cache's entries that can be dropped in one step.
//!
//! An entry carries its group's stamp, and may be served while the pool's table still has that
//! stamp. So a group costs one record, however many blocks its entries are spread over. The record
//! lasts while any entry or writer refers to it.

mod outflow;
mod record;
mod table;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use outflow::Outflow;
pub use table::Groups;

use super::ids::Stamp;
use super::scope::{Live, Scope};
use crate::Error;

/// A writer's reference to a group, which passes to the entry that it links.
pub struct Hold {
    pub stamp: Stamp,
    /// Only the writer uses this.
    is_held: AtomicBool,
}

/// Ends its [`Hold`] when dropped.
pub struct Group<S: Deref<Target = Scope> = Arc<Scope>> {
    scope: S,
    pub hold: Hold,
}

impl Group<&Scope> {
    /// For a writer that outlives its borrow of `scope`.
    pub fn into_owned(self, scope: &Arc<Scope>) -> Group {
        let is_held = self.hold.is_held.swap(false, Relaxed).into();
        Group { scope: Arc::clone(scope), hold: Hold { stamp: self.hold.stamp, is_held } }
    }
}

impl<S: Deref<Target = Scope>> Drop for Group<S> {
    #[inline]
    fn drop(&mut self) {
        if *self.hold.is_held.get_mut() {
            self.scope.let_go(self.hold.stamp, 1);
        }
    }
}

impl Scope {
    /// The group of this name, or else the default group. It is made if it has no entry yet.
    #[inline]
    pub fn group(&self, name: Option<u64>) -> Result<Group<&Self>, Error> {
        if name.is_some() && !self.has_named_groups.load(Relaxed) {
            self.has_named_groups.store(true, Relaxed);
        }
        let stamp = self.owner.groups.hold((self.id(), name))?;
        Ok(Group { scope: self, hold: Hold { stamp, is_held: true.into() } })
    }

    /// Another reference to the group that `hold` still has.
    pub fn share(&self, hold: &Hold) -> Group<&Self> {
        assert!(hold.is_held.load(Relaxed), "it has passed to an entry");
        self.owner.groups.record(hold.stamp).hold_again();
        Group { scope: self, hold: Hold { stamp: hold.stamp, is_held: true.into() } }
    }

    /// Drops the group of this name, and returns its stamp. From here on the name starts a new one.
    pub fn drop_group(&self, name: Option<u64>) -> Option<Stamp> {
        let (stamp, live) = self.owner.groups.hold_and_drop((self.id(), name))?;
        self.count(live.negated());
        self.let_go(stamp, 1);
        Some(stamp)
    }

    /// If any of its groups ever had a name, this looks at all the pool's.
    pub fn drop_all_groups(&self) {
        let named =
            self.has_named_groups.load(Relaxed).then(|| self.owner.groups.names_in(self.id()));
        let names = named.into_iter().flatten().map(Some).chain([None]);
        names.for_each(|name| _ = self.drop_group(name));
    }

    #[inline]
    pub fn is_paid(&self, hold: &Hold) -> bool {
        self.owner.groups.record(hold.stamp).is_paid()
    }

    /// Whether the caller is the one to pay for the group's record.
    #[inline]
    pub fn takes_fee(&self, hold: &Hold) -> bool {
        self.owner.groups.record(hold.stamp).takes_fee()
    }

    /// Counts an entry before it is linked. The hold is then the entry's, until [`Self::count_out`].
    #[inline]
    pub fn count_in(&self, hold: &Hold, entry: Live) {
        assert!(hold.is_held.load(Relaxed), "a hold is for one entry");
        hold.is_held.store(false, Relaxed);
        if self.owner.groups.record(hold.stamp).count(entry) {
            self.count(entry);
        }
    }

    /// Counts entries of a group as unlinked. Returns false if it has been dropped.
    #[inline]
    pub fn count_out(&self, group: Stamp, unlinked: Live) -> bool {
        let is_counted = self.owner.groups.record(group).count(unlinked.negated());
        if is_counted {
            self.count(unlinked.negated());
        }
        self.let_go(group, unlinked.entries);
        is_counted
    }

    #[inline]
    fn let_go(&self, group: Stamp, references: u64) {
        let groups = &self.owner.groups;
        if groups.record(group).let_go(references) && groups.end(group) {
            self.source().ended_groups.fetch_add(1, Relaxed);
        }
    }
}
