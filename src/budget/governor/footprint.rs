//! How much of a level's usage is due to the pool.
//!
//! That can be more than it holds, because an allocator may keep the heap that evicted values had.
//! Taken for someone else's, that memory would call for another cut after each cut, until the pool
//! was empty. So the footprint rises with what the pool holds, but falls only as usage falls too.

use super::part;
use crate::os::MemoryLevel;

/// Changes of up to this percentage of the limit are the ordinary coming and going of blocks.
const JITTER: i128 = 1;
/// A rise in usage by more than this percentage shows that the kept heap is not taking up growth.
const GROWTH: i128 = 2;

#[derive(Clone, Copy, Default)]
struct Moment {
    limit: u64,
    usage: i128,
    held: i128,
    footprint: i128,
}

#[derive(Default)]
pub struct Footprint {
    last: Moment,
    /// Just before the pool shrank. Falls in usage count from here and not from one reading to the
    /// next, or noise would add up and wear the footprint away.
    before: Moment,
}

impl Footprint {
    pub fn bytes(&self) -> i128 {
        self.last.footprint
    }

    pub fn update(&mut self, level: MemoryLevel, held: usize) {
        let (last, usage, held) = (self.last, i128::from(level.usage), held as i128);
        let jitter = part(level.limit, JITTER);
        if last.footprint - last.held <= jitter || last.held - held > jitter {
            self.before = last;
        }
        let left = self.before.footprint - (self.before.usage - usage);
        let footprint = left.min(last.footprint).max(held);
        self.last = Moment { limit: level.limit, usage, held, footprint };
    }

    pub fn is_outgrown(&self) -> bool {
        self.last.usage - self.before.usage > part(self.last.limit, GROWTH)
    }

    /// Counts what the allocator has kept as someone else's.
    pub fn reset(&mut self) {
        self.last.footprint = self.last.held;
    }
}
