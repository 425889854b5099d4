//! The layout of an entry.
//!
//! ```text
//! header | lengths? | group? | deadline? | padding | key | padding | value | padding
//! ```
//!
//! The first four are a word each. The header says which of the optional ones follow: `lengths`
//! when the header's own fields are too narrow, the others when the entry has them. Key and value
//! start at the entry's alignment, and the whole is a multiple of a word long.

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
    const ALIGN_LOG: Field = (57, 4);
    const HAS_LENGTHS: Field = (61, 1);
    const HAS_GROUP: Field = (62, 1);
    const HAS_DEADLINE: Field = (63, 1);
    const OPTIONAL_WORDS: Field = (61, 3);

    #[inline(always)]
    fn get(self, (shift, width): Field) -> usize {
        (self.0 >> shift & ((1 << width) - 1)) as usize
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
    /// Key and value are aligned to two to this power.
    pub align_log: u8,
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
        assert!(u32::from(label.align_log) <= MAX_ALIGN.ilog2());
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
        let padding = (1usize << self.label.align_log).saturating_sub(WORD);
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
        align_up(position, self.label.align_log.into())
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
        let Label { scope, group, deadline, align_log } = self.label;
        let mut header = Header(0)
            .with(Header::SCOPE, scope.0 as usize)
            .with(Header::ALIGN_LOG, align_log.into());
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

#[inline(always)]
fn align_up(position: usize, align_log: usize) -> usize {
    let mask = (1 << align_log) - 1;
    (position + mask) & !mask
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
            align_log: header.get(Header::ALIGN_LOG) as u8,
        };
        Layout { label, key_len, value_len }
    }

    #[inline(always)]
    pub fn contents(self) -> Contents<'a> {
        if self.is_plain() {
            // What `layout` and `parts` come to without optional words, at a fraction of the cost.
            let align_log = self.header.get(Header::ALIGN_LOG);
            let key_len = self.header.get(Header::KEY_LEN);
            let key =
                self.start.as_ptr().cast::<u8>().map_addr(|at| align_up(at + WORD, align_log));
            let value = key.wrapping_add(align_up(key_len, align_log));
            // SAFETY: these are the places and lengths that the entry was written with.
            unsafe {
                Contents {
                    key: slice::from_raw_parts(key, key_len),
                    value: slice::from_raw_parts(value, self.header.get(Header::VALUE_LEN)),
                }
            }
        } else {
            self.contents_after_optional_words()
        }
    }

    #[inline]
    fn contents_after_optional_words(self) -> Contents<'a> {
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
