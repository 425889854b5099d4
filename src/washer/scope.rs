//! Scopes: sets of entries that can be dropped in one step.
//!
//! A cache's entries are in its current scope, whose id is part of their keys; clearing the cache
//! starts a new one. A group is a scope inside that one, whose id its entries carry as a label.
//!
//! Every block owns the scopes of its entries. So an id is not used again while any entry has it.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use ahash::RandomState;

use super::counters::{Counters, Row};
use super::source::Source;
use crate::Error;
use crate::arena::{BlockId, ScopeId};
use crate::os::{Pages, ZeroedArray};
use crate::sync::{Mutex, lock};

/// A scope's id, with a serial number that tells it from earlier scopes with that id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(pub u64);

impl Stamp {
    /// Its id is never given to a scope, so it matches no entry.
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn id(self) -> ScopeId {
        ScopeId::from_bits(self.0)
    }
}

#[derive(Default)]
struct Ids {
    highest: usize,
    /// Lowest first. The order in which a block lets go of its scopes is random, and must not
    /// reach the ids, which a pool without a thread hashes for its policy.
    freed: BinaryHeap<Reverse<u32>>,
    serial: u64,
}

/// The scopes of one pool.
pub struct Scopes {
    ids: Mutex<Ids>,
    /// A bit for each id. Relaxed suffices: a lookup that starts after a drop has returned is
    /// ordered after it by whatever told the caller so.
    dropped: ZeroedArray<AtomicU64>,
    pub counters: Arc<Counters>,
}

impl Scopes {
    pub fn new() -> io::Result<Self> {
        let dropped = ZeroedArray::new(ScopeId::COUNT / 64, Pages::Small)?;
        Ok(Self { ids: Mutex::default(), dropped, counters: Arc::default() })
    }

    /// `id` is on an entry that the caller has pinned, or belongs to a scope that it owns.
    #[inline]
    pub fn is_dropped(&self, id: ScopeId) -> bool {
        let (word, bit) = self.flag(id);
        word.load(Relaxed) & bit != 0
    }

    #[inline]
    fn flag(&self, id: ScopeId) -> (&AtomicU64, u64) {
        (&self.dropped[id.to_bits() as usize / 64], 1 << (id.to_bits() % 64))
    }

    pub fn open(self: &Arc<Self>, source: &Arc<Source>) -> Result<Arc<Scope>, Error> {
        let live = self.counters.row().map_err(Error::mapping)?;
        self.scope(source, Kind::Cache { live, groups: Mutex::default() })
    }

    fn scope(self: &Arc<Self>, source: &Arc<Source>, kind: Kind) -> Result<Arc<Scope>, Error> {
        let mut ids = lock(&self.ids);
        let id = match ids.freed.pop() {
            Some(Reverse(id)) => id.into(),
            None if ids.highest + 1 < ScopeId::COUNT => {
                ids.highest += 1;
                ids.highest as u64
            }
            None => {
                let cause = Arc::new(io::Error::other("every id has entries"));
                return Err(Error::System { action: "number another cache or group", cause });
            }
        };
        ids.serial += 1;
        Ok(Arc::new(Scope {
            stamp: Stamp(ids.serial.wrapping_mul(ScopeId::COUNT as u64) | id),
            source: Arc::clone(source),
            kind,
            blocks: Mutex::default(),
            owner: Arc::clone(self),
        }))
    }
}

/// How much of a scope is linked in the index. The two wrap, because an entry's departure may be
/// counted before its arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Live {
    pub entries: u64,
    pub bytes: u64,
}

impl Live {
    #[inline(always)]
    pub fn entry(size: usize) -> Self {
        Self { entries: 1, bytes: size as u64 }
    }

    #[inline(always)]
    pub fn plus(self, other: Self) -> Self {
        Self {
            entries: self.entries.wrapping_add(other.entries),
            bytes: self.bytes.wrapping_add(other.bytes),
        }
    }

    #[inline(always)]
    pub fn negated(self) -> Self {
        Self { entries: self.entries.wrapping_neg(), bytes: self.bytes.wrapping_neg() }
    }
}

enum Kind {
    Cache {
        live: Row,
        groups: Mutex<HashMap<u64, Weak<Scope>, RandomState>>,
    },
    /// `live` is `None` once the group is dropped, and no longer part of its parent's count.
    Group {
        live: Mutex<Option<Live>>,
        parent: Arc<Scope>,
        name: u64,
    },
}

pub struct Scope {
    stamp: Stamp,
    source: Arc<Source>,
    kind: Kind,
    /// Where its entries are, so that dropping it can mark that room without a search.
    blocks: Mutex<HashSet<BlockId, RandomState>>,
    owner: Arc<Scopes>,
}

impl Scope {
    #[inline(always)]
    pub fn stamp(&self) -> Stamp {
        self.stamp
    }

    #[inline(always)]
    pub fn id(&self) -> ScopeId {
        self.stamp.id()
    }

    #[inline(always)]
    pub fn source(&self) -> &Arc<Source> {
        &self.source
    }

    /// The scope whose id is in the entries' keys: this one, unless it is a group.
    #[inline(always)]
    pub fn root(&self) -> &Self {
        self.parent().map_or(self, |parent| parent)
    }

    #[inline(always)]
    pub fn parent(&self) -> Option<&Arc<Self>> {
        match &self.kind {
            Kind::Cache { .. } => None,
            Kind::Group { parent, .. } => Some(parent),
        }
    }

