//! What is kept in memory of a block on disk.

use std::collections::BTreeMap;

use super::space::{Run, Runs};
use super::table::Slot;
use crate::policy::{PROBES, probe_point};

pub const LARGEST_BLOCK: usize = 64 << 20;
/// A salt is random but for its remainder by this, which is the same whenever the same calls are made.
pub const REPEATED_SALT: u64 = 1 << 24;
/// What a group's place in a block's list is counted as.
const GROUP_BYTES: usize = 40;

/// A group's records in one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Members {
    /// Those before this offset are from before the group was last dropped.
    pub from: u32,
    pub bytes: u32,
}

pub struct Block {
    /// Part of its records' checksums, and never that of another block.
    pub salt: u64,
    /// What it was opened with. Its records' positions are in units that depend on this.
    pub capacity: usize,
    /// Empty until its first batch is written.
    pub runs: Runs,
    pub filled: usize,
    /// The sizes of the slots that lead into it, and the bytes of its groups that have been dropped.
    pub live: usize,
    pub dropped: usize,
    pub groups: BTreeMap<u64, Members>,
    /// When its last record expires.
    pub last_deadline: u64,
    /// Its tenant's turnovers when it was last written to.
    pub last_stored: f64,
    /// The fingerprints of the records that speak for it.
    probes: [u32; PROBES],
    probed: u8,
    pub is_being_washed: bool,
}

impl Block {
    pub fn new(salt: u64, capacity: usize) -> Self {
        Self {
            salt,
            capacity,
            runs: Runs::default(),
            filled: 0,
            live: 0,
            dropped: 0,
            groups: BTreeMap::new(),
            last_deadline: 0,
            last_stored: f64::MIN,
            probes: [0; PROBES],
            probed: 0,
            is_being_washed: false,
        }
    }

    /// Its records start at multiples of this.
    pub fn unit(&self) -> usize {
        (self.capacity.next_power_of_two() >> Slot::POSITION_BITS).max(8)
    }

    pub fn offset_of(&self, slot: Slot) -> usize {
        slot.position() * self.unit()
    }

    pub fn is_placed(&self) -> bool {
        self.runs.count() > 0
    }

    pub fn memory_bytes(&self) -> usize {
        size_of::<Self>() * 3 / 2
            + self.runs.count() * size_of::<Run>()
            + self.groups.len() * GROUP_BYTES
    }

    /// For a slot that has come to lead into it. Slots come in the order of their offsets, or else in none.
    pub fn count_in(&mut self, slot: Slot) {
        self.live += slot.size();
        while usize::from(self.probed) < PROBES
            && probe_point(self.probed.into(), self.capacity, self.salt % REPEATED_SALT) < self.live
        {
            self.probes[usize::from(self.probed)] = slot.fingerprint();
            self.probed += 1;
        }
    }

    pub fn probes(&self) -> &[u32] {
        &self.probes[..self.probed.into()]
    }

    pub fn has_member(&self, group: u64, offset: usize) -> bool {
        self.groups.get(&group).is_some_and(|members| members.from as usize <= offset)
    }

    pub fn drop_group(&mut self, group: u64) {
        self.dropped += self.groups.remove(&group).map_or(0, |members| members.bytes as usize);
    }

    /// The share of it that is known to be of no use at `now`, though slots lead to it.
    pub fn lapsed_share(&self, now: u64) -> f32 {
        if self.last_deadline <= now {
            1.0
        } else {
            self.dropped as f32 / self.filled.max(1) as f32
        }
    }
}
