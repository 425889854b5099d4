//! A hashed key, and what readers and writers do with one.

use super::Index;
use super::bucket::{Fingerprint, Slot};
use super::home::{Home, Link};
use super::table::{Match, Table};
use crate::arena::{
    self, Address, Allocator, Entry, GenerationId, Limit, Object, Part, PendingEntry, PinHooks,
    Pinned, TableGuard, Target,
};
use crate::os;

/// Bound to its index, so that an entry is always linked where a sweep will look for it.
pub struct Key<'a, 'k, N> {
    pub(super) index: &'a Index<N>,
    generation: GenerationId,
    bytes: &'k [u8],
    hash: u64,
}

impl<N> Clone for Key<'_, '_, N> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<N> Copy for Key<'_, '_, N> {}

/// A key's hash without its bytes, which can be kept beside a key that is owned. It cannot write, so
/// other bytes than those that were hashed cause a miss at worst.
pub struct Hashed<'a, N> {
    index: &'a Index<N>,
    generation: GenerationId,
    hash: u64,
}

impl<N> Clone for Hashed<'_, N> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<N> Copy for Hashed<'_, N> {}

impl<'a, N: PinHooks> Hashed<'a, N> {
    /// [`Key::fast_lookup`] for an entry of bytes.
    #[inline(always)]
    pub fn look_up(self, bytes: &[u8], allowed: impl Fn(Limit) -> bool) -> FastLookup<'a, N> {
        let Self { index, generation, hash } = self;
        Key { index, generation, bytes, hash }.fast_lookup(allowed)
    }
}

/// See [`Index::prefetch_to_read`].
#[inline(always)]
pub(super) fn prefetch_to_read<'k, N: PinHooks + 'k>(
    index: &Index<N>,
    keys: impl Iterator<Item = Hashed<'k, N>> + Clone,
) {
    index.with_table(|_, table| {
        let owner = |key: Hashed<'_, N>| {
            let fingerprint = Fingerprint::of(key.hash);
            (table.owner_of(fingerprint.rank()), fingerprint)
        };
        for (table, fingerprint) in keys.clone().map(owner) {
            table.prefetch(fingerprint.rank(), 2, os::prefetch);
        }
        for (table, fingerprint) in keys.map(owner) {
            if let Some(slot) = table.search(fingerprint, |seen| Some(seen.slot)) {
                index.arena.prefetch(slot.address());
            }
        }
    });
}

impl<'a, 'k, N> Key<'a, 'k, N> {
    #[inline(always)]
    pub(super) fn new(index: &'a Index<N>, generation: GenerationId, bytes: &'k [u8]) -> Self {
        Self { index, generation, bytes, hash: index.hasher.hash(generation, bytes) }
    }
}

impl<'a, 'k, N: PinHooks> Key<'a, 'k, N> {
    #[inline(always)]
    pub fn hash(&self) -> u64 {
        self.hash
    }

    #[inline(always)]
    pub fn generation(&self) -> GenerationId {
        self.generation
    }

