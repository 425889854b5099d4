//! A pool's groups, by id and by name.
//!
//! Names are chained from buckets, which split and merge one at a time (linear hashing). Chains
//! change only under the lock. A writer walks them without it, and takes it if it finds nothing.

use std::io;
use std::sync::atomic::AtomicUsize as Statistic;

use super::record::{Key, Record, Words};
use crate::Error;
use crate::arena::GenerationId;
use crate::budget::GROUP_BYTES;
use crate::index::KeyHasher;
use crate::os::prefetch_to_write;
use crate::store::generation::Live;
use crate::store::ids::{Ids, UniqueId};
use crate::store::segments::Segments;
use crate::sync::{AtomicU32, AtomicUsize, FIRST_SEGMENT, Mutex, Ordering::Relaxed, lock};

/// The table grows and shrinks by so many records.
const STEP: usize = FIRST_SEGMENT.div_ceil(256);
const BUCKETS_PER_RECORD: usize = 2;
const BYTES_PER_RECORD: usize = (4 * 8) + 4 + BUCKETS_PER_RECORD * 4;
const _: () = assert!(BYTES_PER_RECORD < GROUP_BYTES);
/// A walk without the lock can be led in a circle by chains that change.
const LONGEST_WALK: usize = 16;

pub struct Groups {
    /// Zero for a group that has been dropped or has ended. They lie apart from the records, so that
    /// writers take no cache line from readers.
    ///
    /// Relaxed suffices. A serial is stored before any entry with it is linked, and a lookup that
    /// starts after a drop has returned is ordered after it by whatever told the caller so.
    serials: Segments<AtomicU32>,
    records: Segments<Words>,
    heads: Segments<AtomicU32>,
    buckets: AtomicUsize,
    hasher: KeyHasher,
    ids: Box<Mutex<Ids>>,
    /// The records that there is memory for, and those in use.
    len: Statistic,
    live: Box<Statistic>,
}

