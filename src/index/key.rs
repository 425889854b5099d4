//! A hashed key, and what readers and writers do with one.

use std::hash::{BuildHasher, Hasher};

use super::Index;
use super::bucket::{Fingerprint, Slot};
use super::home::{Home, Link};
use super::table::Sighting;
use crate::arena::{Address, Block, Draft, Entry, Notes, Pinned, ScopeId, Visit};

/// Bound to its index, so that an entry is always linked where a sweep will look for it.
pub struct Key<'a, 'k, N> {
    pub(super) index: &'a Index<N>,
    scope: ScopeId,
    bytes: &'k [u8],
    hash: u64,
}

impl<N> Clone for Key<'_, '_, N> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<N> Copy for Key<'_, '_, N> {}

impl<N> Index<N> {
    #[inline(always)]
    pub fn key<'k>(&self, scope: ScopeId, bytes: &'k [u8]) -> Key<'_, 'k, N> {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(bytes);
        hasher.write_u32(scope.to_bits());
        Key { index: self, scope, bytes, hash: hasher.finish() }
    }
}

impl<'a, 'k, N: Notes> Key<'a, 'k, N> {
    #[inline(always)]
    pub fn hash(&self) -> u64 {
        self.hash
    }

    #[inline(always)]
    pub fn scope(&self) -> ScopeId {
        self.scope
    }

    #[inline(always)]
    pub fn bytes(&self) -> &'k [u8] {
        self.bytes
    }

    #[inline(always)]
    pub(super) fn fingerprint(&self) -> Fingerprint {
        Fingerprint::of(self.hash)
    }

    /// Starts loading the key's bucket.
    #[inline(always)]
    pub fn prefetch_bucket(&self) {
        let rank = self.fingerprint().rank();
        self.index.visit(|_, table| {
            let table = table.owner_of(rank);
            crate::os::prefetch(&table.buckets()[table.home(rank)]);
        });
    }

    /// Starts loading what is probably the key's entry. Best once its bucket has arrived.
    #[inline(always)]
    pub fn prefetch_entry(&self) {
        let fingerprint = self.fingerprint();
        self.index.visit(|_, table| {
            let table = table.owner_of(fingerprint.rank());
            if let Some(slot) = table.search(fingerprint, |seen| Some(seen.slot)) {
                self.index.arena.prefetch(slot.address());
            }
        });
    }

    /// Finds and pins the key's entry, without a lock. `touch` gets to raise its heat.
    #[inline(always)]
    pub fn get(&self, touch: impl Fn(Touch<'_, N>)) -> Option<Pinned<'a, N>> {
        let fingerprint = self.fingerprint();
        let rank = fingerprint.rank();
        self.index.visit(
            #[inline(always)]
            |visit, mut table| loop {
                table = table.owner_of(rank);
                let outcome = table.search(
                    fingerprint,
                    #[inline(always)]
                    |seen| {
                        let Sighting { bucket, position, slot } = seen;
                        // The mark moves by whole stems, so this holds for whichever key it is.
                        let linked =
                            || bucket.slot(position).is_same_link(slot) && rank >= table.moved();
                        // SAFETY: `linked` reads the slot again with acquire ordering, and checks
                        // that this table still speaks for it.
                        let Some(pinned) =
                            (unsafe { self.index.arena.pin(visit, slot.address(), linked) })
                        else {
                            return Some(Err(Changed));
                        };
                        if !self.is_key_of(pinned.entry()) {
                            return None;
                        }
                        touch(Touch { seen, pinned: &pinned });
                        Some(Ok(pinned))
                    },
                );
                match outcome {
                    Some(Ok(pinned)) => return Some(pinned),
                    None if rank >= table.moved() => return None,
                    // A writer has finished something, so trying again is lock-free.
                    Some(Err(Changed)) | None => {}
                }
            },
        )
    }

    /// Runs `change` with the key's home bucket locked. It has to be brief.
    #[inline(always)]
    pub fn write<T>(&self, change: impl FnOnce(Writer<'_, 'a, 'k, N>) -> T) -> T {
        self.index.visit(|visit, table| {
            let home = Home::lock(table, self.fingerprint().rank());
            let link = home.find(self.fingerprint(), |slot| {
                // SAFETY: the link cannot change while its home is locked.
                self.is_key_of(unsafe { self.index.arena.linked_entry(slot.address()) })
            });
            change(Writer { key: self, visit, home, link })
        })
    }

    /// The slot that links the entry at `address`, which has this key.
    #[inline]
    pub(super) fn slot_of(&self, address: Address) -> Option<Slot> {
        let fingerprint = self.fingerprint();
        self.index.visit(|_, mut table| {
            loop {
                table = table.owner_of(fingerprint.rank());
                let accept =
                    |seen: Sighting| Some(seen.slot).filter(|slot| slot.address() == address);
                let found = table.search(fingerprint, accept);
                if fingerprint.rank() >= table.moved() {
                    return found;
                }
            }
        })
    }

    #[inline(always)]
    fn is_key_of(&self, entry: Entry<'_>) -> bool {
        entry.scope() == self.scope && equal(entry.contents().key, self.bytes)
    }

    /// The slot that would link `draft`, which has to be an entry of this key.
    #[inline(always)]
    pub(super) fn slot_for(&self, draft: &Draft<'_, N>, heat: u8) -> Slot {
        assert!(std::ptr::eq(draft.arena(), &self.index.arena));
        assert!(
            draft.layout().label().scope == self.scope && equal(draft.contents().key, self.bytes)
        );
        Slot::new(self.fingerprint(), draft.address(), heat)
    }
}

/// The slot changed between two looks at it.
struct Changed;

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

/// A reader's chance to raise the heat of the entry that it found.
pub struct Touch<'a, N: Notes> {
    seen: Sighting<'a>,
    pinned: &'a Pinned<'a, N>,
}

impl<N: Notes> Touch<'_, N> {
    #[inline(always)]
    pub fn heat(&self) -> u8 {
        self.seen.slot.heat()
    }

    /// False if another thread changed the slot first.
    #[inline(always)]
    pub fn set_heat(&self, heat: u8) -> bool {
        self.seen.bucket.reheat(self.seen.position, self.seen.slot, heat)
    }

    #[inline(always)]
    pub fn block(&self) -> &Block<N> {
        self.pinned.block()
    }

    #[inline(always)]
    pub fn entry(&self) -> Entry<'_> {
        self.pinned.entry()
    }
}

