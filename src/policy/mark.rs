//! What an entry remembers of its use, and what is remembered of it after its eviction.

use super::Tick;
use super::model::bin;

/// The kind of an access, for [`Entry::hint`](crate::Entry::hint).
///
/// ```
/// use blockwash::Hint;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let pages = tenant.typed_cache::<u64, [u8]>("pages")?;
/// for number in 0..100 {
///     let read = || Ok::<_, std::io::Error>(vec![0; 4096]);
///     pages.entry(&number).hint(Hint::Scan).get_or_load(read)?;
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Hint {
    /// Nothing is known about what comes next.
    #[default]
    Normal,
    /// Part of a pass over much data that will not be read again soon. A hit adds no heat, and
    /// what is stored is washed before any other live entry, unless a normal lookup uses it first.
    Scan,
    /// Data that is about to be read, such as a compaction's output. It is expected to be, whatever
    /// becomes of the cache's other new entries, until such data has gone unread too often.
    Prewarm,
}

/// Entries with like candidates are written to the same blocks, so that a wash has few to copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    New,
    /// Rescued, pre-warmed, or back after an eviction.
    Promising,
    Scan,
}

impl Stream {
    pub const COUNT: usize = 3;
}

/// Hits within one tick count as one use, since they mostly belong to the same access.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Usage {
    Unread(Hint),
    /// Read only in the tick in which it was stored.
    ReadAtOnce,
    /// `gap` is the time between the last two uses, on a logarithmic scale. Zero is under a tick.
    Reused {
        uses: u32,
        gap: u32,
    },
}

/// The least uses of each level after the first, which holds the entries that were not reused.
const LEVELS: [u32; 5] = [1, 2, 3, 5, 8];
const MOST_USES: u32 = 8;
const GAPS: usize = 6;

/// Entries of one class are expected to behave alike. These three make the first level.
pub(super) const NEW: usize = 0;
pub(super) const PREWARMED: usize = 1;
const READ_AT_ONCE: usize = 2;
const FIRST_REUSED: usize = 3;
pub const CLASSES: usize = FIRST_REUSED + LEVELS.len() * GAPS;

/// The classes of each level, the least used first.
pub(super) fn levels() -> impl Iterator<Item = std::ops::Range<usize>> {
    let reused = (FIRST_REUSED..CLASSES).step_by(GAPS).map(|first| first..first + GAPS);
    std::iter::once(0..FIRST_REUSED).chain(reused)
}

/// An entry's usage, and the tick of its last use. From the high bits to the low:
///
/// ```text
/// unread 1 | tick 14 | probed 1 | gap 3 | uses or hint 3
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mark(u32);

impl Mark {
    pub const BITS: u32 = Self::TICK_SHIFT + Tick::BITS + 1;
    /// One hit in so many is looked at even if it is not its entry's first in the tick. That tells
    /// the hottest entries from the rest while the clock stands still.
    pub const SAMPLED_HITS: u64 = 128;
    const GAP_SHIFT: u32 = 3;
    /// A value that no gap has.
    const NO_GAP: u32 = 0b111;
    const PROBED: u32 = 1 << 6;
    const TICK_SHIFT: u32 = 7;
    const UNREAD: u32 = 1 << (Self::BITS - 1);

    #[inline(always)]
    fn new(usage: Usage, now: Tick) -> Self {
        let usage = match usage {
            Usage::Unread(hint) => Self::UNREAD | hint as u32,
            Usage::ReadAtOnce => Self::NO_GAP << Self::GAP_SHIFT,
            Usage::Reused { uses, gap } => (uses.min(MOST_USES) - 1) | gap << Self::GAP_SHIFT,
        };
        Self(usage | now.to_bits() << Self::TICK_SHIFT)
    }

    #[inline(always)]
    fn usage(self) -> Usage {
        let [count, gap] = [0, Self::GAP_SHIFT].map(|shift| self.0 >> shift & 7);
        match (self.0 & Self::UNREAD != 0, count) {
            (true, 0) => Usage::Unread(Hint::Normal),
            (true, 1) => Usage::Unread(Hint::Scan),
            (true, _) => Usage::Unread(Hint::Prewarm),
            _ if gap == Self::NO_GAP => Usage::ReadAtOnce,
            _ => Usage::Reused { uses: count + 1, gap },
        }
    }

    #[inline(always)]
    pub fn from_bits(bits: u32) -> Self {
        const { assert!(Self::BITS == crate::arena::MARK_BITS) };
        Self(bits % (1 << Self::BITS))
    }

    #[inline(always)]
    pub fn to_bits(self) -> u32 {
        self.0
    }

    /// For a new entry. A key that left a ghost is being used once more.
    #[inline(always)]
    pub fn stored(hint: Hint, ghost: Option<Ghost>, now: Tick) -> Self {
        match ghost {
            Some(ghost) => Self::reused(ghost.uses(), now.since(Tick::new(ghost.0)), now),
            None => Self::new(Usage::Unread(hint), now),
        }
    }

    #[inline]
    fn reused(earlier_uses: u32, age: u32, now: Tick) -> Self {
        let gap = age.checked_sub(1).map_or(0, |age| (1 + bin(age) / 3).min(GAPS - 1) as u32);
        Self::new(Usage::Reused { uses: earlier_uses + 1, gap }, now)
    }

    /// Whether it has been read in this tick, so that a hit has nothing to write.
    #[inline(always)]
    pub fn is_current(self, now: Tick) -> bool {
        self.0 >> Self::TICK_SHIFT == now.to_bits()
    }

