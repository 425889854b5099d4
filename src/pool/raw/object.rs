//! Lookups and writes of entries that stand for objects.

use std::ops::Deref;
use std::sync::Arc;

use ahash::RandomState;

use super::collision::{ChainState, CollisionChains, Slot};
use super::write::Change;
use super::{Condition, Found, HITS, MISSES, Options, RawCache, Target, Task, is_pending};
use crate::Error;
use crate::arena::{Allocator, Borrowed, Entry, Link, MAX_ENTRY_SIZE, Object, Part, PendingEntry};
use crate::index::Unfound;
use crate::policy::{Hint, Mark};
use crate::store::{BlockMeta, Generation, Hold};
use crate::sync::pause;

/// Where a key is, or would go.
struct Place<'a> {
    slot: Slot,
    chain: ChainState,
    /// Whether or not it may still be served.
    resident: Option<(Found<'a>, Borrowed)>,
}

/// Retires the object that a write has unlinked, however that write ends.
struct Guard<'a>(&'a RawCache, Option<Link>, Options);

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(link) = self.1.take() {
            self.0.washer.retire(&self.0.owner, link, self.2.is_task);
        }
    }
}

/// An entry and the weight that was paid for with it, both given back unless they are used.
struct Room<'a> {
    cache: &'a RawCache,
    pending: Option<PendingEntry<'a, BlockMeta>>,
    weight: usize,
}

impl Drop for Room<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(pending) = self.pending.take() {
            self.cache.owner.mark_dead(pending.block(), pending.entry());
        }
        if self.weight > 0 {
            self.cache.owner.refund_weight(self.weight);
        }
    }
}

/// A new object, until it is linked.
pub struct NewObject {
    pub object: Option<Object>,
    pub hash: u64,
    pub weight: usize,
}

impl NewObject {
    /// For one that its caller keeps, whether or not it was linked.
    pub fn count_if_uncached(self, cache: &RawCache) {
        if let Some(object) = self.object {
            object.abandon(cache.count_outside(self.weight.min(MAX_ENTRY_SIZE)));
        }
    }
}

/// The calls on a cache of objects.
#[derive(Clone, Copy)]
pub struct Objects<'a>(pub(super) &'a RawCache);

impl<'a> Deref for Objects<'a> {
    type Target = &'a RawCache;

    #[inline(always)]
    fn deref(&self) -> &&'a RawCache {
        &self.0
    }
}

