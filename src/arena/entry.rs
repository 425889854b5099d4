//! The layout of an entry.
//!
//! ```text
//! header | lengths? | group? | deadline? | padding | key | padding | value | padding
//! ```
//!
//! The first four are a word each. The header says which of the optional ones follow: `lengths`
//! when the header's own fields are too narrow, the others when the entry has them. Key and value
//! start at the entry's alignment, which is at least a word, and the whole is a multiple of a word
//! long.
//!
//! The header also holds a **mark** for the layers above, which is the only part of an entry that
//! changes. So once an entry exists, its header is accessed only as an atomic.

use std::marker::PhantomData;
use std::ptr::{NonNull, slice_from_raw_parts_mut};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub const WORD: usize = 8;
/// The most bytes of key and value that one entry holds.
pub const MAX_ENTRY_SIZE: usize = 1 << 30;
/// The strictest alignment that an entry can ask for.
pub const MAX_ALIGN: usize = 4096;

/// How many bits an entry's mark has.
pub const MARK_BITS: u32 = Header::MARK.1;

/// Names the key space that an entry belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ScopeId(u32);

impl ScopeId {
    pub const COUNT: usize = 1 << (Header::SCOPE.1 + Header::HIGH_SCOPE.1);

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
pub(super) struct Header(u64);

/// The position and width of a field in the header.
type Field = (u32, u32);

impl Header {
    const IS_WIDE: Field = (0, 1);
    const HAS_GROUP: Field = (1, 1);
    const HAS_DEADLINE: Field = (2, 1);
    const KEY_LEN: Field = (3, 8);
    const SCOPE: Field = (11, 14);
    const VALUE_LEN: Field = (25, 17);
    const MARK: Field = (42, 22);
    /// A wide entry has its lengths in a word of their own, and these two in their place.
    const EXTRA_ALIGN: Field = Self::KEY_LEN;
    const HIGH_SCOPE: Field = (Self::VALUE_LEN.0, 12);
    /// Zero in a simple entry, whose key follows the header directly.
    const OPTIONAL_WORDS: Field = (0, 3);
    /// All that a lookup knows beforehand of the entry that it wants, and the flags.
    const IDENTITY: Field = (0, Self::VALUE_LEN.0);

    #[inline(always)]
    fn get(self, (shift, width): Field) -> usize {
        (self.0 >> shift & ((1 << width) - 1)) as usize
    }

    #[inline(always)]
    fn without(self, (shift, width): Field) -> u64 {
        self.0 & !(((1 << width) - 1) << shift)
    }

    #[inline(always)]
    fn with(self, (shift, width): Field, value: usize) -> Self {
        debug_assert!(value < 1 << width);
        Self(self.0 | (value as u64) << shift)
    }

    #[inline(always)]
    fn is_simple(self) -> bool {
        self.get(Self::OPTIONAL_WORDS) == 0
    }

    #[inline(always)]
    fn is_narrow(self) -> bool {
        self.get(Self::IS_WIDE) == 0
    }

    #[inline(always)]
    fn optional_words(self) -> usize {
        // The number of ones in three bits, from a table of two bits for each.
        0b11_10_10_01_10_01_01_00 >> (2 * self.get(Self::OPTIONAL_WORDS)) & 3
    }

    #[inline(always)]
    fn align(self) -> usize {
        WORD << self.if_wide(Self::EXTRA_ALIGN)
    }

    #[inline(always)]
    fn if_wide(self, field: Field) -> usize {
        if self.is_narrow() {
            return 0;
        }
        std::hint::cold_path();
        self.get(field)
    }

    #[inline(always)]
    fn with_mark(self, mark: u32) -> Self {
        Self(self.without(Self::MARK) | u64::from(mark) << Self::MARK.0)
    }

    /// Allows for the worst padding, so that it does not depend on where the entry lies.
    #[inline(always)]
    fn entry_size(self, key_len: usize, value_len: usize) -> usize {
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
fn round_up(position: usize, align: usize) -> usize {
    (position + align - 1) & !(align - 1)
}

/// What an entry says about itself besides its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub scope: ScopeId,
    pub group: Option<u64>,
    pub deadline: Option<u64>,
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
    /// Those that the header announces come first.
    optional: [u64; 3],
    size: usize,
}

impl Layout {
    /// `None` if the entry would be larger than [`MAX_ENTRY_SIZE`].
    #[inline(always)]
    pub fn new(label: Label, key_len: usize, value_len: usize) -> Option<Self> {
        let Label { scope, group, deadline, extra_align } = label;
        assert!(extra_align <= Label::extra_align_for(MAX_ALIGN));
        let (scope, high_scope) = (scope.0 as usize, scope.0 as usize >> Header::SCOPE.1);
        let mut header = Header(0).with(Header::SCOPE, scope % (1 << Header::SCOPE.1));
        let (mut optional, mut words) = ([0; 3], 0);
        let mut add = |header: Header, flag, word| {
            optional[words] = word;
            words += 1;
            header.with(flag, 1)
        };
        let excess = key_len >> Header::KEY_LEN.1 | value_len >> Header::VALUE_LEN.1 | high_scope;
        header = if excess == 0 && extra_align == 0 {
            header.with(Header::KEY_LEN, key_len).with(Header::VALUE_LEN, value_len)
        } else if key_len.saturating_add(value_len) <= MAX_ENTRY_SIZE {
            add(header, Header::IS_WIDE, (key_len as u64) << 32 | value_len as u64)
                .with(Header::EXTRA_ALIGN, extra_align.into())
                .with(Header::HIGH_SCOPE, high_scope)
        } else {
            return None;
        };
        if let Some(group) = group {
            header = add(header, Header::HAS_GROUP, group);
        }
        if let Some(deadline) = deadline {
            header = add(header, Header::HAS_DEADLINE, deadline);
        }
        Some(Self { header, optional, size: header.entry_size(key_len, value_len) })
    }