    #[inline(always)]
    pub fn bytes(&self) -> &'k [u8] {
        self.bytes
    }

    #[inline(always)]
    pub fn hashed(&self) -> Hashed<'a, N> {
        Hashed { index: self.index, generation: self.generation, hash: self.hash }
    }

    #[inline(always)]
    pub(super) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(self.hash)
    }

    /// Starts loading the buckets that a write of the key is likely to change.
    #[inline(always)]
    pub fn prefetch_to_write(&self) {
        let rank = self.fingerprint().rank();
        self.index
            .with_table(|_, table| table.owner_of(rank).prefetch(rank, 3, os::prefetch_to_write));
    }

    /// Starts loading the entry of bytes that the key seems to have, as soon as its bucket has arrived.
    #[inline(always)]
    pub fn prefetch_entry(&self) {
        let fingerprint = self.fingerprint();
        self.index.with_table(|_, table| {
            if let Some(seen) = table.owner_of(fingerprint.rank()).first_match::<false>(fingerprint)
            {
                self.index.arena.prefetch(seen.slot.address());
            }
        });
    }

    /// Settles the two commonest lookups while no resize is under way: that of a usual entry behind the
    /// first slot with the key's fingerprint, and that of a key which has no such slot. Otherwise
    /// [`Self::get`] has the answer.
    ///
    /// A lookup spends its time waiting for memory. The processor starts on the next one meanwhile
    /// only if that is within about a hundred instructions, so every one of them counts here.
    #[inline(always)]
    pub fn fast_lookup(&self, allowed: impl Fn(Limit) -> bool) -> FastLookup<'a, N> {
        let pin = |guard: &TableGuard, table: &Table, seen: Match<'_>| {
            // SAFETY: `is_unchanged` reads the slot again with acquire ordering, and then the mark.
            unsafe {
                self.index
                    .arena
                    .pin_quickly(guard, seen.slot.address(), || is_unchanged(table, seen))
            }
        };
        match self.first_match::<false, _>(pin) {
            Ok((mut entry, thread)) => {
                match entry.recognise(self.generation, self.bytes, allowed) {
                    Some(mark) => FastLookup::Found(entry, mark, thread),
                    None => FastLookup::Likely(entry),
                }
            }
            Err(Unfound::Absent) => FastLookup::Absent,
            Err(Unfound::Unsure) => FastLookup::Unsure,
        }
    }

    /// The same for an object, as far as [`Allocator::borrow`] goes. It may be another key's.
    #[inline(always)]
    pub fn fast_object_lookup<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        &self,
        allocator: &Allocator<K, V>,
        stamp: u32,
        allowed: impl FnOnce(Limit) -> bool,
    ) -> Result<(Part<(K, V)>, usize), Unfound> {
        assert!(allocator.is_of(self.index.arena.heap()));
        self.first_match::<true, _>(
            #[inline(always)]
            |guard, table, seen| {
                let (target, linked) = ((guard, seen.slot.address()), || is_unchanged(table, seen));
                // SAFETY: as in `fast_lookup`, and the allocator is this index's.
                unsafe { allocator.borrow(target, linked, (self.generation, stamp), allowed) }
            },
        )
    }

    /// What `pin` makes of the first slot of this kind and fingerprint, and the thread's number.
    #[inline(always)]
    fn first_match<const OBJECT: bool, T>(
        &self,
        pin: impl FnOnce(&TableGuard, &Table, Match<'_>) -> Option<T>,
    ) -> Result<(T, usize), Unfound> {
        let (guard, table) = TableGuard::try_begin(&self.index.current).ok_or(Unfound::Unsure)?;
        // SAFETY: the table guard keeps the table, and ends after our last use of it.
        let table = unsafe { &*table };
        let Some(seen) = table.first_match::<OBJECT>(self.fingerprint()) else {
            return Err(if table.is_whole() { Unfound::Absent } else { Unfound::Unsure });
        };
        Ok((pin(&guard, table, seen).ok_or(Unfound::Unsure)?, guard.thread()))
    }

    /// Whether a slot with this key's prefix is unchanged, and `table` still speaks for it. The mark
    /// moves by whole prefixes, so that holds for whichever key it is.
    #[inline(always)]
    fn still_links(&self, table: &Table, seen: Match<'_>) -> bool {
        seen.is_unchanged() && self.fingerprint().rank() >= table.moved()
    }

    /// Finds and pins the key's entry, without a lock.
    #[inline(always)]
    pub fn get(&self) -> Option<Pinned<'a, N>> {
        self.index.with_table(|guard, table| self.search(guard, table))
    }

    #[inline(always)]
    fn search(&self, guard: &TableGuard, mut table: &Table) -> Option<Pinned<'a, N>> {
        let (fingerprint, rank) = (self.fingerprint(), self.fingerprint().rank());
        loop {
            table = table.owner_of(rank);
            match table.search(fingerprint, |seen| self.examine(guard, table, seen).transpose()) {
                Some(Ok(found)) => return Some(found),
                None if rank >= table.moved() => return None,
                // A writer has finished something, so trying again is lock-free.
                Some(Err(Changed)) | None => {}
            }
        }
    }

    /// Pins the entry behind a slot with this key's prefix, and keeps it if it is this key's.
    #[inline(always)]
    fn examine(
        &self,
        guard: &TableGuard,
        table: &Table,
        seen: Match<'_>,
    ) -> Result<Option<Pinned<'a, N>>, Changed> {
        let (arena, linked) = (&self.index.arena, || self.still_links(table, seen));
        // SAFETY: `still_links` reads the slot again with acquire ordering, and then the mark.
        let pinned = unsafe {
            match seen.slot.target() {
                Target::Entry(address) => arena.pin(guard, address, linked),
                Target::Object(address) => arena.pin_entry_of(guard, address, linked),
            }
        };
        let pinned = pinned.ok_or(Changed)?;
        Ok(pinned.if_key_is(self.generation, self.bytes))
    }

    /// Runs `change` with the key's home bucket locked. It has to be brief.
    #[inline(always)]
    pub fn write<T>(&self, change: impl FnOnce(Writer<'_, 'a, 'k, N>) -> T) -> T {
        self.index.with_table(
            #[inline(always)]
            |guard, table| {
                let (home, arena) =
                    (Home::lock(table, self.fingerprint().rank()), &self.index.arena);
                let link = home.find(self.fingerprint(), |slot| {
                    // SAFETY: the slot has our fingerprint, and so our home. The link cannot
                    // change or be handed over while that is locked.
                    self.is_key_of(unsafe {
                        let address = arena.entry_of(slot.target());
                        arena.block(address).meta().prefetch_to_unlink();
                        arena.linked_entry(address)
                    })
                });
                change(Writer { key: self, guard, home, link })
            },
        )
    }

    /// Whether a slot leads straight to the entry at `address`, which has this key.
    #[inline(always)]
    pub(super) fn is_linked_at(&self, mut table: &Table, address: Address) -> bool {
        let fingerprint = self.fingerprint();
        let accept =
            |seen: Match| Some(seen.slot).filter(|slot| slot.target() == Target::Entry(address));
        loop {
            table = table.owner_of(fingerprint.rank());
            let found = table.search(fingerprint, accept);
            if fingerprint.rank() >= table.moved() {
                return found.is_some();
            }
        }
    }

    #[inline(always)]
    fn is_key_of(&self, entry: Entry<'_>) -> bool {
        entry.value_of(self.generation, self.bytes).is_some()
    }

    #[inline(always)]
    pub(super) fn assert_owns(&self, pending: &PendingEntry<'_, N>) {
        assert!(std::ptr::eq(pending.arena(), &self.index.arena));
        assert!(self.is_key_of(pending.entry()));
    }
}

