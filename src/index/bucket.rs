//! One cache line of the index: a control word and seven slots.

use bytemuck::Zeroable;

use crate::arena::{Address, Target};
use crate::os::positions_of;
use crate::sync::{AtomicU64, Ordering, pause};

pub const SLOTS: usize = 7;
/// No entry lies further from its home. At the highest load, runs of full buckets get rarer by 4%
/// with each bucket: those of a hundred are to be expected, and one of this length is not.
pub const MAX_PROBE_DISTANCE: usize = 2048;

/// The bits of a key's hash that the index keeps, which is enough to place the key in a table of
/// any size without reading its entry. The low byte, never zero, is the tag; the rest is the prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fingerprint(u32);

impl Fingerprint {
    pub const BITS: u32 = Slot::PREFIX_BITS + 8;
    /// One past the highest fingerprint.
    pub const END: u64 = 1 << Self::BITS;
    /// How many fingerprints share a prefix.
    pub const PER_PREFIX: u64 = 1 << 8;

    #[inline(always)]
    pub fn of(hash: u64) -> Self {
        let bits = (hash >> (64 - Self::BITS)) as u32;
        Self(bits + u32::from(bits as u8 == 0))
    }

    #[inline(always)]
    pub fn rank(self) -> u64 {
        self.0.into()
    }

    #[inline(always)]
    pub fn tag(self) -> u8 {
        self.0 as u8
    }

    #[inline(always)]
    fn prefix(self) -> u64 {
        self.rank() >> 8
    }
}

/// An entry's prefix in the high bits, then the kind of its target, and then that one's address.
///
/// The control word says which slots are in use. An unused one holds [`Slot::EMPTY`], so that a
/// reader whose control word is stale cannot take it for an entry: it has no kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(u64);

impl Slot {
    const KIND_BITS: u32 = 3;
    const PREFIX_BITS: u32 = 64 - Address::BITS - Self::KIND_BITS;
    const ENTRY: u64 = 1;
    const OBJECT: u64 = 2;
    pub const EMPTY: Self = Self(0);

    #[inline(always)]
    pub fn new(fingerprint: Fingerprint, target: Target) -> Self {
        let (Target::Entry(address) | Target::Object(address)) = target;
        let label = Self::label(fingerprint, matches!(target, Target::Object(_)));
        Self(label << Address::BITS | address.to_bits())
    }

    #[inline(always)]
    pub fn load(word: &AtomicU64) -> Self {
        // Acquire pairs with `Bucket::set_slot`.
        Self(word.load(Ordering::Acquire))
    }

    #[inline(always)]
    fn label(fingerprint: Fingerprint, is_object: bool) -> u64 {
        fingerprint.prefix() << Self::KIND_BITS | if is_object { Self::OBJECT } else { Self::ENTRY }
    }

    /// Whether it has this prefix and this kind of target, in one comparison.
    #[inline(always)]
    pub fn is_like(self, fingerprint: Fingerprint, is_object: bool) -> bool {
        self.0 >> Address::BITS == Self::label(fingerprint, is_object)
    }

    #[inline(always)]
    pub fn address(self) -> Address {
        Address::from_bits(self.0)
    }

    #[inline(always)]
    pub fn target(self) -> Target {
        let is_object = self.0 >> Address::BITS & Self::OBJECT != 0;
        if is_object { Target::Object(self.address()) } else { Target::Entry(self.address()) }
    }

    #[inline(always)]
    pub fn has_prefix_of(self, fingerprint: Fingerprint) -> bool {
        self.prefix() == fingerprint.prefix() && self != Self::EMPTY
    }

    pub fn fingerprint(self, tag: u8) -> Fingerprint {
        Fingerprint((self.prefix() << 8) as u32 | u32::from(tag))
    }

    #[inline(always)]
    fn prefix(self) -> u64 {
        self.0 >> (64 - Self::PREFIX_BITS)
    }
}

/// A tag for each slot in the low seven bytes, zero where it is unused. Above them, how far this
/// home's displaced entries reach, how many there are, and then the lock.
#[derive(Clone, Copy)]
pub struct Control(u64);

impl Control {
    const LOCKED: u64 = 1 << 63;
    const DISTANCE: u64 = 0b111 << 56;
    /// What each value of the reach field stands for, in buckets.
    const DISTANCES: [usize; 8] = [0, 1, 2, 4, 8, 24, 128, MAX_PROBE_DISTANCE];
    const ONE_DISPLACED: u64 = 1 << 59;
    /// A count that gets this high stays there until the next resize.
    const DISPLACED: u64 = 0b1111 << 59;