impl Groups {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            serials: Segments::new()?,
            records: Segments::new()?,
            heads: Segments::new()?,
            buckets: AtomicUsize::new(1),
            hasher: KeyHasher::new(ahash::RandomState::new()),
            ids: Box::default(),
            len: Statistic::new(0),
            live: Box::default(),
        })
    }

    /// True also once a group has had no entry for a moment.
    #[inline(always)]
    pub fn has_ended(&self, uid: UniqueId) -> bool {
        self.serials.get(uid.index()).is_none_or(|it| it.load(Relaxed) != uid.serial())
    }

    /// Says false of all but the first 65,535 groups, so that a lookup's quick way has no call in it.
    #[inline(always)]
    pub fn is_plainly_alive(&self, uid: UniqueId) -> bool {
        self.serials
            .first_segment()
            .get(uid.index())
            .is_some_and(|it| it.load(Relaxed) == uid.serial())
    }

    /// What the table takes beyond what its groups are charged.
    pub fn unpaid_bytes(&self) -> usize {
        (self.len.load(Relaxed) * BYTES_PER_RECORD)
            .saturating_sub(self.live.load(Relaxed) * GROUP_BYTES)
    }

    /// The caller has a reference to it.
    #[inline(always)]
    pub(super) fn record(&self, uid: UniqueId) -> Record<'_> {
        Record(&self.records[uid.index()])
    }

    #[cfg(feature = "disk")]
    pub(super) fn name_of(&self, uid: UniqueId) -> Option<u64> {
        Record(self.records.get(uid.index())?).key().1
    }

    /// Takes a reference to the group, which is made if there is none.
    #[inline]
    pub(super) fn hold(&self, key: Key) -> Result<UniqueId, Error> {
        self.find(key, LONGEST_WALK).map_or_else(|| self.begin(key), Ok)
    }

    /// The names of all groups that `generation` has had throughout this call, and perhaps others.
    pub(super) fn names_in(&self, generation: GenerationId) -> Vec<u64> {
        let highest = lock(&self.ids).highest();
        let in_use = (1..=highest).filter(|&at| self.serials[at].load(Relaxed) != 0);
        let keys = in_use.map(|at| Record(&self.records[at]).key());
        keys.filter_map(|(owner, name)| name.filter(|_| owner == generation)).collect()
    }

    #[inline(always)]
    fn find(&self, key: Key, longest_walk: usize) -> Option<UniqueId> {
        let mut index = self.heads.get(self.bucket_of(key))?.load(Relaxed) as usize;
        for _ in 0..longest_walk {
            let words = self.records.get(index).filter(|_| index != 0)?;
            prefetch_to_write(words);
            match Record(words).hold(key) {
                Some(serial) => return Some(UniqueId::new(index, serial)),
                None => index = Record(words).next(),
            }
        }
        None
    }

    #[inline(never)]
    fn begin(&self, key: Key) -> Result<UniqueId, Error> {
        let mut ids = lock(&self.ids);
        if let Some(uid) = self.find(key, usize::MAX) {
            return Ok(uid);
        }
        let uid = ids.take()?;
        if uid.index() >= self.len.load(Relaxed) {
            let grown = self.grow((uid.index() + 1).next_multiple_of(STEP));
            grown.map_err(Error::mapping).inspect_err(|_| ids.give_back(uid))?;
        }
        self.serials[uid.index()].store(uid.serial(), Relaxed);
        self.record(uid).begin(uid, key);
        self.chain(uid.index());
        self.live.fetch_add(1, Relaxed);
        Ok(uid)
    }

    /// Takes a reference to the group, drops it, and returns what it held.
    pub(super) fn hold_and_drop(&self, key: Key) -> Option<(UniqueId, Live)> {
        // Under the lock, so that a second caller cannot return before it has taken effect.
        let _ids = lock(&self.ids);
        let uid = self.find(key, usize::MAX)?;
        self.withdraw(uid);
        Some((uid, self.record(uid).mark_dropped()))
    }

    /// For a group that has lost its last reference. Returns whether it had been paid for.
    #[inline(never)]
    pub(super) fn end(&self, uid: UniqueId) -> bool {
        let (mut ids, record) = (lock(&self.ids), self.record(uid));
        let is_paid = record.is_paid();
        if !record.is_dropped() {
            self.withdraw(uid);
        }
        ids.give_back(uid);
        self.live.fetch_sub(1, Relaxed);
        let enough = (ids.highest() + 1).next_multiple_of(STEP) + STEP;
        if self.len.load(Relaxed) >= enough + 4 * STEP {
            self.shrink(enough);
        }
        is_paid
    }

    #[inline(always)]
    fn bucket_of(&self, (generation, name): Key) -> usize {
        let (hash, buckets) = (
            self.hasher.hash(generation, &name.unwrap_or(0).to_le_bytes()),
            self.buckets.load(Relaxed),
        );
        let all = buckets.next_power_of_two();
        let bucket = hash as usize & (all - 1);
        if bucket < buckets { bucket } else { bucket - all / 2 }
    }

    fn chain(&self, index: usize) {
        let record = Record(&self.records[index]);
        let head = &self.heads[self.bucket_of(record.key())];
        record.set_next(head.load(Relaxed) as usize);
        head.store(index as u32, Relaxed);
    }

    /// Takes a group from readers and from its name.
    fn withdraw(&self, uid: UniqueId) {
        self.serials[uid.index()].store(0, Relaxed);
        self.rechain(self.bucket_of(self.record(uid).key()), uid.index());
    }

    /// Puts the records of a bucket, but for the one at `except`, where they now belong.
    fn rechain(&self, bucket: usize, except: usize) {
        let mut index = self.heads[bucket].swap(0, Relaxed) as usize;
        while index != 0 {
            let next = Record(&self.records[index]).next();
            if index != except {
                self.chain(index);
            }
            index = next;
        }
    }

    fn grow(&self, len: usize) -> io::Result<()> {
        self.serials.grow(len)?;
        self.records.grow(len)?;
        self.heads.grow(BUCKETS_PER_RECORD * len)?;
        self.len.store(len, Relaxed);
        for new in self.buckets.load(Relaxed)..BUCKETS_PER_RECORD * len {
            self.buckets.store(new + 1, Relaxed);
            self.rechain(new ^ 1 << new.ilog2(), 0);
        }
        Ok(())
    }

    fn shrink(&self, len: usize) {
        for last in (BUCKETS_PER_RECORD * len..self.buckets.load(Relaxed)).rev() {
            self.buckets.store(last, Relaxed);
            self.rechain(last, 0);
        }
        self.serials.shrink(len);
        self.records.shrink(len);
        self.heads.shrink(BUCKETS_PER_RECORD * len);
        self.len.store(len, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_keep_their_groups_while_the_table_grows_and_shrinks() {
        let (groups, generation) = (Groups::new().unwrap(), GenerationId::from_bits(1));
        let hold_all = |count| {
            Vec::from_iter((0..count).map(|it| groups.hold((generation, Some(it))).unwrap()))
        };
        let uids = hold_all(200_000);
        assert!(groups.unpaid_bytes() == 0 && hold_all(100) == uids[..100]);
        for &uid in &uids[100..] {
            assert!(groups.record(uid).let_go(1) && !groups.end(uid) && groups.has_ended(uid));
        }
        assert!(groups.unpaid_bytes() < 6 * STEP * BYTES_PER_RECORD);
        let again = hold_all(20_000);
        assert!(again[..100] == uids[..100] && again[100] != uids[100]);
        assert!(again.iter().all(|&uid| !groups.has_ended(uid)));
        assert_ne!(groups.hold((GenerationId::from_bits(2), Some(0))).unwrap(), uids[0]);
    }
}