#[inline(always)]
fn is_unchanged(table: &Table, seen: Match<'_>) -> bool {
    seen.is_unchanged() && table.is_whole()
}

/// Why a fast lookup has found nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unfound {
    Absent,
    Unsure,
}

/// The outcome of [`Key::fast_lookup`].
pub enum FastLookup<'a, N: PinHooks> {
    /// With the entry's mark, and [the thread's number](TableGuard::thread).
    Found(Pinned<'a, N>, u32, usize),
    /// An entry with the key's fingerprint, which may be another key's.
    Likely(Pinned<'a, N>),
    Absent,
    Unsure,
}

/// The slot changed between two looks at it.
struct Changed;

/// Exclusive access to one key's link.
pub struct Writer<'w, 'a, 'k, N> {
    key: &'w Key<'a, 'k, N>,
    guard: &'w TableGuard,
    home: Home<'w>,
    link: Option<Link>,
}

/// There is no free slot within reach of the key's home.
#[derive(Debug)]
pub struct TableFull;

impl<'a, N: PinHooks> Writer<'_, 'a, '_, N> {
    /// The key's entry, pinned so that it can be read after it is unlinked.
    #[inline(always)]
    pub fn current(&self) -> Option<Pinned<'a, N>> {
        let (slot, arena) = (self.link?.slot, &self.key.index.arena);
        // SAFETY: the link was found under the lock that we still hold.
        unsafe { arena.pin(self.guard, arena.entry_of(slot.target()), || true) }
    }

    /// Makes `pending` the key's entry, and unlocks.
    #[inline(always)]
    pub fn link(self, pending: PendingEntry<'a, N>) -> Result<(), TableFull> {
        self.publish(&pending, |_| ()).0
    }

    /// Like [`Self::link`], and keeps the entry readable whatever happens to the link.
    pub fn link_and_pin(
        self,
        pending: PendingEntry<'a, N>,
    ) -> (Result<(), TableFull>, Pinned<'a, N>) {
        (self.publish(&pending, |_| ()).0, pending.into_pinned())
    }

    /// Like [`Self::link`], for an entry that stands for `object`. Also returns the link that no
    /// entry has any more: the old object's, or that of `object` if the table is full.
    #[inline(always)]
    pub fn link_object(
        self,
        pending: PendingEntry<'a, N>,
        object: Object,
    ) -> (Result<(), TableFull>, Option<arena::Link>) {
        let old = self.current();
        self.key.assert_owns(&pending);
        // SAFETY: only this and a rescue give a pending entry an object, and both consume it. Links are taken
        // and moved under the lock of their key's home, which we hold.
        unsafe {
            pending.attach(object);
            self.publish(&pending, |is_linked| {
                let loser =
                    if is_linked { old.as_ref().map(Pinned::entry) } else { Some(pending.entry()) };
                loser?.take_link()
            })
        }
    }

    /// Links `pending`, tells `finish` whether it could, and unlocks. The caller gives up the pending entry, and
    /// with it the right to write to the entry.
    ///
    /// A new slot shows only with the unlock. So this takes `self` and borrows the pending entry, which cannot
    /// end, and let its block be swept, before that.
    #[inline(always)]
    fn publish<T>(
        mut self,
        pending: &PendingEntry<'a, N>,
        finish: impl FnOnce(bool) -> T,
    ) -> (Result<(), TableFull>, T) {
        self.key.assert_owns(pending);
        // SAFETY: we hold the lock.
        let target = unsafe { pending.entry().target(pending.address()) };
        let slot = Slot::new(self.key.fingerprint(), target.expect("it has its object"));
        let is_linked = match self.link {
            Some(link) => {
                self.home.replace(link, slot);
                true
            }
            None => self.home.add(self.key.fingerprint(), slot),
        };
        (is_linked.then_some(()).ok_or(TableFull), finish(is_linked))
    }

    /// Leaves the key without an entry, and unlocks. Returns the link to its object, if it had one.
    #[inline]
    pub fn unlink(mut self) -> Option<arena::Link> {
        let (link, old) = self.link.zip(self.current())?;
        self.home.erase(link);
        // SAFETY: as in `link_object`.
        unsafe { old.entry().take_link() }
    }
}