/// Exclusive access to one key's link.
pub struct Writer<'w, 'a, 'k, N> {
    key: &'w Key<'a, 'k, N>,
    visit: &'w Visit,
    home: Home<'w>,
    link: Option<Link>,
}

/// There is no free slot between the key's home and the end of the table.
#[derive(Debug)]
pub struct TableFull;

impl<'a, N: Notes> Writer<'_, 'a, '_, N> {
    /// The key's entry, pinned so that it can be read after it is unlinked, and its heat.
    #[inline]
    pub fn current(&self) -> Option<(Pinned<'a, N>, u8)> {
        let slot = self.link?.slot;
        // SAFETY: the link was found under the lock that we still hold.
        let pinned = unsafe { self.key.index.arena.pin(self.visit, slot.address(), || true) }?;
        Some((pinned, slot.heat()))
    }

    /// Makes `draft` the key's entry, and unlocks.
    #[inline]
    pub fn link(self, draft: Draft<'a, N>, heat: u8) -> Result<(), TableFull> {
        self.publish(&draft, heat)
    }

    /// Like [`Self::link`], and keeps the entry readable whatever happens to the link.
    pub fn link_and_pin(
        self,
        draft: Draft<'a, N>,
        heat: u8,
    ) -> (Result<(), TableFull>, Pinned<'a, N>) {
        (self.publish(&draft, heat), draft.into_pinned())
    }

    /// The caller gives up `draft`, and with it the right to write to the entry.
    #[inline(always)]
    fn publish(mut self, draft: &Draft<'a, N>, heat: u8) -> Result<(), TableFull> {
        let slot = self.key.slot_for(draft, heat);
        match self.link {
            Some(link) => self.home.replace(link, slot),
            None if self.home.add(self.key.fingerprint(), slot) => {}
            None => return Err(TableFull),
        }
        Ok(())
    }

    /// Leaves the key without an entry, and unlocks.
    #[inline]
    pub fn unlink(mut self) {
        if let Some(link) = self.link {
            self.home.erase(link);
        }
    }
}
