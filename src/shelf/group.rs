//! Groups: sets of a cache's entries that can be dropped in one step.
//!
//! An entry carries its group's stamp, and may be served while the pool's slot for that stamp's id
//! still holds it. So a group costs one record, however many blocks its entries are spread over.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use ahash::RandomState;

use super::scope::{Ids, Live, Scope, Stamp};
use crate::Error;
use crate::os::{Pages, ZeroedArray};
use crate::sync::{Mutex, lock};

/// The slots in the first segment. Each later one has twice as many as the last.
const FIRST_SEGMENT: usize = 4096;

/// The stamp and the name of each of a pool's groups, by id.
///
/// Relaxed suffices. A stamp is stored before any entry with it is linked, and a lookup that starts
/// after a drop has returned is ordered after it by whatever told the caller so.
#[derive(Default)]
pub struct Slots {
    ids: Mutex<Ids>,
    segments: [OnceLock<ZeroedArray<[AtomicU64; 2]>>; 15],
    most: AtomicUsize,
}

impl Slots {
    #[inline]
    fn place(stamp: Stamp) -> (usize, usize) {
        let at = stamp.id().to_bits() as usize + FIRST_SEGMENT;
        ((at / FIRST_SEGMENT).ilog2() as usize, at - (1 << at.ilog2()))
    }

    #[inline]
    fn slot(&self, stamp: Stamp) -> &[AtomicU64; 2] {
        let (segment, at) = Self::place(stamp);
        &self.segments[segment].get().expect("a stamp that was given out")[at]
    }

    /// True also once a group has had no entry for a moment.
    #[inline]
    pub fn has_ended(&self, stamp: Stamp) -> bool {
        self.slot(stamp)[0].load(Relaxed) != stamp.0
    }

    pub fn bytes(&self) -> usize {
        self.most.load(Relaxed) * (size_of::<[u64; 2]>() + size_of::<u32>())
    }

    fn begin(&self, name: u64) -> Result<Stamp, Error> {
        let mut ids = lock(&self.ids);
        let stamp = ids.take()?;
        let (segment, _) = Self::place(stamp);
        if self.segments[segment].get().is_none() {
            let slots = ZeroedArray::new(FIRST_SEGMENT << segment, Pages::Small);
            let slots = slots.map_err(Error::mapping).inspect_err(|_| ids.give_back(stamp))?;
            self.segments[segment].get_or_init(|| slots);
        }
        self.most.fetch_max(stamp.id().to_bits() as usize, Relaxed);
        self.slot(stamp).iter().zip([stamp.0, name]).for_each(|(word, it)| word.store(it, Relaxed));
        Ok(stamp)
    }
}

struct Record {
    stamp: Stamp,
    live: Live,
    /// Writers that may still add an entry.
    holds: u32,
    /// How often it has been paid for. Writers that race may each do so.
    fees: u32,
}

/// The groups of one scope, by name.
#[derive(Default)]
pub struct Groups(Mutex<HashMap<u64, Record, RandomState>>);

impl Scope {
    /// The group of this name, which is made if it has no entry yet.
    pub fn group(self: &Arc<Self>, name: u64) -> Result<Group, Error> {
        let mut groups = lock(&self.groups.0);
        let record = match groups.get_mut(&name) {
            Some(record) => record,
            None => {
                let stamp = self.owner.groups.begin(name)?;
                groups.entry(name).or_insert(Record {
                    stamp,
                    live: Live::default(),
                    holds: 0,
                    fees: 0,
                })
            }
        };
        record.holds += 1;
        let (scope, stamp, is_new) = (Arc::clone(self), record.stamp, record.fees == 0);
        Ok(Group { scope, stamp, is_new, has_paid: false.into(), is_held: true.into() })
    }

    /// Drops the group of this name, and returns its stamp. From here on the name starts a new one.
    pub fn drop_group(&self, name: u64) -> Option<Stamp> {
        // Ended under the lock, so that a second caller cannot return before it has taken effect.
        let mut groups = lock(&self.groups.0);
        let record = groups.remove(&name)?;
        self.end(&record);
        shrink(&mut groups);
        self.count(record.live.negated());
        Some(record.stamp)
    }

    /// Counts entries of a group as unlinked. Returns false if it has been dropped.
    pub fn count_out(&self, group: Stamp, unlinked: Live) -> bool {
        self.amend(group, unlinked.negated(), |_| ())
    }

    /// Changes a group's record, if it has not been dropped. It ends with its last entry and hold.
    fn amend(&self, stamp: Stamp, change: Live, also: impl FnOnce(&mut Record)) -> bool {
        let mut groups = lock(&self.groups.0);
        let name = self.owner.groups.slot(stamp)[1].load(Relaxed);
        let Some(record) = groups.get_mut(&name).filter(|it| it.stamp == stamp) else {
            return false;
        };
        also(record);
        record.live = record.live.plus(change);
        self.count(change);
        if record.holds == 0 && record.live.entries == 0 {
            groups.remove(&name).inspect(|record| self.end(record));
            shrink(&mut groups);
        }
        true
    }

    fn end(&self, record: &Record) {
        self.owner.groups.slot(record.stamp)[0].store(0, Relaxed);
        lock(&self.owner.groups.ids).give_back(record.stamp);
        self.source().ended_groups.fetch_add(record.fees as usize, Relaxed);
    }

    pub fn end_groups(&self) {
        lock(&self.groups.0).drain().for_each(|(_, record)| self.end(&record));
    }
}

/// A table must not hold on to much more memory than its contents are charged for.
fn shrink(groups: &mut HashMap<u64, Record, RandomState>) {
    if groups.capacity() > 3 * groups.len() + 4 {
        groups.shrink_to_fit();
    }
}

/// A writer's hold on a group, which keeps it from ending for want of entries.
pub struct Group {
    scope: Arc<Scope>,
    pub stamp: Stamp,
    is_new: bool,
    has_paid: AtomicBool,
    is_held: AtomicBool,
}

impl Group {
    /// Whether the caller is to pay for the group's record now.
    pub fn takes_fee(&self) -> bool {
        self.is_new && !self.has_paid.swap(true, Relaxed)
    }

    /// Counts what the writer has linked, and lets go. Only the first call does anything.
    pub fn release(&self, linked: Live) {
        if self.is_held.swap(false, Relaxed) {
            let (scope, fees) = (&self.scope, u32::from(self.has_paid.load(Relaxed)));
            let release = |it: &mut Record| (it.holds, it.fees) = (it.holds - 1, it.fees + fees);
            if !scope.amend(self.stamp, linked, release) {
                scope.source().ended_groups.fetch_add(fees as usize, Relaxed);
            }
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.release(Live::default());
    }
}
