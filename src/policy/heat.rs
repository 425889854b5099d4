//! What is known about an entry's use, and the queues that it moves between.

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
    /// what is stored is washed before anything else, unless a normal lookup uses it first.
    Scan,
    /// Data that is about to be read, such as a compaction's output. It skips probation.
    Prewarm,
}

/// The blocks of a shelf wait in three queues, oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// New entries, most of which are never used.
    Probation,
    /// Entries that have been used, or have come back.
    Protected,
    /// Entries that were inserted with [`Hint::Scan`].
    Scan,
}

impl Queue {
    pub const ALL: [Self; 3] = [Self::Probation, Self::Protected, Self::Scan];
}

/// A count of hits that saturates, so that a hot key causes no writes, and a flag for an entry
/// that has earned its way back in should it be evicted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Heat(u8);

impl Heat {
    pub const COLD: Self = Self(0);
    pub const SATURATED: Self = Self(Self::HITS);
    const HITS: u8 = 0b011;
    const PROVEN: u8 = 0b100;

    #[inline(always)]
    pub fn from_bits(bits: u8) -> Self {
        const { assert!((Self::HITS | Self::PROVEN) >> crate::index::HEAT_BITS == 0) };
        Self(bits)
    }

    #[inline(always)]
    pub fn to_bits(self) -> u8 {
        self.0
    }

    #[inline(always)]
    pub fn is_warm(self) -> bool {
        self.0 & Self::HITS != 0
    }

    #[inline(always)]
    pub fn is_saturated(self) -> bool {
        self.0 & Self::HITS == Self::HITS
    }

    pub(super) fn is_proven(self) -> bool {
        self != Self::COLD
    }

    #[inline]
    pub fn after_hit(self) -> Self {
        Self(self.0 + u8::from(!self.is_saturated()))
    }

    /// A new value takes over the heat of its key.
    #[inline]
    pub fn replacing(self, old: Self) -> Self {
        Self(old.0 | self.0 & Self::PROVEN)
    }

    pub(super) fn unused_but_proven() -> Self {
        Self(Self::PROVEN)
    }

    /// One hit fewer.
    pub(super) fn aged(self) -> Self {
        if self.is_warm() { Self((self.0 - 1) | Self::PROVEN) } else { self }
    }

    /// No hits, as on entering another queue.
    pub(super) fn reset(self) -> Self {
        if self.is_proven() { Self::unused_but_proven() } else { self }
    }
}
