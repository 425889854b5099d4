//! When the room of overwritten, removed, dropped and expired entries is worth taking back.

/// How dead a block is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Grade(u8);

impl Grade {
    /// The dead bytes at which each grade begins, in 32nds of the block.
    const STEPS: [u64; 8] = [2, 4, 6, 8, 12, 16, 24, 32];
    pub const LIVE: Self = Self(0);
    /// It is compacted before any live entry is evicted. That copies up to 15 bytes for each one
    /// freed, and lets a set that fills nine tenths of a limit be overwritten without loss.
    pub const WORTH_COMPACTING: Self = Self(1);
    /// It is compacted even if no room is needed.
    pub const SPARSE: Self = Self(7);

    /// It has expired entries, or nothing alive.
    pub const DEAD: Self = Self(8);

    /// What its tenant is drawn by, so that one with a much deader block nearly always comes first.
    pub fn weight(self) -> usize {
        1 << (2 * self.0)
    }

    /// The most of such a block that is alive, from 0 to 1.
    pub fn live_share(self) -> f32 {
        let dead = self.0.checked_sub(1).map_or(0, |grade| Self::STEPS[usize::from(grade)]);
        1.0 - dead as f32 / 32.0
    }

    #[inline]
    pub fn of(dead: usize, all: usize) -> Self {
        let reaches = |step: &u64| u8::from(32 * dead as u64 >= step * all as u64);
        Self(Self::STEPS.iter().map(reaches).sum())
    }
}

/// One look for a block's expired entries, which finds when the next is due. All times are the
/// pool's [`Clock`](crate::Clock)'s, in nanoseconds.
pub struct Purge {
    now: u64,
    soonest: u64,
    last: Option<u64>,
}

impl Purge {
    pub fn at(now: u64) -> Self {
        Self { now, soonest: u64::MAX, last: None }
    }

    pub fn now(&self) -> u64 {
        self.now
    }

    /// When to look again at an entry that has not expired. Waiting a 16th of its `life` bounds the
    /// looks at it, and the copies of it.
    pub fn due(&self, deadline: u64, life: u64) -> u64 {
        // `u64::MAX` would mean never.
        deadline.max(self.now.saturating_add(life / 16).min(u64::MAX - 1))
    }

    pub fn leave(&mut self, deadline: u64, life: u64) {
        self.soonest = self.soonest.min(self.due(deadline, life));
        self.last = self.last.max(Some(deadline));
    }

    pub fn next(&self) -> u64 {
        self.last.map_or(u64::MAX, |last| last.min(self.soonest))
    }
}
