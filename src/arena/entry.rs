//! Reading an entry in place.
//!
//! Its mark, its deadline and its link to an object change, and are accessed only as atomics.

use std::marker::PhantomData;
use std::ptr::{self, NonNull, slice_from_raw_parts_mut};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::layout::{Field, Header, WORD, round_up};
use super::object::Head;
use super::{Address, Borrowed, Expiry, GenerationId, Link, Moving, Object, Target};
use crate::sync::{self, AtomicPtr, Ordering, integer_word, pointer_word};

/// An entry that nobody frees during `'a`, or changes but for its atomic words.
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

/// What may end an entry before it is unlinked.
#[derive(Clone, Copy)]
pub enum Limit {
    Group(u64),
    Deadline(u64),
}

impl<'a> Entry<'a> {
    /// # Safety
    ///
    /// `start` is where an entry was written, that write happens before this call, and the
    /// entry's bytes stay mapped, and unchanged but for the atomic words, for as long as the result is used.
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
    pub fn generation(self) -> GenerationId {
        let high = self.header.if_wide(Header::HIGH_GENERATION) << Header::GENERATION.1;
        GenerationId((high | self.header.get(Header::GENERATION)) as u32)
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

    #[inline(always)]
    pub(super) fn header(self) -> Header {
        self.header
    }

    /// True only if the entry has neither group nor deadline.
    #[inline(always)]
    pub fn is_plain(self) -> bool {
        self.header.get(Header::HAS_GROUP) | self.header.get(Header::HAS_DEADLINE) == 0
    }

    /// The first word for `flag`, if the entry has it.
    #[inline(always)]
    fn optional(self, flag: Field) -> Option<*mut u64> {
        self.header.word_for(flag).map(|at| self.start.as_ptr().wrapping_add(at))
    }

    /// One of the words for `flag` that never change.
    #[inline(always)]
    fn constant(self, flag: Field, number: usize) -> Option<u64> {
        // SAFETY: the words whose flags are set follow the header.
        self.optional(flag).map(|first| unsafe { first.add(number).read() })
    }

    #[inline(always)]
    pub fn group(self) -> Option<u64> {
        self.constant(Header::HAS_GROUP, 0)
    }

    #[inline(always)]
    fn deadline_word(self) -> Option<&'a sync::AtomicU64> {
        // SAFETY: as in `constant`, and since it was written it is only accessed as an atomic.
        self.optional(Header::HAS_DEADLINE).map(|word| unsafe { integer_word(word) })
    }

    #[inline(always)]
    pub fn deadline(self) -> Option<u64> {
        self.deadline_word().map(|word| word.load(Relaxed))
    }

    #[inline(always)]
    pub fn expiry(self) -> Option<Expiry> {
        Some(Expiry { deadline: self.deadline()?, term: self.constant(Header::HAS_DEADLINE, 1)? })
    }

    /// Whether it has a deadline that has passed by `now`. That is final: it zeroes the deadline, so
    /// that a reader who checked earlier cannot put it off.
    #[inline]
    pub fn expire(self, now: impl FnOnce(u64) -> u64) -> bool {
        let Some(word) = self.deadline_word() else { return false };
        let mut deadline = word.load(Relaxed);
        let now = now(deadline);
        while (1..=now).contains(&deadline) {
            deadline =
                word.compare_exchange(deadline, 0, Relaxed, Relaxed).map_or_else(|it| it, |_| 0);
        }
        deadline == 0
    }

    /// Moves its deadline to `later`, unless it has none or has expired by `now`.
    pub fn put_off(self, now: u64, later: u64) {
        let Some(word) = self.deadline_word() else { return };
        let mut deadline = word.load(Relaxed);
        while now < deadline && deadline < later {
            match word.compare_exchange(deadline, later, Relaxed, Relaxed) {
                Ok(_) => return,
                Err(other) => deadline = other,
            }
        }
    }

    /// # Safety
    ///
    /// This is a pending entry's entry, and nothing else reads it meanwhile.
    #[inline]
    pub(super) unsafe fn set_expiry(self, Expiry { deadline, term }: Expiry) {
        if let Some((word, first)) = self.deadline_word().zip(self.optional(Header::HAS_DEADLINE)) {
            word.store(deadline, Relaxed);
            // SAFETY: the term follows the deadline, and the rest is passed on to the caller.
            unsafe { first.add(1).write(term) };
        }
    }

