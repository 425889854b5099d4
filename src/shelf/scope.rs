//! Scopes: a cache's entries between two clears.
//!
//! A scope's id is part of its entries' keys. Every block owns the scopes of its entries, so an id
//! is not used again while any entry has it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::counters::{Counters, Row};
use super::group::{Groups, Slots};
use super::source::{Cause, Source};
use crate::Error;
use crate::arena::{Entry, ScopeId};
use crate::sync::{Mutex, lock};

/// The id of a scope or a group, with a serial number that tells it from earlier ones with that id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u64);

impl Stamp {
    /// Its id is never given out, so it matches no entry.
    pub const NONE: Self = Self(0);

    #[inline(always)]
    pub fn id(self) -> ScopeId {
        ScopeId::from_bits(self.0)
    }
}

#[derive(Default)]
pub struct Ids {
    highest: usize,
    /// Lowest first, since small ids fit an entry's header, and a pool without a thread hashes them
    /// for its policy.
    freed: BinaryHeap<Reverse<u32>>,
    serial: u64,
}

impl Ids {
    pub fn take(&mut self) -> Result<Stamp, Error> {
        let id = match self.freed.pop() {
            Some(Reverse(id)) => id.into(),
            None if self.highest + 1 < ScopeId::COUNT => {
                self.highest += 1;
                self.highest as u64
            }
            None => {
                let cause = Arc::new(io::Error::other("every id has entries"));
                return Err(Error::System { action: "number another cache or group", cause });
            }
        };
        self.serial += 1;
        Ok(Stamp(self.serial.wrapping_mul(ScopeId::COUNT as u64) | id))
    }

    pub fn give_back(&mut self, stamp: Stamp) {
        self.freed.push(Reverse(stamp.id().to_bits()));
    }
}

/// The scopes of one pool.
#[derive(Default)]
pub struct Scopes {
    ids: Mutex<Ids>,
    pub groups: Slots,
    pub counters: Arc<Counters>,
}

impl Scopes {
    pub fn open(self: &Arc<Self>, source: &Arc<Source>) -> Result<Arc<Scope>, Error> {
        Ok(Arc::new(Scope {
            live: self.counters.row().map_err(Error::mapping)?,
            stamp: lock(&self.ids).take()?,
            source: Arc::clone(source),
            is_dropped: false.into(),
            groups: Groups::default(),
            owner: Arc::clone(self),
        }))
    }

    /// Why an entry whose cache has not been cleared may no longer be served, if there is a reason.
    #[inline]
    pub fn lapse(&self, entry: Entry<'_>, now: impl FnOnce() -> u64) -> Option<Cause> {
        if entry.group().is_some_and(|group| self.groups.has_ended(Stamp(group))) {
            Some(Cause::Dropped)
        } else {
            entry.deadline().filter(|&deadline| deadline <= now()).map(|_| Cause::Expired)
        }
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

pub struct Scope {
    stamp: Stamp,
    source: Arc<Source>,
    /// Of its entries, those in dropped groups apart.
    live: Row,
    is_dropped: AtomicBool,
    pub groups: Groups,
    pub owner: Arc<Scopes>,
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

    /// Whether it has been dropped, or else this group of it.
    #[inline]
    pub fn has_dropped(&self, group: Option<Stamp>) -> bool {
        self.is_dropped.load(Relaxed) || group.is_some_and(|it| self.owner.groups.has_ended(it))
    }

    /// Why one of its entries may no longer be served, if there is a reason.
    #[inline]
    pub fn lapse(&self, entry: Entry<'_>, now: impl FnOnce() -> u64) -> Option<Cause> {
        if self.has_dropped(None) { Some(Cause::Dropped) } else { self.owner.lapse(entry, now) }
    }

    pub fn mark_dropped(&self) {
        self.is_dropped.store(true, Relaxed);
    }

    #[inline(always)]
    pub fn prefetch_count(&self) {
        self.live.prefetch();
    }

    #[inline(always)]
    pub fn count(&self, change: Live) {
        self.live.add_from(0, [change.entries, change.bytes]);
    }

    pub fn live(&self) -> Live {
        // The stripes are not read at one instant, so a small sum can come out below zero.
        let [entries, bytes, ..] = self.live.sums().map(|sum| sum.cast_signed().max(0) as u64);
        Live { entries, bytes }
    }
}

impl Drop for Scope {
    fn drop(&mut self) {
        self.end_groups();
        lock(&self.owner.ids).give_back(self.stamp);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_keep_their_id_and_differ_across_the_wrap_of_the_serial() {
        let mut ids = Ids { serial: u64::MAX / ScopeId::COUNT as u64 - 2, ..Ids::default() };
        let stamps = [(); 4].map(|()| ids.take().inspect(|&stamp| ids.give_back(stamp)).unwrap());
        assert!(stamps[2].0 < stamps[1].0, "the serial did not wrap");
        assert!(stamps.iter().all(|stamp| stamp.id().to_bits() == 1 && *stamp != Stamp::NONE));
        assert_eq!(std::collections::BTreeSet::from(stamps).len(), 4);
    }

    #[test]
    fn ids_run_out_instead_of_wrapping_and_come_back() {
        let mut ids = Ids { highest: ScopeId::COUNT - 2, ..Ids::default() };
        let last = ids.take().unwrap();
        assert!(last.id().to_bits() as usize == ScopeId::COUNT - 1 && ids.take().is_err());
        ids.give_back(last);
        assert!(ids.take().is_ok_and(|next| next.id() == last.id() && next != last));
    }
}
