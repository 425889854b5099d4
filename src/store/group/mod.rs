//! Groups: sets of a cache's entries that can be dropped in one step.
//!
//! An entry carries its group's unique id, and may be served while the pool's table still has that
//! unique id. So a group costs one record, however many blocks its entries are spread over. The record
//! lasts while any entry or writer refers to it.

mod departures;
mod record;
mod table;

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use departures::GroupDepartures;
pub use table::Groups;

use super::generation::{Generation, Live};
use super::ids::UniqueId;
use crate::Error;

/// A writer's reference to a group, which passes to the entry that it links.
pub struct Hold {
    pub uid: UniqueId,
    /// Only the writer uses this.
    is_held: AtomicBool,
}

/// Ends its [`Hold`] when dropped.
pub struct Group<S: Deref<Target = Generation> = Arc<Generation>> {
    generation: S,
    pub hold: Hold,
}

impl Group<&Generation> {
    /// For a writer that outlives its borrow of `generation`.
    pub fn into_owned(self, generation: &Arc<Generation>) -> Group {
        let is_held = self.hold.is_held.swap(false, Relaxed).into();
        Group { generation: Arc::clone(generation), hold: Hold { uid: self.hold.uid, is_held } }
    }
}

impl<S: Deref<Target = Generation>> Drop for Group<S> {
    #[inline]
    fn drop(&mut self) {
        if *self.hold.is_held.get_mut() {
            self.generation.groups().let_go(self.hold.uid, 1);
        }
    }
}

/// One generation's groups.
#[derive(Clone, Copy)]
pub struct GroupsOf<'a>(pub &'a Generation);

impl<'a> Deref for GroupsOf<'a> {
    type Target = &'a Generation;

    #[inline(always)]
    fn deref(&self) -> &&'a Generation {
        &self.0
    }
}

impl<'a> GroupsOf<'a> {
    /// The group of this name, or else the default group. It is made if it has no entry yet.
    #[inline]
    pub fn group(self, name: Option<u64>) -> Result<Group<&'a Generation>, Error> {
        if name.is_some() && !self.has_named_groups.load(Relaxed) {
            self.has_named_groups.store(true, Relaxed);
        }
        let uid = self.owner.groups.hold((self.id(), name))?;
        Ok(Group { generation: self.0, hold: Hold { uid, is_held: true.into() } })
    }

    /// The name of an entry's group. It is right if that has not ended by the time of a later look.
    #[cfg(feature = "disk")]
    pub fn name_of(self, group: UniqueId) -> Option<u64> {
        self.owner.groups.name_of(group)
    }

    /// Another reference to the group that `hold` still has.
    pub fn share(self, hold: &Hold) -> Group<&'a Generation> {
        assert!(hold.is_held.load(Relaxed), "it has passed to an entry");
        self.owner.groups.record(hold.uid).hold_again();
        Group { generation: self.0, hold: Hold { uid: hold.uid, is_held: true.into() } }
    }

    /// Drops the group of this name, and returns its unique id. From here on the name starts a new one.
    pub fn drop_group(self, name: Option<u64>) -> Option<UniqueId> {
        let (uid, live) = self.owner.groups.hold_and_drop((self.id(), name))?;
        self.count(live.negated());
        self.let_go(uid, 1);
        Some(uid)
    }

    /// If any of its groups ever had a name, this looks at all the pool's.
    pub fn drop_all_groups(self) {
        let named =
            self.has_named_groups.load(Relaxed).then(|| self.owner.groups.names_in(self.id()));
        let names = named.into_iter().flatten().map(Some).chain([None]);
        names.for_each(|name| _ = self.drop_group(name));
    }

    #[inline]
    pub fn is_paid(self, hold: &Hold) -> bool {
        self.owner.groups.record(hold.uid).is_paid()
    }

    /// Whether the caller is the one to pay for the group's record.
    #[inline]
    pub fn takes_fee(self, hold: &Hold) -> bool {
        self.owner.groups.record(hold.uid).takes_fee()
    }

    /// Counts an entry before it is linked. The hold is then the entry's, until [`Self::count_out`].
    #[inline]
    pub fn count_in(self, hold: &Hold, entry: Live) {
        assert!(hold.is_held.load(Relaxed), "a hold is for one entry");
        hold.is_held.store(false, Relaxed);
        if self.owner.groups.record(hold.uid).count(entry) {
            self.count(entry);
        }
    }

    /// Counts entries of a group as unlinked. Returns false if it has been dropped.
    #[inline]
    pub fn count_out(self, group: UniqueId, unlinked: Live) -> bool {
        let is_counted = self.owner.groups.record(group).count(unlinked.negated());
        if is_counted {
            self.count(unlinked.negated());
        }
        self.let_go(group, unlinked.entries);
        is_counted
    }

    #[inline]
    fn let_go(self, group: UniqueId, references: u64) {
        let groups = &self.owner.groups;
        if groups.record(group).let_go(references) && groups.end(group) {
            self.cache_meta().ended_groups.fetch_add(1, Relaxed);
        }
    }
}
