//! The layout of an entry.
//!
//! ```text
//! header | link, weight? | lengths? | group? | deadline, term? | padding | key | padding | value | padding
//! ```
//!
//! Each part before the padding is a word. The header says which of the optional ones follow:
//! `lengths` when its own fields are too narrow, the others when the entry stands for an object, is in
//! a group or expires. Key and value start at the entry's alignment, which is at least a word, and the
//! whole is a multiple of a word long. The header also holds a **mark** for the layers above.

use super::Entry;
use crate::sync::{write_integer_word, write_pointer_word};

pub const WORD: usize = 8;
/// The most bytes of key and value that one entry holds.
pub const MAX_ENTRY_SIZE: usize = 1 << 30;
/// The strictest alignment that an entry can ask for.
pub const MAX_ALIGN: usize = 4096;

/// How many bits an entry's mark has.
pub const MARK_BITS: u32 = Header::MARK.1;

/// Names the key space that an entry belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GenerationId(pub(super) u32);

impl GenerationId {
    pub const COUNT: usize = 1 << (Header::GENERATION.1 + Header::HIGH_GENERATION.1);

    /// Takes as many low bits as an id has.
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self((bits % Self::COUNT as u64) as u32)
    }

    #[inline(always)]
    pub fn to_bits(self) -> u32 {
        self.0
    }
}

/// An entry's first word.
#[derive(Clone, Copy)]
pub(super) struct Header(pub u64);

/// The position and width of a field in the header.
pub(super) type Field = (u32, u32);

impl Header {
    pub const HAS_OBJECT: Field = (0, 1);
    pub const IS_WIDE: Field = (1, 1);
    pub const HAS_GROUP: Field = (2, 1);
    pub const HAS_DEADLINE: Field = (3, 1);
    pub const KEY_LEN: Field = (4, 8);
    pub const GENERATION: Field = (12, 14);
    pub const VALUE_LEN: Field = (26, 16);
    pub const MARK: Field = (42, 22);
    /// A wide entry has its lengths in a word of their own, and these two in their place.
    pub const EXTRA_ALIGN: Field = Self::KEY_LEN;
    pub const HIGH_GENERATION: Field = (Self::VALUE_LEN.0, 12);
    /// Zero in a simple entry, whose key follows the header directly.
    pub const FLAGS: Field = (0, 4);
    /// All that a lookup knows beforehand of the entry that it wants, and the flags.
    pub const IDENTITY: Field = (0, Self::VALUE_LEN.0);

    #[inline(always)]
    pub fn get(self, (shift, width): Field) -> usize {
        (self.0 >> shift & ((1 << width) - 1)) as usize
    }

    #[inline(always)]
    pub fn without(self, (shift, width): Field) -> u64 {
        self.0 & !(((1 << width) - 1) << shift)
    }

    #[inline(always)]
    pub fn with(self, (shift, width): Field, value: usize) -> Self {
        debug_assert!(value < 1 << width);
        Self(self.0 | (value as u64) << shift)
    }

    #[inline(always)]
    pub fn is_simple(self) -> bool {
        self.get(Self::FLAGS) == 0
    }

    #[inline(always)]
    pub fn is_narrow(self) -> bool {
        self.get(Self::IS_WIDE) == 0
    }

    #[inline(always)]
    pub fn optional_words(self) -> usize {
        // A digit for each value of the flags. The first and the last stand for two words.
        (0x6453_5342_4231_3120_u64 >> (4 * self.get(Self::FLAGS)) & 7) as usize
    }

    /// Where the first word for `flag` is, if the entry has it, counted from the header.
    #[inline(always)]
    pub fn word_for(self, flag: Field) -> Option<usize> {
        (self.get(flag) == 1).then(|| 1 + Self(self.0 % (1 << flag.0)).optional_words())
    }

    #[inline(always)]
    pub fn align(self) -> usize {
        WORD << self.if_wide(Self::EXTRA_ALIGN)
    }

    #[inline(always)]
    pub fn if_wide(self, field: Field) -> usize {
        if self.is_narrow() {
            return 0;
        }
        std::hint::cold_path();
        self.get(field)
    }

    #[inline(always)]
    pub fn with_mark(self, mark: u32) -> Self {
        Self(self.without(Self::MARK) | u64::from(mark) << Self::MARK.0)
    }

    /// Allows for the worst padding, so that it does not depend on where the entry lies.
    #[inline(always)]
    pub fn entry_size(self, key_len: usize, value_len: usize) -> usize {
        if self.is_narrow() {
            return WORD * (1 + self.optional_words())
                + round_up(key_len, WORD)
                + round_up(value_len, WORD);
        }
        std::hint::cold_path();
        let before_key = WORD * self.optional_words() + self.align();
        before_key + round_up(key_len, self.align()) + round_up(value_len, WORD)
    }
}

