//! An array of buckets, and the search through it without locks.
//!
//! A fingerprint's home bucket rises with the fingerprint. An entry lies in the first bucket from
//! its home on that had a free slot, and never changes slots within a table. While the index is
//! being resized, fingerprints below the table's `moved` mark belong to its successor.

use std::ops::Range;
use std::{io, ptr};

use super::bucket::{Bucket, Control, Fingerprint, Slot};
use crate::os::Pages;
use crate::sync::{AtomicPtr, AtomicU64, Ordering, TAIL_BUCKETS, ZeroedArray};

pub struct Table {
    buckets: ZeroedArray<Bucket>,
    homes: usize,
    /// A rank that only rises, by whole prefixes. Slots that it has passed are left as they were
    /// and mean nothing.
    moved: AtomicU64,
    /// Set before `moved` first rises. A table is freed only after all older ones.
    successor: AtomicPtr<Table>,
}

/// A slot that a search came across.
#[derive(Clone, Copy)]
pub struct Match<'a> {
    word: &'a AtomicU64,
    pub slot: Slot,
}

impl Match<'_> {
    #[inline(always)]
    pub fn is_unchanged(self) -> bool {
        Slot::load(self.word) == self.slot
    }
}

impl Table {
    pub fn new(homes: usize, pages: Pages) -> io::Result<Self> {
        Ok(Self {
            buckets: ZeroedArray::new(homes + TAIL_BUCKETS, pages)?,
            homes,
            moved: AtomicU64::new(0),
            successor: AtomicPtr::new(ptr::null_mut()),
        })
    }

    pub fn homes(&self) -> usize {
        self.homes
    }

    #[inline(always)]
    pub fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    #[inline(always)]
    pub fn home(&self, rank: u64) -> usize {
        ((rank * self.homes as u64) >> Fingerprint::BITS) as usize
    }

    /// The lowest rank whose home is `home` or later.
    pub fn first_rank(&self, home: usize) -> u64 {
        ((home as u64) << Fingerprint::BITS).div_ceil(self.homes as u64).min(Fingerprint::END)
    }

    #[inline(always)]
    pub fn moved(&self) -> u64 {
        // Acquire pairs with `hand_over`.
        self.moved.load(Ordering::Acquire)
    }

    /// Whether nothing has been handed over yet.
    #[inline(always)]
    pub fn is_whole(&self) -> bool {
        self.moved() == 0
    }

    /// The successor and the mark, if the mark has passed `rank`.
    #[inline(always)]
    pub fn successor_for(&self, rank: u64) -> Option<(&Self, u64)> {
        let moved = self.moved();
        // SAFETY: the successor was set before the mark that we just saw, and outlives this table.
        (rank < moved).then(|| (unsafe { &*self.successor.load(Ordering::Relaxed) }, moved))
    }

    /// The table, from this one on, that `rank` belongs to.
    #[inline(always)]
    pub fn owner_of(&self, rank: u64) -> &Self {
        let mut table = self;
        while let Some((successor, _)) = table.successor_for(rank) {
            std::hint::cold_path();
            table = successor;
        }
        table
    }

    /// # Safety
    ///
    /// `successor` outlives this table.
    pub unsafe fn set_successor(&self, successor: *mut Self) {
        self.successor.store(successor, Ordering::Relaxed);
    }

    /// Declares that everything below `rank` has been copied to the successor. The caller holds
    /// the locks on the home buckets of what it copied.
    pub fn hand_over(&self, rank: u64) {
        assert!(rank.is_multiple_of(Fingerprint::PER_PREFIX));
        assert!(!self.successor.load(Ordering::Relaxed).is_null());
        // Release pairs with `moved`: the copies come before any search for them.
        self.moved.store(rank, Ordering::Release);
    }

    /// Makes the homes of these ranks resident, before they are copied here.
    pub fn populate(&self, ranks: Range<u64>) {
        self.buckets.populate(self.home(ranks.start)..self.home(ranks.end));
    }

    /// Returns the pages under the buckets that have been handed over.
    pub fn discard_moved(&self) {
        // SAFETY: buckets are atomics. Searches go upwards from a home, so only those for moved
        // fingerprints come here, and each checks the mark before it believes what it read.
        unsafe { self.buckets.discard_front(self.home(self.moved())) }
    }

    #[inline(always)]
    pub fn prefetch(&self, rank: u64, buckets: usize, prefetch: impl Fn(*const Bucket)) {
        let home = self.buckets().as_ptr().wrapping_add(self.home(rank));
        (0..buckets).for_each(|ahead| prefetch(home.wrapping_add(ahead)));
    }

    #[inline(always)]
    fn home_bucket(&self, fingerprint: Fingerprint) -> &Bucket {
        // SAFETY: a rank is below `Fingerprint::END`, so its home is below `homes`.
        unsafe { self.buckets().get_unchecked(self.home(fingerprint.rank())) }
    }

    /// The first slot of this kind that has the fingerprint, by the rules of [`Self::search`]. It has no
    /// call in it, so that a hot key is found about as fast wherever it lies.
    #[inline(always)]
    pub fn first_match<const OBJECT: bool>(&self, fingerprint: Fingerprint) -> Option<Match<'_>> {
        #[inline(always)]
        fn at(bucket: &Bucket, position: usize) -> Match<'_> {
            Match { word: bucket.word(position), slot: bucket.slot(position) }
        }
        let is_like = |seen: &Match<'_>| seen.slot.is_like(fingerprint, OBJECT);
        let (home, tag) = (self.home_bucket(fingerprint), fingerprint.tag());
        let control = home.control();
        match control.slots_tagged(tag).next().map(|position| at(home, position)) {
            Some(seen) if is_like(&seen) => return Some(seen),
            None if !control.has_displaced() => return None,
            _ => std::hint::cold_path(),
        }
        let first = self.home(fingerprint.rank());
        for bucket in self.buckets().iter().skip(first).take(control.probe_distance() + 1) {
            for position in bucket.control().slots_tagged(tag) {
                if let Some(seen) = Some(at(bucket, position)).filter(is_like) {
                    return Some(seen);
                }
            }
        }
        None
    }

    /// Offers each slot that may be the fingerprint's to `accept`, until it returns something.
    ///
    /// An entry that stays in its slot throughout is offered. The outcome counts only if the
    /// fingerprint is still not below [`Self::moved`] afterwards.
    #[inline(always)]
    pub fn search<'a, T>(
        &'a self,
        fingerprint: Fingerprint,
        mut accept: impl FnMut(Match<'a>) -> Option<T>,
    ) -> Option<T> {
        let home = self.home(fingerprint.rank());
        let mut among = |bucket: &'a Bucket, control: Control| {
            for position in control.slots_tagged(fingerprint.tag()) {
                let slot = bucket.slot(position);
                if slot.has_prefix_of(fingerprint)
                    && let Some(found) = accept(Match { word: bucket.word(position), slot })
                {
                    return Some(found);
                }
            }
            None
        };
        let mut bucket = &self.buckets()[home];
        let (first, mut distance) = (bucket.control(), 0);
        let mut control = first;
        loop {
            if let Some(found) = among(bucket, control) {
                return Some(found);
            }
            distance += 1;
            bucket = self
                .buckets()
                .get(home + distance)
                .filter(|_| distance <= first.probe_distance())?;
            control = bucket.control();
        }
    }
}