    /// The slots whose tag is `tag`.
    #[inline(always)]
    pub fn slots_tagged(self, tag: u8) -> impl Iterator<Item = usize> {
        positions_of(tag, self.0)
    }

    #[inline(always)]
    pub fn free_slot(self) -> Option<usize> {
        self.slots_tagged(0).next()
    }

    /// How many of the following buckets may hold an entry whose home is this one.
    #[inline(always)]
    pub fn probe_distance(self) -> usize {
        Self::DISTANCES[((self.0 & Self::DISTANCE) >> 56) as usize]
    }

    #[inline(always)]
    pub fn has_displaced(self) -> bool {
        self.0 & Self::DISTANCE != 0
    }

    pub fn tag(self, position: usize) -> u8 {
        (self.0 >> (8 * position)) as u8
    }
}

#[derive(Default)]
#[repr(C, align(64))]
pub struct Bucket {
    control: AtomicU64,
    slots: [AtomicU64; SLOTS],
}

// SAFETY: zero is a valid value of each atomic, and together they are an empty bucket.
unsafe impl Zeroable for Bucket {}

impl Bucket {
    #[inline(always)]
    pub fn control(&self) -> Control {
        // Acquire pairs with the unlock that published the tags.
        Control(self.control.load(Ordering::Acquire))
    }

    #[inline(always)]
    pub fn slot(&self, position: usize) -> Slot {
        Slot::load(self.word(position))
    }

    #[inline(always)]
    pub fn word(&self, position: usize) -> &AtomicU64 {
        &self.slots[position]
    }

    /// Release pairs with `Slot::load`, so that whoever sees an address sees the entry there. The
    /// caller has locked the home bucket of the slot's entry.
    #[inline(always)]
    pub fn set_slot(&self, position: usize, slot: Slot) {
        self.slots[position].store(slot.0, Ordering::Release);
    }

    /// Buckets of one table are locked in ascending order, and an old table's before a new one's.
    #[inline(always)]
    pub fn lock(&self) -> LockedBucket<'_> {
        let mut attempt = 0;
        loop {
            let control = self.control.load(Ordering::Relaxed);
            let locked = control | Control::LOCKED;
            // Acquire pairs with the last unlock.
            if control != locked
                && (self.control)
                    .compare_exchange(control, locked, Ordering::Acquire, Ordering::Relaxed)
                    .is_ok()
            {
                return LockedBucket { bucket: self, control: Control(control) };
            }
            pause(attempt);
            attempt = attempt.saturating_add(1);
        }
    }
}

/// Changes to the control word are gathered here, and published by the store that unlocks.
pub struct LockedBucket<'a> {
    bucket: &'a Bucket,
    control: Control,
}

impl LockedBucket<'_> {
    #[inline(always)]
    pub fn control(&self) -> Control {
        self.control
    }

    #[inline(always)]
    pub fn slot(&self, position: usize) -> Slot {
        self.bucket.slot(position)
    }

    pub fn used_slots(&self) -> impl Iterator<Item = (Fingerprint, Slot)> {
        (0..SLOTS).filter(|&position| self.control.tag(position) != 0).map(|position| {
            let slot = self.slot(position);
            (slot.fingerprint(self.control.tag(position)), slot)
        })
    }

    /// False if there is no free slot.
    #[inline(always)]
    pub fn put(&mut self, tag: u8, slot: Slot) -> bool {
        let Some(position) = self.control.free_slot() else { return false };
        self.bucket.set_slot(position, slot);
        self.control.0 |= u64::from(tag) << (8 * position);
        true
    }

    /// Notes that an entry of this home has been put `distance` buckets further on.
    #[inline]
    pub fn add_displaced(&mut self, distance: usize) {
        while self.control.probe_distance() < distance {
            self.control.0 += 1 << 56;
        }
        if self.control.0 & Control::DISPLACED != Control::DISPLACED {
            self.control.0 += Control::ONE_DISPLACED;
        }
    }

    /// Notes that such an entry is gone. The reach falls only with the last of them.
    #[inline]
    pub fn remove_displaced(&mut self) {
        match self.control.0 & Control::DISPLACED {
            Control::DISPLACED => {}
            Control::ONE_DISPLACED => self.control.0 &= !(Control::DISPLACED | Control::DISTANCE),
            _ => self.control.0 -= Control::ONE_DISPLACED,
        }
    }

    #[inline(always)]
    pub fn clear(&mut self, position: usize) {
        self.bucket.set_slot(position, Slot::EMPTY);
        self.control.0 &= !(0xff << (8 * position));
    }
}

impl Drop for LockedBucket<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release pairs with `Bucket::lock` and `Bucket::control`.
        self.bucket.control.store(self.control.0, Ordering::Release);
    }
}
