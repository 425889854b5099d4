//! Generations: a cache's entries between two clears.
//!
//! A generation's id is part of its entries' keys. Every block owns the generations of its entries, so an id
//! is not used again while any entry has it.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::cache_meta::CacheMeta;
use super::counters::{Counters, Row};
use super::group::{Groups, GroupsOf};
use super::ids::{Ids, UniqueId};
use crate::Error;
use crate::arena::{ChargeGuard, Entry, GenerationId};
use crate::notify::Cause;
use crate::sync::{Mutex, lock};

/// The generations of one pool.
pub struct Generations {
    ids: Mutex<Ids>,
    pub groups: Groups,
    pub counters: Arc<Counters>,
}

impl Generations {
    pub fn new() -> io::Result<Self> {
        Ok(Self { ids: Mutex::default(), groups: Groups::new()?, counters: Arc::default() })
    }

    pub fn open(self: &Arc<Self>, cache_meta: &Arc<CacheMeta>) -> Result<Arc<Generation>, Error> {
        Ok(Arc::new(Generation {
            live: self.counters.row().map_err(Error::mapping)?,
            uid: lock(&self.ids).take()?,
            cache_meta: Arc::clone(cache_meta),
            is_dropped: false.into(),
            has_named_groups: false.into(),
            charge: OnceLock::new(),
            owner: Arc::clone(self),
        }))
    }

    /// Why an entry whose cache has not been cleared may no longer be served, if there is a reason.
    /// `now` is given the deadline, if there is one.
    #[inline]
    pub fn lapse(&self, entry: Entry<'_>, now: impl FnOnce(u64) -> u64) -> Option<Cause> {
        if entry.group().is_some_and(|group| self.groups.has_ended(UniqueId(group))) {
            Some(Cause::Dropped)
        } else {
            entry.expire(now).then_some(Cause::Expired)
        }
    }
}

/// How much of a generation is linked in the index. The two wrap, because an entry's departure may be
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

pub struct Generation {
    uid: UniqueId,
    cache_meta: Arc<CacheMeta>,
    /// Of its entries, those in dropped groups apart.
    live: Row,
    is_dropped: AtomicBool,
    pub(super) has_named_groups: AtomicBool,
    /// Paid before its first entry, with the pool's serial number at that time.
    charge: OnceLock<(ChargeGuard, u64)>,
    pub owner: Arc<Generations>,
}

impl Generation {
    #[inline(always)]
    pub fn uid(&self) -> UniqueId {
        self.uid
    }

    #[inline(always)]
    pub fn id(&self) -> GenerationId {
        self.uid.id()
    }

    #[inline(always)]
    pub fn cache_meta(&self) -> &Arc<CacheMeta> {
        &self.cache_meta
    }

    #[inline(always)]
    pub fn groups(&self) -> GroupsOf<'_> {
        GroupsOf(self)
    }

    /// Whether it has been dropped, or else this group of it.
    #[inline]
    pub fn has_dropped(&self, group: Option<UniqueId>) -> bool {
        self.is_dropped.load(Relaxed) || group.is_some_and(|it| self.owner.groups.has_ended(it))
    }

    #[inline(always)]
    pub fn is_charged(&self) -> bool {
        self.charge.get().is_some()
    }

    /// Of two writers that race to pay, the loser's charge ends here.
    pub fn keep_charge(&self, charge: impl Send + Sync + 'static, serial: u64) {
        let _ = self.charge.set((Box::new((charge, self.cache_meta.charge.upgrade())), serial));
    }

    /// No block that was sealed before this serial number has any of its entries.
    pub fn first_serial(&self) -> u64 {
        self.charge.get().map_or(u64::MAX, |it| it.1)
    }

    /// Counts an entry as unlinked. Returns false if its group had been dropped, and so its bytes have
    /// been counted as dead already.
    #[inline]
    pub fn count_unlinked(&self, entry: Entry<'_>) -> bool {
        let live = Live::entry(entry.charged_size());
        entry.group().map_or_else(
            || (self.count(live.negated()), true).1,
            |group| self.groups().count_out(UniqueId(group), live),
        )
    }

    /// Why one of its entries may no longer be served, if there is a reason.
    #[inline]
    pub fn lapse(&self, entry: Entry<'_>, now: impl FnOnce(u64) -> u64) -> Option<Cause> {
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

impl Drop for Generation {
    fn drop(&mut self) {
        lock(&self.owner.ids).give_back(self.uid);
    }
}
