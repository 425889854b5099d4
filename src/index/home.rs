//! A locked home bucket, which is the right to change the links of the keys that start there.
//!
//! Those links may lie in later buckets. Such a bucket is locked too, briefly, to change its
//! control word or to read a tag and its slot as one.

use super::bucket::{Fingerprint, LockedBucket, Slot};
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
        let mut among = |bucket, locked: &LockedBucket| {
            let positions = locked.control().slots_tagged(fingerprint.tag());
            positions
                .map(|position| Link { bucket, position, slot: locked.slot(position) })
                .find(|link| link.slot.has_stem_of(fingerprint) && accept(link.slot))
        };
        let mut found = among(self.number, &self.first);
        let (mut number, mut control) = (self.number, self.first.control());
        while found.is_none() && control.was_passed() {
            number += 1;
            let bucket = self.table.buckets().get(number)?;
            control = bucket.control();
            if control.slots_tagged(fingerprint.tag()).next().is_some() {
                found = among(number, &bucket.lock());
            }
        }
        found
    }

    /// Every link whose rank is in `ranks`, all of which have this home.
    pub fn links(&self, ranks: std::ops::Range<u64>) -> Vec<Slot> {
        let ours = |(fingerprint, slot): (Fingerprint, Slot)| {
            ranks.contains(&fingerprint.rank()).then_some(slot)
        };
        let mut slots: Vec<_> = self.first.used_slots().filter_map(ours).collect();
        let mut passed = self.first.control().was_passed();
        for bucket in &self.table.buckets()[self.number + 1..] {
            if !passed {
                break;
            }
            let locked = bucket.lock();
            slots.extend(locked.used_slots().filter_map(ours));
            passed = locked.control().was_passed();
        }
        slots
    }

    /// False if every bucket up to the end of the table is full.
    #[inline(always)]
    #[must_use]
    pub fn add(&mut self, fingerprint: Fingerprint, slot: Slot) -> bool {
        let tag = fingerprint.tag();
        let later = &self.table.buckets()[self.number + 1..];
        if self.first.put_or_pass(tag, slot)
            || later.iter().any(|bucket| bucket.lock().put_or_pass(tag, slot))
        {
            return true;
        }
        self.unpass(self.table.buckets().len());
        false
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
            self.unpass(link.bucket);
        }
    }

    fn unpass(&mut self, end: usize) {
        self.first.unpass();
        for bucket in &self.table.buckets()[self.number + 1..end] {
            bucket.lock().unpass();
        }
    }
}