impl<'a> Objects<'a> {
    #[inline(always)]
    fn chains(self) -> &'a CollisionChains {
        self.chains.as_deref().expect("a cache of objects")
    }

    pub fn object_hasher(self) -> RandomState {
        self.chains().hasher.clone()
    }

    /// A lookup that counts as a hit or a miss. An object's stamp is the last tick in which its entry is known
    /// to have been marked, so a further hit in that tick needs only the object.
    #[inline(always)]
    pub fn get_object<K: Send + Sync + 'static, V: Send + Sync + 'static>(
        self,
        allocator: &Allocator<K, V>,
        (hash, hint): (u64, Hint),
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Part<V>> {
        let key = hash.to_le_bytes();
        let (hashed, now) = (self.reads().hash_key(&key), self.owner.partition.clock.now());
        match hashed.key.fast_object_lookup(
            allocator,
            now.to_bits(),
            #[inline(always)]
            |limit| self.reads().is_plainly_within(limit),
        ) {
            Ok((pair, thread)) => {
                if self.uid() == hashed.uid
                    && is_key(&pair.0)
                    && self.counts.try_increment(thread, HITS, Mark::SAMPLED_HITS)
                {
                    return Some(pair.into_value());
                }
            }
            Err(Unfound::Absent) if self.chains().read(hash).last_slot() == 0 => {
                self.counts.add(MISSES, 1);
                return None;
            }
            Err(_) => std::hint::cold_path(),
        }
        self.search_object(hash, hint, is_key)
    }

    /// It waits for nothing, so an object that is being moved is a miss.
    #[inline(never)]
    fn search_object<K: 'static, V: 'static>(
        self,
        hash: u64,
        hint: Hint,
        is_key: impl Fn(&K) -> bool,
    ) -> Option<Part<V>> {
        self.reads().prepare_thread();
        let look = |number| {
            let find = || self.reads().find(Slot::new(hash, number).key());
            let (found, object) = with(find, |entry| entry.try_object().transpose())?;
            Some((found, object.ok()?.into_value(&is_key)?))
        };
        let hit: Option<(Found<'a>, Part<V>)> =
            (0..self.chains().read(hash).last_slot() + 1).find_map(look);
        let (found, value) = hit.unzip();
        self.reads().count_lookup(found.as_ref(), hint);
        let (mark, value) = (Mark::from_bits(found?.entry().mark()), value?);
        if mark.is_current(mark.tick()) {
            value.owner().set_stamp(mark.tick().to_bits());
        }
        Some(value)
    }

    /// A lookup that leaves no trace.
    pub fn find_object<T>(
        self,
        hash: u64,
        accept: impl Fn(Borrowed) -> Option<T>,
    ) -> Option<(Found<'a>, T)> {
        for number in 0..self.chains().read(hash).last_slot() + 1 {
            if let Some((found, object)) =
                with_object(|| self.reads().find(Slot::new(hash, number).key()))
                && let Some(value) = accept(object)
            {
                return Some((found, value));
            }
        }
        None
    }

    /// Like `find_object`, but ordered with every write to the key.
    pub fn find_object_in_order<T>(
        self,
        (generation, hash): (&Generation, u64),
        accept: impl Fn(Borrowed) -> Option<T>,
    ) -> Option<T> {
        let look = |number| {
            accept(
                with_object(|| {
                    self.writes().find_in_order(generation, Slot::new(hash, number).key())
                })?
                .1,
            )
        };
        look(0).or_else(|| (1..=self.chains().read(hash).last_slot()).find_map(look))
    }

    /// The object of an entry that [`Self::entries`] gave, or else of its successor.
    pub fn object_of(self, entry: &Found<'_>) -> Option<Borrowed> {
        let again = || Some(with_object(|| self.reads().find(entry.entry().contents().key))?.1);
        entry.entry().object().or_else(again)
    }

    #[inline(always)]
    fn locate(
        self,
        generation: &Generation,
        hash: u64,
        is_key: impl Fn(&Borrowed) -> bool,
    ) -> Place<'a> {
        let (slot, chain) = (Slot::new(hash, 0), self.chains().read(hash));
        if chain.last_slot() == 0 {
            let resident = with_object(|| self.writes().key(generation, slot.key()).get());
            if resident.as_ref().is_none_or(|(_, object)| is_key(object)) {
                return Place { slot, chain, resident };
            }
        }
        self.locate_in_chain(generation, hash, &is_key)
    }

    #[cold]
    fn locate_in_chain(
        self,
        generation: &Generation,
        hash: u64,
        is_key: &dyn Fn(&Borrowed) -> bool,
    ) -> Place<'a> {
        loop {
            let (chain, mut vacant) = (self.chains().read(hash), None);
            for slot in (0..=chain.last_slot()).map(|number| Slot::new(hash, number)) {
                match with_object(|| {
                    self.writes().key(generation, slot.key()).write(|writer| writer.current())
                }) {
                    Some(it) if is_key(&it.1) => return Place { slot, chain, resident: Some(it) },
                    Some(_) => {}
                    None => vacant = vacant.or(Some(slot)),
                }
            }
            match vacant {
                Some(slot) => return Place { slot, chain, resident: None },
                None => self.chains().widen(hash, chain),
            }
        }
    }

    /// Under the slot's lock. `None` if the writer has to search again, and otherwise whether its
    /// condition holds.
    #[inline(always)]
    fn judge(
        self,
        (place, hash): (&Place<'_>, u64),
        (condition, now): (Condition<'_>, u64),
        old: Option<&Found<'_>>,
    ) -> Option<bool> {
        let position = |found: &Found<'_>| found.entry().position();
        let is_unchanged = old.map(position) == place.resident.as_ref().map(|it| position(&it.0));
        (is_unchanged && self.chains().take_turn(hash, place.chain))
            .then(|| self.writes().allows((condition, &hash.to_le_bytes()), old, now))
    }

    /// Starts loading what an insert of such a key will touch.
    #[inline(always)]
    pub fn prepare_object(self, hash: u64) {
        self.writes().prepare(self.reads().hash_key(&hash.to_le_bytes()).key);
    }

    /// Returns whether the condition held. The object stays with `new` unless it was linked.
    /// `are_same` compares its key with another object's.
    #[inline(always)]
    pub fn store_object(
        self,
        new: &mut NewObject,
        are_same: impl Fn(&Object, &Borrowed) -> bool,
        options: Options,
        condition: Condition<'a>,
        mut task: Task<'a, '_>,
    ) -> Result<bool, Error> {
        let remove = |new: &NewObject, condition| {
            let is_key = |other: &Borrowed| new.object.iter().any(|it| are_same(it, other));
            self.remove_object(new.hash, is_key, (options, condition), |_| ())
        };
        if self.writes().keeps_nothing(options) {
            return Ok(remove(new, condition)?.is_some());
        }
        let stored = loop {
            let attempt = match condition {
                Condition::Undisturbed(flight) => {
                    // An attempt uses its hold up, and the flight's has to outlast them all.
                    let group =
                        flight.target().group.map(|hold| flight.generation.groups().share(hold));
                    let group = group.as_ref().map(|it| &it.hold);
                    self.try_store(
                        (&flight.generation, group),
                        new,
                        &are_same,
                        (options, condition),
                        task.as_deref_mut(),
                    )
                }
                _ => self.writes().with_group(options.group, |generation, group| {
                    let group = group.as_ref().map(|it| &it.hold);
                    self.try_store(
                        (generation, group),
                        new,
                        &are_same,
                        (options, condition),
                        task.as_deref_mut(),
                    )
                }),
            };
            if let Some(stored) = attempt.transpose() {
                break stored;
            }
        };
        stored.inspect_err(|_| {
            if !is_pending(&task) && self.writes().count_refusal(condition) {
                let _ = remove(new, Condition::Always);
            }
        })
    }

    /// `None` if another writer got in between.
    #[inline(always)]
    fn try_store(
        self,
        (generation, group): (&Arc<Generation>, Option<&Hold>),
        new: &mut NewObject,
        are_same: &impl Fn(&Object, &Borrowed) -> bool,
        (options, condition): (Options, Condition<'a>),
        task: Task<'a, '_>,
    ) -> Result<Option<bool>, Error> {
        // Declared first, so that the old object is no longer borrowed when it is retired.
        let mut unlinked = Guard(self.0, None, options);
        let (target, first) = (Target { generation, group }, Slot::new(new.hash, 0));
        let is_key = |other: &Borrowed| new.object.iter().any(|it| are_same(it, other));
        let has_collision = self.chains().read(new.hash).last_slot() > 0;
        let slot =
            if has_collision { self.locate(generation, new.hash, is_key).slot } else { first };
        // Room comes before the search, since washing may have to drop the old object to make it.
        let key = self.writes().key(generation, slot.key());
        let space = self.writes().allocate(
            target,
            (key, self.washer.policy_hash(key)),
            (0, Some(new.weight)),
            options,
            task,
        )?;
        let mut room =
            Room { cache: self.0, pending: Some(space.fill(key.bytes(), &[])), weight: new.weight };
        let place = self.locate(generation, new.hash, is_key);
        let now =
            room.pending.as_mut().map_or(0, |it| self.writes().start_life(it, options, condition));
        let Some(pending) = room.pending.take_if(|_| place.slot == slot) else { return Ok(None) };
        let old_object = place.resident.as_ref().map(|it| &it.1);
        let change = Change {
            key,
            load_key: self.writes().key(generation, first.key()),
            old_object,
            is_task: options.is_task,
            write: condition.write(),
        };
        let mut verdict = None;
        let outcome = self.writes().commit(
            (target, change),
            pending,
            |old| {
                *verdict.insert(self.judge((&place, new.hash), (condition, now), old)) == Some(true)
            },
            |writer, pending| {
                let object = new.object.take().expect("it is linked once");
                let linked;
                room.weight = 0;
                (linked, unlinked.1) = writer.link_object(pending, object);
                (linked, ())
            },
        );
        let group = group.map(|hold| hold.uid);
        if outcome.map_err(drop).is_ok() && generation.has_dropped(group) {
            // The drop may have looked at our block before this entry was in it.
            self.owner.discard(generation, group.filter(|_| !generation.has_dropped(None)));
        }
        Ok(verdict.flatten())
    }

    /// `None` if the condition did not hold. Otherwise what `keep` makes of the key's object, if that
    /// was still servable.
    pub fn remove_object<T>(
        self,
        hash: u64,
        is_key: impl Fn(&Borrowed) -> bool,
        (options, condition): (Options, Condition<'a>),
        keep: impl Fn(&Borrowed) -> T,
    ) -> Result<Option<Option<T>>, Error> {
        let (now, first) = (self.writes().time_for(condition), Slot::new(hash, 0));
        self.writes().with_generation(|generation| {
            loop {
                let mut unlinked = Guard(self.0, None, options);
                let (place, mut verdict) = (self.locate(generation, hash, &is_key), None);
                let old_object = place.resident.as_ref().map(|it| &it.1);
                let [key, load_key] =
                    [&place.slot, &first].map(|slot| self.writes().key(generation, slot.key()));
                let removed = self.writes().erase(
                    (
                        generation,
                        Change {
                            key,
                            load_key,
                            old_object,
                            is_task: options.is_task,
                            write: condition.write(),
                        },
                    ),
                    |old| {
                        *verdict.insert(self.judge((&place, hash), (condition, now), old))
                            == Some(true)
                    },
                    |writer| unlinked.1 = writer.unlink(),
                );
                if verdict.flatten().is_some() {
                    return Ok(removed.map(|servable| servable.and(old_object).map(&keep)));
                }
            }
        })
    }
}

#[inline(always)]
fn with_object<'a>(find: impl Fn() -> Option<Found<'a>>) -> Option<(Found<'a>, Borrowed)> {
    with(find, |entry| entry.object())
}

/// An entry has no object once it has been unlinked or rescued, and the index then leads elsewhere.
#[inline(always)]
fn with<'a, T>(
    find: impl Fn() -> Option<Found<'a>>,
    object: impl Fn(Entry<'_>) -> Option<T>,
) -> Option<(Found<'a>, T)> {
    let mut attempts = 0;
    loop {
        let found = find()?;
        if let Some(object) = object(found.entry()) {
            return Some((found, object));
        }
        pause(attempts);
        attempts += 1;
    }
}