/// `align` is a power of two.
#[inline(always)]
pub(super) fn round_up(position: usize, align: usize) -> usize {
    (position + align - 1) & !(align - 1)
}

/// When an entry ends, on some clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expiry {
    /// It can be put off until it has been seen to have passed, and is zero from then on.
    pub deadline: u64,
    /// What the layers above need to know besides.
    pub term: u64,
}

/// What an entry says about itself besides its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub generation: GenerationId,
    pub group: Option<u64>,
    /// Whether it has room for an [`Expiry`], which its pending entry is given.
    pub expires: bool,
    /// What its object weighs, if it stands for one.
    pub weight: Option<usize>,
    /// Key and value are aligned to a word times two to this power.
    pub extra_align: u8,
}

impl Label {
    /// The `extra_align` that gives at least `align`, a power of two.
    pub fn extra_align_for(align: usize) -> u8 {
        (align / WORD).max(1).ilog2() as u8
    }
}

/// All that is needed to lay an entry out.
#[derive(Clone, Copy)]
pub struct Layout {
    header: Header,
    /// Each of these four means something only if the header announces it.
    weight: usize,
    lengths: u64,
    group: u64,
    expiry: Expiry,
    size: usize,
}

impl Layout {
    /// `None` if the entry would be larger than [`MAX_ENTRY_SIZE`].
    #[inline(always)]
    pub fn new(label: Label, key_len: usize, value_len: usize) -> Option<Self> {
        let Label { generation, group, expires, weight, extra_align } = label;
        assert!(extra_align <= Label::extra_align_for(MAX_ALIGN));
        let (generation, high_generation) =
            (generation.0 as usize, generation.0 as usize >> Header::GENERATION.1);
        let header = (Header(0).with(Header::GENERATION, generation % (1 << Header::GENERATION.1)))
            .with(Header::HAS_OBJECT, weight.is_some().into())
            .with(Header::HAS_GROUP, group.is_some().into())
            .with(Header::HAS_DEADLINE, expires.into());
        let excess =
            key_len >> Header::KEY_LEN.1 | value_len >> Header::VALUE_LEN.1 | high_generation;
        let header = if excess == 0 && extra_align == 0 {
            header.with(Header::KEY_LEN, key_len).with(Header::VALUE_LEN, value_len)
        } else if key_len.saturating_add(value_len) <= MAX_ENTRY_SIZE {
            (header.with(Header::IS_WIDE, 1))
                .with(Header::EXTRA_ALIGN, extra_align.into())
                .with(Header::HIGH_GENERATION, high_generation)
        } else {
            return None;
        };
        weight.is_none_or(|weight| weight <= MAX_ENTRY_SIZE).then(|| Self {
            header,
            weight: weight.unwrap_or(0),
            lengths: (key_len as u64) << 32 | value_len as u64,
            group: group.unwrap_or(0),
            expiry: Expiry::default(),
            size: header.entry_size(key_len, value_len),
        })
    }

    /// For a copy of `entry`.
    #[inline(always)]
    pub fn of(entry: Entry<'_>) -> Self {
        let (key_len, value_len) = entry.lengths();
        Self {
            header: entry.header(),
            weight: entry.weight(),
            lengths: (key_len as u64) << 32 | value_len as u64,
            group: entry.group().unwrap_or(0),
            expiry: entry.expiry().unwrap_or_default(),
            size: entry.size(),
        }
    }

    /// The bytes that the entry takes in its block.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.size
    }

    /// Zero unless it stands for an object.
    #[inline(always)]
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Its size and its weight.
    #[inline(always)]
    pub fn charged_size(&self) -> usize {
        self.size + self.weight
    }

    pub fn group(&self) -> Option<u64> {
        (self.header.get(Header::HAS_GROUP) == 1).then_some(self.group)
    }

    /// Writes the header, which it returns, and the optional words.
    ///
    /// # Safety
    ///
    /// `start` is word-aligned, and `self.size()` bytes there are the caller's to write.
    #[inline(always)]
    pub(super) unsafe fn write_prefix(&self, start: *mut u8, mark: u32) -> Header {
        let (start, header) = (start.cast::<u64>(), self.header.with_mark(mark));
        // SAFETY: `size` counts the header, and the optional words that it announces.
        unsafe {
            start.write(header.0);
            if !header.is_simple() {
                let word = |flag| header.word_for(flag).map(|at| start.add(at));
                if let Some(link) = word(Header::HAS_OBJECT) {
                    write_pointer_word(link);
                    link.add(1).write(self.weight as u64);
                }
                word(Header::IS_WIDE).inspect(|word| word.write(self.lengths));
                word(Header::HAS_GROUP).inspect(|word| word.write(self.group));
                if let Some(deadline) = word(Header::HAS_DEADLINE) {
                    write_integer_word(deadline, self.expiry.deadline);
                    deadline.add(1).write(self.expiry.term);
                }
            }
        }
        header
    }
}
