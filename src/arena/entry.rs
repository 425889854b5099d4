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

use std::marker::PhantomData;
use std::ptr::NonNull;
use std::slice;

pub const WORD: usize = 8;
/// The most bytes of key and value that one entry holds.
pub const MAX_ENTRY_SIZE: usize = 1 << 30;
/// The strictest alignment that an entry can ask for.
pub const MAX_ALIGN: usize = 4096;

/// Names the key space that an entry belongs to, or a group of entries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ScopeId(u32);

impl ScopeId {
    pub const COUNT: usize = 1 << Header::SCOPE.1;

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
struct Header(u64);

/// The position and width of a field in the header.
type Field = (u32, u32);

impl Header {
    const SCOPE: Field = (0, 26);
    const KEY_LEN: Field = (26, 12);
    const VALUE_LEN: Field = (38, 19);
    const EXTRA_ALIGN: Field = (57, 4);
    const HAS_LENGTHS: Field = (61, 1);
    const HAS_GROUP: Field = (62, 1);
    const HAS_DEADLINE: Field = (63, 1);
    const OPTIONAL_WORDS: Field = (61, 3);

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
}

/// What an entry says about itself besides its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub scope: ScopeId,
    pub group: Option<ScopeId>,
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
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    label: Label,
    key_len: usize,
    value_len: usize,
}

impl Layout {
    /// `None` if the entry would be larger than [`MAX_ENTRY_SIZE`].
    #[inline]
    pub fn new(label: Label, key_len: usize, value_len: usize) -> Option<Self> {
        assert!(label.extra_align <= Label::extra_align_for(MAX_ALIGN));
        (key_len.checked_add(value_len)? <= MAX_ENTRY_SIZE).then_some(Self {
            label,
            key_len,
            value_len,
        })
    }

    #[inline(always)]
    pub fn label(&self) -> &Label {
        &self.label
    }

    #[inline(always)]
    pub(super) fn key_len(&self) -> usize {
        self.key_len
    }

    #[inline(always)]
    pub(super) fn value_len(&self) -> usize {
        self.value_len
    }

    /// The bytes that the entry takes. It allows for the worst padding, so that it does not
    /// depend on where the entry lies.
    #[inline(always)]
    pub fn size(&self) -> usize {
        let padding = (WORD << self.label.extra_align) - WORD;
        let body = self.aligned(self.key_len) + self.value_len;
        (self.prefix_len() + padding + body).next_multiple_of(WORD)
    }

    #[inline(always)]
    fn needs_lengths(&self) -> bool {
        self.key_len >> Header::KEY_LEN.1 != 0 || self.value_len >> Header::VALUE_LEN.1 != 0
    }

    #[inline(always)]
    fn prefix_len(&self) -> usize {
        let Label { group, deadline, .. } = self.label;
        let optional = [self.needs_lengths(), group.is_some(), deadline.is_some()];
        WORD * (1 + optional.into_iter().map(usize::from).sum::<usize>())
    }

    #[inline(always)]
    fn aligned(&self, position: usize) -> usize {
        let mask = (WORD << self.label.extra_align) - 1;
        (position + mask) & !mask
    }

    /// Where key and value lie in an entry that starts at `start`.
    #[inline(always)]
    pub(super) fn parts(&self, start: *mut u8) -> (*mut u8, *mut u8) {
        let key = start.map_addr(|start| self.aligned(start + self.prefix_len()));
        (key, key.wrapping_add(self.aligned(self.key_len)))
    }

    /// Writes the header and the optional words.
    ///
    /// # Safety
    ///
    /// `start` is word-aligned, and `self.size()` bytes there are the caller's to write.
    #[inline]
    pub(super) unsafe fn write_prefix(&self, start: *mut u8) {
        let Label { scope, group, deadline, extra_align } = self.label;
        let mut header = Header(0)
            .with(Header::SCOPE, scope.0 as usize)
            .with(Header::EXTRA_ALIGN, extra_align.into());
        let lengths =
            self.needs_lengths().then_some(((self.key_len as u64) << 32) | self.value_len as u64);
        if lengths.is_none() {
            header =
                header.with(Header::KEY_LEN, self.key_len).with(Header::VALUE_LEN, self.value_len);
        }
        let mut next = start.cast::<u64>();
        let mut push = |flag, word: Option<u64>| {
            if let Some(word) = word {
                header = header.with(flag, 1);
                next = next.wrapping_add(1);
                // SAFETY: `size` counts a word for each optional one that is present.
                unsafe { next.write(word) };
            }
        };
        push(Header::HAS_LENGTHS, lengths);
        push(Header::HAS_GROUP, group.map(|group| group.0.into()));
        push(Header::HAS_DEADLINE, deadline);
        // SAFETY: `size` counts the header.
        unsafe { start.cast::<u64>().write(header.0) };
    }
}

