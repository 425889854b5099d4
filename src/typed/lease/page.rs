//! A run of neighbouring records, as one entry of the pool.
//!
//! A page is its keys and values, alternating, and then the offset of each of them and of their
//! end, as 32-bit integers. That last offset is also where the offsets begin.

use std::fmt;
use std::sync::Arc;

use crate::Ref;

/// Large enough that the list of pages is small, and small enough to wash a table in parts.
const PAGE_BYTES: usize = 8 << 10;
const OFFSET_BYTES: usize = size_of::<u32>();

#[derive(Default)]
pub struct PageWriter {
    fields: Vec<u8>,
    offsets: Vec<u8>,
}

impl PageWriter {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        for field in [key, value] {
            self.mark();
            self.fields.extend_from_slice(field);
        }
    }

    pub fn is_full(&self) -> bool {
        self.fields.len() + self.offsets.len() >= PAGE_BYTES
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.mark();
        self.fields.extend(self.offsets);
        self.fields
    }

    fn mark(&mut self) {
        // A page too long for this is far beyond what the pool accepts, and so is never read.
        self.offsets.extend((self.fields.len() as u32).to_ne_bytes());
    }
}

#[derive(Clone, Copy)]
pub struct Page<'p> {
    fields: &'p [u8],
    offsets: &'p [[u8; OFFSET_BYTES]],
}

impl<'p> Page<'p> {
    pub fn new(bytes: &'p [u8]) -> Self {
        let end = bytes.last_chunk().expect("a page ends with an offset");
        let (fields, offsets) = bytes.split_at(u32::from_ne_bytes(*end) as usize);
        Self { fields, offsets: offsets.as_chunks().0 }
    }

    pub fn len(self) -> usize {
        self.offsets.len() / 2
    }

    /// As [`slice::binary_search`] over the keys.
    pub fn search(self, key: &[u8]) -> Result<usize, usize> {
        let (records, _end) = self.offsets.as_chunks::<2>();
        records.binary_search_by(|&[start, end]| self.between(start, end).cmp(key))
    }

    /// How many records come before `key`.
    pub fn rank(self, key: &[u8]) -> usize {
        self.search(key).unwrap_or_else(|rank| rank)
    }

    fn field(self, index: usize) -> &'p [u8] {
        self.between(self.offsets[index], self.offsets[index + 1])
    }

    fn between(self, start: [u8; OFFSET_BYTES], end: [u8; OFFSET_BYTES]) -> &'p [u8] {
        &self.fields[u32::from_ne_bytes(start) as usize..u32::from_ne_bytes(end) as usize]
    }
}

/// One key of a table with its value, read in place. Like a [`Ref`], it stays valid whatever
/// happens to the table, and pins one block until it is dropped.
///
/// ```
/// # use blockwash::lease::{InProcessStore, LeasedTable};
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let rates = LeasedTable::new(&tenant, "rates", InProcessStore::new(), blockwash::ManualClock::new())?;
/// # let storage = std::collections::BTreeMap::from([(b"EUR".to_vec(), "1.08")]);
/// # rates.maintain(|_, from| Ok::<_, std::io::Error>(storage.range(from..).collect()))?;
/// # let timestamp = std::time::Duration::ZERO;
/// let euro = rates.get(b"EUR", timestamp)?.unwrap();
/// assert_eq!((euro.key(), euro.value()), (&b"EUR"[..], &b"1.08"[..]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Record<'a> {
    page: Hold<'a>,
    index: usize,
}

enum Hold<'a> {
    /// A point read allocates nothing.
    Alone(Ref<'a>),
    /// A scan looks each page up once.
    Shared(Arc<Ref<'a>>),
}

impl<'a> Record<'a> {
    pub(super) fn alone(page: Ref<'a>, index: usize) -> Self {
        Self { page: Hold::Alone(page), index }
    }

    pub(super) fn shared(page: &Arc<Ref<'a>>, index: usize) -> Self {
        Self { page: Hold::Shared(Arc::clone(page)), index }
    }

    /// The key.
    pub fn key(&self) -> &[u8] {
        self.page().field(2 * self.index)
    }

    /// The value.
    pub fn value(&self) -> &[u8] {
        self.page().field(2 * self.index + 1)
    }

    fn page(&self) -> Page<'_> {
        match &self.page {
            Hold::Alone(page) => Page::new(page),
            Hold::Shared(page) => Page::new(page),
        }
    }
}

impl fmt::Debug for Record<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        (formatter.debug_struct("Record"))
            .field("key", &self.key())
            .field("value", &self.value())
            .finish()
    }
}