    /// The bytes that the entry takes.
    #[inline(always)]
    pub fn size(&self) -> usize {
        self.size
    }

    pub fn group(&self) -> Option<u64> {
        let is_grouped = self.header.get(Header::HAS_GROUP) == 1;
        is_grouped.then(|| self.optional[self.header.get(Header::IS_WIDE)])
    }

    #[inline(always)]
    pub fn deadline(&self) -> Option<u64> {
        let is_last = self.header.get(Header::HAS_DEADLINE) == 1;
        is_last.then(|| self.optional[self.header.optional_words() - 1])
    }

    /// Writes the header, which it returns, and the optional words.
    ///
    /// # Safety
    ///
    /// `start` is word-aligned, and `self.size()` bytes there are the caller's to write.
    #[inline(always)]
    pub(super) unsafe fn write_prefix(&self, start: *mut u8, mark: u32) -> Header {
        let (start, header) = (start.cast::<u64>(), self.header.with_mark(mark));
        // SAFETY: `size` counts the header, and a word for each optional one that it announces.
        unsafe {
            start.write(header.0);
            if !self.header.is_simple() {
                let words = self.optional.iter().take(self.header.optional_words());
                words.zip(1..).for_each(|(&word, at)| start.add(at).write(word));
            }
        }
        header
    }
}

/// An entry that nobody frees during `'a`, or changes but for its mark.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    start: NonNull<u64>,
    header: Header,
    bytes: PhantomData<&'a [u8]>,
}

/// An entry's key and value.
#[derive(Clone, Copy)]
pub struct Contents<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Entry<'a> {
    /// # Safety
    ///
    /// `start` is where an entry was written, that write happens before this call, and the
    /// entry's bytes stay mapped, and unchanged but for the mark, for as long as the result is used.
    #[inline(always)]
    pub(super) unsafe fn at(start: *mut u8) -> Self {
        // SAFETY: an entry is word-aligned and begins with its header, which is only accessed as an
        // atomic from now on.
        unsafe { Self::with_header(start, Header(AtomicU64::from_ptr(start.cast()).load(Relaxed))) }
    }

    /// # Safety
    ///
    /// As for [`Self::at`], and `header` is the entry's but for the mark.
    #[inline(always)]
    pub(super) unsafe fn with_header(start: *mut u8, header: Header) -> Self {
        // SAFETY: an entry lies in a mapping.
        Self { start: unsafe { NonNull::new_unchecked(start.cast()) }, header, bytes: PhantomData }
    }

    #[inline(always)]
    pub fn scope(self) -> ScopeId {
        let high = self.header.if_wide(Header::HIGH_SCOPE) << Header::SCOPE.1;
        ScopeId((high | self.header.get(Header::SCOPE)) as u32)
    }

    /// As it was when this view was made.
    #[inline(always)]
    pub fn mark(self) -> u32 {
        self.header.get(Header::MARK) as u32
    }

    /// Of two threads that set it at once, one wins. Both store the rest of the header as it is.
    #[inline(always)]
    pub fn set_mark(self, mark: u32) {
        // SAFETY: as in `at`. No reference to a key or a value covers the header.
        unsafe { AtomicU64::from_ptr(self.start.as_ptr()) }
            .store(self.header.with_mark(mark).0, Relaxed);
    }

    /// Tells it from the other entries of its block, and from any other that is alive now.
    #[inline(always)]
    pub fn position(self) -> usize {
        self.start.addr().get()
    }