    /// Zero unless it stands for an object, whether or not it still links that.
    #[inline(always)]
    pub fn weight(self) -> usize {
        self.constant(Header::HAS_OBJECT, 1).unwrap_or(0) as usize
    }

    /// Its size and its weight.
    #[inline(always)]
    pub fn charged_size(self) -> usize {
        self.size() + self.weight()
    }

    #[inline(always)]
    fn link_word(self) -> Option<&'a AtomicPtr<Head>> {
        // SAFETY: as in `deadline_word`.
        self.optional(Header::HAS_OBJECT).map(|word| unsafe { pointer_word(word) })
    }

    /// Its object. `None` also once the entry has been unlinked or rescued.
    #[inline]
    pub fn object(self) -> Option<Borrowed> {
        let mut attempts = 0;
        loop {
            if let Ok(object) = self.try_object() {
                return object;
            }
            sync::pause(attempts);
            attempts = attempts.saturating_add(1);
        }
    }

    /// Like [`Self::object`], but it does not wait for a move.
    #[inline]
    pub fn try_object(self) -> Result<Option<Borrowed>, Moving> {
        // SAFETY: only the methods below write the word, and they keep to its rules.
        self.link_word().map_or(Ok(None), |word| unsafe { Borrowed::through(word) })
    }

    /// Whether its object has handles, if it links one.
    #[inline(always)]
    pub fn is_held(self) -> Option<bool> {
        // SAFETY: as above.
        self.link_word().and_then(|word| unsafe { Borrowed::is_held(word) })
    }

    #[inline(always)]
    pub fn prefetch_object(self) {
        self.link_word().inspect(|word| crate::os::prefetch_to_write(word.load(Relaxed)));
    }

    /// Whether it links its object, if it stands for one.
    #[inline(always)]
    pub fn has_link(self) -> Option<bool> {
        // Acquire pairs with `clear_link`.
        self.link_word().map(|word| !word.load(Ordering::Acquire).is_null())
    }

    /// What a slot that links it leads to, if it is at `address`. `None` if it has lost its object.
    ///
    /// # Safety
    ///
    /// The caller has locked its key's home.
    #[inline(always)]
    pub unsafe fn target(self, address: Address) -> Option<Target> {
        let Some(word) = self.link_word() else { return Some(Target::Entry(address)) };
        // SAFETY: a link keeps its object alive, and is taken and moved only under that lock.
        NonNull::new(word.load(Relaxed)).map(|head| Target::Object(unsafe { Head::address(head) }))
    }

    /// # Safety
    ///
    /// This is a pending entry's entry, at `address`, which has not had an object yet.
    #[inline(always)]
    pub(super) unsafe fn attach(self, address: Address, object: Object) {
        let word = self.link_word().expect("an entry for an object");
        word.store(object.into_link(self, address).as_ptr(), Relaxed);
    }

    /// Has its object lead to `next` from now on, and returns the link.
    ///
    /// # Safety
    ///
    /// As for [`Self::take_link`].
    #[inline(always)]
    unsafe fn clear_link(self, next: Option<Address>) -> Option<NonNull<Head>> {
        let word = self.link_word()?;
        let head = NonNull::new(word.load(Relaxed))?;
        // SAFETY: the link keeps the object alive.
        unsafe { head.as_ref() }.set_entry(next);
        // Release pairs with `has_link`: nothing leads to an entry that a sweep finds without a link.
        word.store(ptr::null_mut(), Ordering::Release);
        Some(head)
    }

    /// Takes the link to its object, if it has one.
    ///
    /// # Safety
    ///
    /// No slot leads to the object any more, and no other thread takes or moves its link meanwhile.
    #[inline(always)]
    pub unsafe fn take_link(self) -> Option<Link> {
        // SAFETY: passed on to the caller. The word is clear, and no other has the link.
        unsafe { self.clear_link(None).map(|head| Link::new(head, self.weight())) }
    }

    /// Moves its link to `copy`, which is at `address`. For a moment both have it, so that a reader
    /// always finds it in the entry that the object leads to.
    ///
    /// # Safety
    ///
    /// As for [`Self::attach`] on `copy`. The caller has locked their key's home.
    #[inline(always)]
    pub unsafe fn pass_link(self, copy: Entry<'_>, address: Address) {
        let (old, new) = self.link_word().zip(copy.link_word()).expect("entries for an object");
        new.store(old.load(Relaxed), Relaxed);
        // SAFETY: passed on to the caller.
        unsafe { self.clear_link(Some(address)) };
    }

    /// # Safety
    ///
    /// Its object has moved to `head`, and the caller has locked its key's home.
    pub(super) unsafe fn replace_link(self, head: NonNull<Head>) {
        // Release pairs with `Borrowed::through`.
        self.link_word().expect("an entry for an object").store(head.as_ptr(), Ordering::Release);
    }

    /// Of key and value.
    #[inline(always)]
    pub(super) fn lengths(self) -> (usize, usize) {
        match self.constant(Header::IS_WIDE, 0) {
            Some(both) => ((both >> 32) as usize, both as u32 as usize),
            None => (self.header.get(Header::KEY_LEN), self.header.get(Header::VALUE_LEN)),
        }
    }

    /// The bytes that it takes in its block.
    #[inline(always)]
    pub fn size(self) -> usize {
        let header = self.header;
        if header.is_narrow() {
            return header.entry_size(header.get(Header::KEY_LEN), header.get(Header::VALUE_LEN));
        }
        let (key_len, value_len) = self.lengths();
        self.header.entry_size(key_len, value_len)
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

    /// What loads, listeners and the disk know its key by. An object's key starts with its own hash, and what
    /// may follow only tells it from others with that hash.
    #[inline]
    pub fn load_key(self) -> &'a [u8] {
        let key = self.contents().key;
        if self.weight() > 0 { &key[..8] } else { key }
    }

    /// The value, if this is the entry of `key` in `generation`.
    #[inline(always)]
    pub fn value_of(self, generation: GenerationId, key: &[u8]) -> Option<&'a [u8]> {
        let contents = Some(self).filter(|entry| entry.generation() == generation)?.contents();
        equal(contents.key, key).then_some(contents.value)
    }

    /// Like [`Self::value_of`], but also `None` for an entry that is wide, stands for an object, or has any
    /// limit but one that is `allowed`.
    ///
    /// One comparison checks the whole header, and no address depends on it but through a branch.
    /// The processor can then load key and value while it still waits for the header.
    #[inline(always)]
    pub fn usual_value_of(
        self,
        generation: GenerationId,
        key: &[u8],
        allowed: impl Fn(Limit) -> bool,
    ) -> Option<&'a [u8]> {
        if key.len() >> Header::KEY_LEN.1 != 0 {
            return None;
        }
        // A generation that is too large for its field matches nothing.
        let expected = u64::from(generation.0) << Header::GENERATION.0
            | (key.len() as u64) << Header::KEY_LEN.0;

        let flags = self.header.get(Header::IDENTITY) as u64 ^ expected;
        // SAFETY: each arm has found the header to be that of a narrow entry with this key length,
        // and with so many optional words.
        unsafe {
            let value = if flags == 0 {
                let (stored, value) = self.narrow_parts(0, key.len());
                equal(&*stored, key).then_some(value)?
            } else if flags == 1 << Header::HAS_GROUP.0
                && allowed(Limit::Group(self.start.add(1).read()))
            {
                let (stored, value) = self.narrow_parts(1, key.len());
                equal(key, &*stored).then_some(value)?
            } else if flags == 1 << Header::HAS_DEADLINE.0 {
                // These two words push the usual small entry into a third line.
                crate::os::prefetch(self.start.as_ptr().wrapping_add(16));
                let deadline = integer_word(self.start.add(1).as_ptr()).load(Relaxed);
                let (stored, value) = self.narrow_parts(2, key.len());
                (allowed(Limit::Deadline(deadline)) && equal(&*stored, key)).then_some(value)?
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