/// An entry that nobody writes to or frees during `'a`.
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
    /// `start` is where an entry was completely written, that write happens before this call,
    /// and the entry's bytes stay mapped and unchanged during `'a`.
    #[inline(always)]
    pub(super) unsafe fn at(start: *mut u8) -> Self {
        // SAFETY: an entry lies in a mapping, is word-aligned and begins with its header.
        unsafe {
            let start = NonNull::new_unchecked(start.cast::<u64>());
            Self { start, header: Header(start.read()), bytes: PhantomData }
        }
    }

    #[inline(always)]
    pub fn scope(self) -> ScopeId {
        ScopeId(self.header.get(Header::SCOPE) as u32)
    }

    /// True only if the entry has neither group nor deadline.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        self.header.get(Header::OPTIONAL_WORDS) == 0
    }

    #[inline(always)]
    pub fn layout(self) -> Layout {
        let header = self.header;
        let mut next = self.start;
        let mut optional = |flag| {
            // SAFETY: the words whose flags are set follow the header, in the order asked for.
            (header.get(flag) == 1).then(|| unsafe {
                next = next.add(1);
                next.read()
            })
        };
        let (key_len, value_len) = match optional(Header::HAS_LENGTHS) {
            Some(both) => ((both >> 32) as usize, both as u32 as usize),
            None => (header.get(Header::KEY_LEN), header.get(Header::VALUE_LEN)),
        };
        let label = Label {
            scope: self.scope(),
            group: optional(Header::HAS_GROUP).map(ScopeId::from_bits),
            deadline: optional(Header::HAS_DEADLINE),
            extra_align: header.get(Header::EXTRA_ALIGN) as u8,
        };
        Layout { label, key_len, value_len }
    }

    #[inline(always)]
    pub fn contents(self) -> Contents<'a> {
        if self.is_plain() && self.header.get(Header::EXTRA_ALIGN) == 0 {
            // SAFETY: that is what we just checked.
            unsafe { self.plain_contents(self.header.get(Header::KEY_LEN)) }
        } else {
            self.contents_by_layout()
        }
    }

    /// The value, if this is the entry of `key` in `scope`.
    #[inline(always)]
    pub fn value_of(self, scope: ScopeId, key: &[u8]) -> Option<&'a [u8]> {
        let contents = Some(self).filter(|entry| entry.scope() == scope)?.contents();
        equal(contents.key, key).then_some(contents.value)
    }

    /// Like [`Self::value_of`], but also `None` for an entry with optional words or extra alignment.
    ///
    /// One comparison checks the whole header, and no address depends on it. The processor can
    /// then load key and value while it still waits for the header.
    #[inline(always)]
    pub fn plain_value_of(self, scope: ScopeId, key: &[u8]) -> Option<&'a [u8]> {
        let expected = u64::from(scope.0) | (key.len() as u64) << Header::KEY_LEN.0;
        if key.len() >> Header::KEY_LEN.1 != 0 || self.header.without(Header::VALUE_LEN) != expected
        {
            return None;
        }
        // SAFETY: the header has this key length, and zeroes in all the fields that matter.
        let contents = unsafe { self.plain_contents(key.len()) };
        equal(contents.key, key).then_some(contents.value)
    }

    /// What `contents_by_layout` comes to for the usual entry.
    ///
    /// # Safety
    ///
    /// The entry has no optional word, no extra alignment, and a key of `key_len` bytes.
    #[inline(always)]
    unsafe fn plain_contents(self, key_len: usize) -> Contents<'a> {
        // SAFETY: these are the places and lengths that such an entry is written with.
        unsafe {
            let key = self.start.add(1);
            let value = key.add(key_len.div_ceil(WORD));
            Contents {
                key: slice::from_raw_parts(key.as_ptr().cast(), key_len),
                value: slice::from_raw_parts(
                    value.as_ptr().cast(),
                    self.header.get(Header::VALUE_LEN),
                ),
            }
        }
    }

    #[inline]
    fn contents_by_layout(self) -> Contents<'a> {
        let layout = self.layout();
        let (key, value) = layout.parts(self.start.as_ptr().cast());
        // SAFETY: these are the places and lengths that the entry was written with.
        unsafe {
            Contents {
                key: slice::from_raw_parts(key, layout.key_len),
                value: slice::from_raw_parts(value, layout.value_len),
            }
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