    /// After a hit that is the first in its tick, or is sampled.
    #[inline]
    pub fn after_hit(self, now: Tick) -> Self {
        let next = match self.usage() {
            Usage::Unread(_) if self.age(now) == 0 => Self::new(Usage::ReadAtOnce, now),
            _ => Self::reused(self.uses(), self.age(now), now),
        };
        next.with_probe(self.is_probed())
    }

    /// As its entry is linked. A new value takes over the uses of its key, but is not one itself.
    #[inline(always)]
    pub fn linked(self, replaced: Option<Self>, now: Tick) -> Self {
        let usage = replaced.filter(|old| old.is_reused()).unwrap_or(self);
        let usage = usage.0 & (Self::UNREAD | (Self::PROBED - 1));
        Self(usage | self.0 & Self::PROBED | now.to_bits() << Self::TICK_SHIFT)
    }

    /// The same usage with another tick, for another clock. Any bits give a valid mark.
    #[cfg(feature = "disk")]
    pub fn at(self, tick: Tick) -> Self {
        match self.usage() {
            Usage::Reused { uses, gap } => {
                Self::new(Usage::Reused { uses, gap: gap.min(GAPS as u32 - 1) }, tick)
            }
            usage => Self::new(usage, tick),
        }
    }

    /// Whether its block keeps a copy of this mark, for rankings.
    #[inline(always)]
    pub fn is_probed(self) -> bool {
        self.0 & Self::PROBED != 0
    }

    #[inline(always)]
    pub fn with_probe(self, is_probed: bool) -> Self {
        Self(self.0 & !Self::PROBED | if is_probed { Self::PROBED } else { 0 })
    }

    #[inline(always)]
    pub fn tick(self) -> Tick {
        Tick::new(self.0 >> Self::TICK_SHIFT)
    }

    #[inline(always)]
    pub fn age(self, now: Tick) -> u32 {
        now.since(self.tick())
    }

    #[inline(always)]
    fn uses(self) -> u32 {
        if let Usage::Reused { uses, .. } = self.usage() { uses } else { 0 }
    }

    #[inline(always)]
    pub fn is_reused(self) -> bool {
        self.uses() > 0
    }

    /// `None` for a scan's entry, of which nothing is expected.
    #[inline(always)]
    pub fn class(self) -> Option<usize> {
        Some(match self.usage() {
            Usage::Unread(Hint::Scan) => return None,
            Usage::Unread(Hint::Normal) => NEW,
            Usage::Unread(Hint::Prewarm) => PREWARMED,
            Usage::ReadAtOnce => READ_AT_ONCE,
            Usage::Reused { uses, gap } => {
                let level = LEVELS[1..].iter().filter(|&&least| uses >= least).count();
                FIRST_REUSED + level * GAPS + gap as usize
            }
        })
    }

    /// Where a writer puts an entry with this mark.
    #[inline(always)]
    pub fn stream(self) -> Stream {
        let has = |hint| self.0 & (Self::UNREAD | 7) == Self::UNREAD | hint as u32;
        match (has(Hint::Normal), has(Hint::Scan)) {
            (true, _) => Stream::New,
            (_, true) => Stream::Scan,
            _ => Stream::Promising,
        }
    }
}

/// An evicted key: `hash 14 | uses 4 | tick 14`. Never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ghost(pub u32);

impl Ghost {
    const HASH_SHIFT: u32 = Tick::BITS + 4;

    /// A scan's entry leaves none.
    #[inline]
    pub fn new(hash: u64, mark: Mark) -> Option<Self> {
        let tick = mark.tick().to_bits();
        let ghost = Self(Self::tag(hash) | mark.uses() << Tick::BITS | tick);
        (mark.stream() != Stream::Scan).then_some(ghost)
    }

    #[cfg(feature = "disk")]
    pub fn age(self, now: Tick) -> u32 {
        now.since(Tick::new(self.0))
    }

    /// The same with another tick, for another clock.
    #[cfg(feature = "disk")]
    pub fn at(self, tick: Tick) -> Self {
        Self(self.0 >> Tick::BITS << Tick::BITS | tick.to_bits())
    }

    /// Takes bits from the low half of the hash, since tables are addressed by the high half.
    #[inline]
    fn tag(hash: u64) -> u32 {
        (hash as u32 >> Self::HASH_SHIFT).max(1) << Self::HASH_SHIFT
    }

    #[inline]
    pub fn is_of(self, hash: u64) -> bool {
        (self.0 ^ Self::tag(hash)) >> Self::HASH_SHIFT == 0
    }

    #[inline]
    fn uses(self) -> u32 {
        self.0 >> Tick::BITS & 0b1111
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_comes_back_is_marked_as_if_it_had_been_hit_also_across_the_wrap() {
        for start in [0, (1 << Tick::BITS) - 40, u32::MAX - 2] {
            let at = |ticks| Tick::new(start.wrapping_add(ticks));
            let mut mark = Mark::stored(Hint::Normal, None, at(0));
            for now in (1..20).map(|step| at(step * step)) {
                let ghost = Ghost::new(0, mark).filter(|ghost| ghost.is_of(0));
                assert!(!mark.is_current(now) && !Ghost(0).is_of(0));
                mark = mark.after_hit(now);
                assert!(mark.is_current(now) && mark == Mark::stored(Hint::Normal, ghost, now));
            }
            assert_eq!(mark.class(), Some(CLASSES - 3));
        }
    }
}
