//! A locked home bucket, which is the right to change the links of the keys that start there.
//!
//! Those links may lie in later buckets. Such a bucket is locked too, briefly, to change its
//! control word or to read a tag and its slot as one.

use super::bucket::{Bucket, Fingerprint, LockedBucket, MAX_PROBE_DISTANCE, Slot};
use super::table::Table;

pub struct Home<'a> {
    table: &'a Table,
    number: usize,
    first: LockedBucket<'a>,
}

/// A link that a [`Home`] found. It is good until that home is unlocked.
#[derive(Clone, Copy)]
pub struct Link {
    bucket: usize,
    position: usize,
    pub slot: Slot,
}

impl<'a> Home<'a> {
    /// Locks the home of `rank` in the table, from `table` on, that it belongs to.
    #[inline(always)]
    pub fn lock(mut table: &'a Table, rank: u64) -> Self {
        loop {
            table = table.owner_of(rank);
            if let Some(home) = Self::lock_in(table, rank) {
                return home;
            }
        }
    }

    /// `None` if `table` has handed `rank` over. It cannot do so while the home is locked.
    #[inline(always)]
    pub fn lock_in(table: &'a Table, rank: u64) -> Option<Self> {
        let number = table.home(rank);
        let first = table.buckets()[number].lock();
        (rank >= table.moved()).then_some(Self { table, number, first })
    }

    /// The first link with this fingerprint that `accept` takes. The fingerprint's home is this.
    #[inline(always)]
    pub fn find(
        &self,
        fingerprint: Fingerprint,
        mut accept: impl FnMut(Slot) -> bool,
    ) -> Option<Link> {
        let link = Self::find_in(self.number, &self.first, fingerprint, &mut accept);
        if link.is_some() || !self.first.control().has_displaced() {
            return link;
        }
        for (number, bucket) in self.later(self.first.control().probe_distance()) {
            if bucket.control().slots_tagged(fingerprint.tag()).next().is_some()
                && let Some(link) = Self::find_in(number, &bucket.lock(), fingerprint, &mut accept)
            {
                return Some(link);
            }
        }
        None
    }

    #[inline(always)]
    fn find_in(
        bucket: usize,
        locked: &LockedBucket<'_>,
        fingerprint: Fingerprint,
        accept: &mut impl FnMut(Slot) -> bool,
    ) -> Option<Link> {
        for position in locked.control().slots_tagged(fingerprint.tag()) {
            let slot = locked.slot(position);
            if slot.has_prefix_of(fingerprint) && accept(slot) {
                return Some(Link { bucket, position, slot });
            }
        }
        None
    }

    /// At most `count` of the buckets after the home, with their numbers.
    #[inline(always)]
    fn later(&self, count: usize) -> impl Iterator<Item = (usize, &'a Bucket)> + use<'a> {
        (self.number + 1..).zip(&self.table.buckets()[self.number + 1..]).take(count)
    }

    /// Every link whose rank is in `ranks`, all of which have this home.
    pub fn links(&self, ranks: std::ops::Range<u64>) -> Vec<Slot> {
        let ours = |(fingerprint, slot): (Fingerprint, Slot)| {
            ranks.contains(&fingerprint.rank()).then_some(slot)
        };
        let mut slots: Vec<_> = self.first.used_slots().filter_map(ours).collect();
        for (_, bucket) in self.later(self.first.control().probe_distance()) {
            slots.extend(bucket.lock().used_slots().filter_map(ours));
        }
        slots
    }

    /// False if every bucket within reach is full.
    #[inline(always)]
    #[must_use]
    pub fn add(&mut self, fingerprint: Fingerprint, slot: Slot) -> bool {
        let tag = fingerprint.tag();
        if self.first.put(tag, slot) {
            return true;
        }
        let takes = |bucket: &Bucket| {
            bucket.control().free_slot().is_some() && bucket.lock().put(tag, slot)
        };
        let taker = self.later(MAX_PROBE_DISTANCE).find(|(_, bucket)| takes(bucket));
        taker.map(|(number, _)| self.first.add_displaced(number - self.number)).is_some()
    }

    /// `slot` has the link's fingerprint. A reader sees the old link or the new, never neither.
    #[inline(always)]
    pub fn replace(&mut self, link: Link, slot: Slot) {
        self.table.buckets()[link.bucket].set_slot(link.position, slot);
    }

    #[inline(always)]
    pub fn erase(&mut self, link: Link) {
        if link.bucket == self.number {
            self.first.clear(link.position);
        } else {
            self.table.buckets()[link.bucket].lock().clear(link.position);
            self.first.remove_displaced();
        }
    }
}