    pub fn is_dropped(&self) -> bool {
        self.owner.is_dropped(self.id()) || self.owner.is_dropped(self.root().id())
    }

    /// The group of this name in a cache's scope, which is made if it has no entry yet.
    pub fn group(self: &Arc<Self>, name: u64) -> Result<Arc<Self>, Error> {
        let mut groups = lock(self.groups());
        if let Some(group) = groups.get(&name).and_then(Weak::upgrade) {
            return Ok(group);
        }
        let live = Mutex::new(Some(Live::default()));
        let kind = Kind::Group { live, parent: Arc::clone(self), name };
        let group = self.owner.scope(&self.source, kind)?;
        groups.insert(name, Arc::downgrade(&group));
        Ok(group)
    }

    /// Drops the group of this name, and returns it. From here on the name starts a new one.
    pub fn drop_group(&self, name: u64) -> Option<Arc<Self>> {
        // Marked under the lock, so that a second caller cannot return before it has taken effect.
        let mut groups = lock(self.groups());
        groups.remove(&name)?.upgrade().inspect(|group| group.mark_dropped())
    }

    pub fn mark_dropped(&self) {
        let (word, bit) = self.owner.flag(self.id());
        word.fetch_or(bit, Relaxed);
        if let Kind::Group { live, parent, .. } = &self.kind {
            parent.count(lock(live).take().unwrap_or_default().negated());
        }
    }

    fn groups(&self) -> &Mutex<HashMap<u64, Weak<Self>, RandomState>> {
        match &self.root().kind {
            Kind::Cache { groups, .. } => groups,
            Kind::Group { .. } => unreachable!("groups do not nest"),
        }
    }

    #[inline(always)]
    pub fn prefetch_count(&self) {
        if let Kind::Cache { live, .. } = &self.kind {
            live.prefetch();
        }
    }

    #[inline(always)]
    pub fn count(&self, change: Live) {
        match &self.kind {
            Kind::Cache { live, .. } => live.add_from(0, [change.entries, change.bytes]),
            Kind::Group { live, parent, .. } => Self::count_in_group(live, parent, change),
        }
    }

    fn count_in_group(live: &Mutex<Option<Live>>, parent: &Self, change: Live) {
        if let Some(live) = &mut *lock(live) {
            *live = live.plus(change);
            parent.count(change);
        }
    }

    pub fn live(&self) -> Live {
        match &self.kind {
            Kind::Cache { live, .. } => {
                // The stripes are not read at one instant, so a small sum can come out below zero.
                let [entries, bytes, ..] = live.sums().map(|sum| sum.cast_signed().max(0) as u64);
                Live { entries, bytes }
            }
            Kind::Group { live, .. } => lock(live).unwrap_or_default(),
        }
    }

    pub(super) fn enter(&self, block: BlockId) {
        lock(&self.blocks).insert(block);
    }

    pub(super) fn leave(&self, block: BlockId) {
        let mut blocks = lock(&self.blocks);
        blocks.remove(&block);
        if is_sparse(blocks.len(), blocks.capacity()) {
            blocks.shrink_to_fit();
        }
    }

    pub(super) fn blocks(&self) -> Vec<BlockId> {
        lock(&self.blocks).iter().copied().collect()
    }
}

/// Whether a hash table holds on to much more memory than its contents are charged for.
fn is_sparse(len: usize, capacity: usize) -> bool {
    capacity > 4 * len + 16
}

impl Drop for Scope {
    fn drop(&mut self) {
        if let Kind::Group { name, .. } = self.kind {
            let mut groups = lock(self.groups());
            // The name may belong to a newer group by now.
            if groups.get(&name).is_some_and(|group| group.strong_count() == 0) {
                groups.remove(&name);
            }
            if is_sparse(groups.len(), groups.capacity()) {
                groups.shrink_to_fit();
            }
        }
        let (word, bit) = self.owner.flag(self.id());
        word.fetch_and(!bit, Relaxed);
        lock(&self.owner.ids).freed.push(Reverse(self.id().to_bits()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn opener(ids: Ids) -> impl Fn() -> Result<Arc<Scope>, Error> {
        let scopes = Arc::new(Scopes { ids: Mutex::new(ids), ..Scopes::new().unwrap() });
        let source = Arc::new(Source::new("rows", 1, None));
        move || scopes.open(&source)
    }

    #[test]
    fn stamps_keep_their_id_and_differ_across_the_wrap_of_the_serial() {
        let open = opener(Ids { serial: u64::MAX / ScopeId::COUNT as u64 - 2, ..Ids::default() });
        let stamps = [(); 4].map(|()| open().unwrap().stamp());
        assert!(stamps[2].0 < stamps[1].0, "the serial did not wrap");
        assert!(stamps.iter().all(|stamp| stamp.id().to_bits() == 1 && *stamp != Stamp::NONE));
        assert_eq!(HashSet::from(stamps.map(|stamp| stamp.0)).len(), 4);
    }

    #[test]
    fn ids_run_out_instead_of_wrapping_and_come_back_undropped() {
        let open = opener(Ids { highest: ScopeId::COUNT - 2, ..Ids::default() });
        let last = open().unwrap();
        assert_eq!(last.id().to_bits() as usize, ScopeId::COUNT - 1);
        last.mark_dropped();
        assert!(open().is_err() && last.group(1).is_err());
        drop(last);
        assert!(!open().unwrap().is_dropped());
    }
}