    /// True only if the entry has neither group nor deadline.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        self.header.is_simple()
    }

    /// The word for `flag`, if the entry has it.
    #[inline(always)]
    fn optional(self, flag: Field) -> Option<u64> {
        // The words are in the order of their flags, so this counts it and those before it.
        let at = Header(self.header.0 & u64::MAX >> (63 - flag.0)).optional_words();
        // SAFETY: the words whose flags are set follow the header.
        (self.header.get(flag) == 1).then(|| unsafe { self.start.add(at).read() })
    }

    #[inline(always)]
    pub fn group(self) -> Option<u64> {
        self.optional(Header::HAS_GROUP)
    }

    #[inline(always)]
    pub fn deadline(self) -> Option<u64> {
        self.optional(Header::HAS_DEADLINE)
    }

    /// Of key and value.
    #[inline(always)]
    fn lengths(self) -> (usize, usize) {
        match self.optional(Header::IS_WIDE) {
            Some(both) => ((both >> 32) as usize, both as u32 as usize),
            None => (self.header.get(Header::KEY_LEN), self.header.get(Header::VALUE_LEN)),
        }
    }

    /// The bytes that it takes.
    #[inline(always)]
    pub fn size(self) -> usize {
        let header = self.header;
        if header.is_narrow() {
            return header.entry_size(header.get(Header::KEY_LEN), header.get(Header::VALUE_LEN));
        }
        let (key_len, value_len) = self.lengths();
        self.header.entry_size(key_len, value_len)
    }

    /// For a copy of it.
    #[inline(always)]
    pub fn layout(self) -> Layout {
        let (header, words) = (self.header, self.header.optional_words());
        // SAFETY: so many words follow the header.
        let word = |at| if at < words { unsafe { self.start.add(1 + at).read() } } else { 0 };
        Layout { header, optional: [word(0), word(1), word(2)], size: self.size() }
    }

    /// Where key and value lie. The pointers allow what the one given to [`Self::at`] does.
    #[inline(always)]
    pub(super) fn parts(self) -> (*mut [u8], *mut [u8]) {
        let header = self.header;
        if header.is_narrow() {
            // SAFETY: that is what we just checked.
            return unsafe {
                self.narrow_parts(header.optional_words(), header.get(Header::KEY_LEN))
            };
        }
        std::hint::cold_path();
        let (key_len, value_len) = self.lengths();
        let after_prefix = self.start.as_ptr().wrapping_add(1 + header.optional_words());
        let key = after_prefix.cast::<u8>().map_addr(|at| round_up(at, header.align()));
        let value = key.wrapping_add(round_up(key_len, header.align()));
        (slice_from_raw_parts_mut(key, key_len), slice_from_raw_parts_mut(value, value_len))
    }

    /// What `parts` comes to for a narrow entry with so many optional words, and such a key.
    ///
    /// # Safety
    ///
    /// It is such an entry.
    #[inline(always)]
    unsafe fn narrow_parts(self, words: usize, key_len: usize) -> (*mut [u8], *mut [u8]) {
        // SAFETY: passed on to the caller. Both lie inside the entry, or at its end.
        let (key, value) = unsafe {
            let key = self.start.add(1 + words).cast::<u8>();
            (key.as_ptr(), key.add(round_up(key_len, WORD)).as_ptr())
        };
        let value_len = self.header.get(Header::VALUE_LEN);
        (slice_from_raw_parts_mut(key, key_len), slice_from_raw_parts_mut(value, value_len))
    }

    #[inline(always)]
    pub fn contents(self) -> Contents<'a> {
        let (key, value) = self.parts();
        // SAFETY: these are the places and lengths that the entry was written with.
        unsafe { Contents { key: &*key, value: &*value } }
    }

    /// The value, if this is the entry of `key` in `scope`.
    #[inline(always)]
    pub fn value_of(self, scope: ScopeId, key: &[u8]) -> Option<&'a [u8]> {
        let contents = Some(self).filter(|entry| entry.scope() == scope)?.contents();
        equal(contents.key, key).then_some(contents.value)
    }

    /// Like [`Self::value_of`], but also `None` for an entry that is wide, has a deadline, or is in
    /// a group that is not `allowed`.
    ///
    /// One comparison checks the whole header, and no address depends on it but through a branch.
    /// The processor can then load key and value while it still waits for the header.
    #[inline(always)]
    pub fn usual_value_of(
        self,
        scope: ScopeId,
        key: &[u8],
        allowed: impl FnOnce(u64) -> bool,
    ) -> Option<&'a [u8]> {
        if key.len() >> Header::KEY_LEN.1 != 0 {
            return None;
        }
        // A scope that is too large for its field matches nothing.
        let expected =
            u64::from(scope.0) << Header::SCOPE.0 | (key.len() as u64) << Header::KEY_LEN.0;
        let flags = self.header.get(Header::IDENTITY) as u64 ^ expected;
        // SAFETY: each arm has found the header to be that of a narrow entry with this key length,
        // and with so many optional words.
        unsafe {
            let value = if flags == 0 {
                let (stored, value) = self.narrow_parts(0, key.len());
                equal(&*stored, key).then_some(value)?
            } else if flags == 1 << Header::HAS_GROUP.0 && allowed(self.start.add(1).read()) {
                let (stored, value) = self.narrow_parts(1, key.len());
                equal(key, &*stored).then_some(value)?
            } else {
                return None;
            };
            Some(&*value)
        }
    }
}

/// Compares short keys, the usual kind, without a call.
#[inline(always)]
fn equal(left: &[u8], right: &[u8]) -> bool {
    #[inline(always)]
    fn ends_equal<const LEN: usize>(left: &[u8], right: &[u8]) -> bool {
        (left.first_chunk::<LEN>() == right.first_chunk())
            & (left.last_chunk::<LEN>() == right.last_chunk())
    }
    left.len() == right.len()
        && match right.len() {
            8..=16 => ends_equal::<8>(left, right),
            17..=32 => ends_equal::<16>(left, right),
            _ => left == right,
        }
}
