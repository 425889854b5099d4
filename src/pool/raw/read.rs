//! Lookups, and what a hit records.

use std::ops::Deref;

use super::{Digest, Found, HITS, HashedKey, MISSES, REPORTED_HITS, RawCache, Value};
use crate::arena::{Entry, Expiry, Limit, thread_number};
use crate::index::{Cursor, FastLookup};
use crate::policy::{Hint, Mark, REPORTED_HIT_BYTES, Traffic};
use crate::store::UniqueId;
use crate::sync::Ordering;

/// A cache's lookups.
#[derive(Clone, Copy)]
pub struct Reads<'a>(pub(super) &'a RawCache);

impl<'a> Deref for Reads<'a> {
    type Target = &'a RawCache;

    #[inline(always)]
    fn deref(&self) -> &&'a RawCache {
        &self.0
    }
}

impl<'a> Reads<'a> {
    #[inline(always)]
    pub fn hash_key<'k>(self, key: &'k [u8]) -> HashedKey<'a, 'k> {
        // Acquire pairs with `open_generation`: the entries of the id's last owner are unlinked by then.
        let uid = UniqueId(self.uid.load(Ordering::Acquire));
        HashedKey { key: self.index.key(uid.id(), key), uid }
    }

    #[inline(always)]
    pub fn digest(self, key: &[u8]) -> Digest<'a> {
        let HashedKey { key, uid } = self.hash_key(key);
        Digest { hashed: key.hashed(), uid }
    }

    /// A lookup that counts as a hit or a miss.
    #[inline(always)]
    pub fn get(self, key: &[u8], digest: Digest<'a>, hint: Hint) -> Option<Value<'a>> {
        let Digest { hashed, uid } = digest;
        match hashed.look_up(
            key,
            #[inline(always)]
            |limit| self.is_plainly_within(limit),
        ) {
            FastLookup::Found(found, mark, thread) if self.uid() == uid => {
                if self.count_usual_hit(mark, thread) {
                    return Some(found.into_value());
                }
                return Some(self.count_rare_hit(found, hint));
            }
            FastLookup::Likely(found) => return self.examine(found, key, uid, hint),
            FastLookup::Absent if self.uid() == uid => {
                self.counts.add(MISSES, 1);
                return None;
            }
            _ => std::hint::cold_path(),
        }
        self.search(key, hint)
    }

    /// False if it takes a closer look.
    #[inline(always)]
    pub(super) fn is_plainly_within(self, limit: Limit) -> bool {
        match limit {
            Limit::Group(group) => self.generations.groups.is_plainly_alive(UniqueId(group)),
            Limit::Deadline(deadline) => self.horizon.is_before(deadline),
        }
    }

    /// False if this hit has more to record, and has not been counted.
    #[inline(always)]
    fn count_usual_hit(self, mark: u32, thread: usize) -> bool {
        Mark::from_bits(mark).is_current(self.owner.partition.clock.now())
            && self.counts.try_increment(thread, HITS, Mark::SAMPLED_HITS)
    }

    /// Counts a lookup that was made with [`Self::find`].
    pub fn count_lookup(self, found: Option<&Found<'_>>, hint: Hint) {
        match found {
            Some(found) => self.record_hit(found, hint),
            None => _ = self.counts.add(MISSES, 1),
        }
    }

    /// A lookup that is a hit only if `accept` takes the value.
    #[inline]
    pub fn get_if(
        self,
        key: &[u8],
        hint: Hint,
        accept: impl FnOnce(&[u8]) -> bool,
    ) -> Option<Value<'a>> {
        let hash_key = self.hash_key(key);
        let found = self.find_hashed(hash_key).filter(|it| accept(it.entry().contents().value));
        let Some(found) = found.filter(|it| !is_known_to_have_expired(it)) else {
            self.counts.add(MISSES, 1);
            return None;
        };
        Some(self.count_hit(found, hint))
    }

    /// Finishes the lookup of an entry whose deadline is near, or that is unusual in another way.
    #[inline(never)]
    fn examine(self, found: Found<'a>, key: &[u8], uid: UniqueId, hint: Hint) -> Option<Value<'a>> {
        match found.if_key_is(uid.id(), key).filter(|it| self.is_servable(it.entry(), uid)) {
            Some(found) => Some(self.count_hit(found, hint)),
            None => self.search(key, hint),
        }
    }

    #[inline(never)]
    fn search(self, key: &[u8], hint: Hint) -> Option<Value<'a>> {
        self.prepare_thread();
        self.get_if(key, hint, |_| true)
    }

    #[inline]
    pub(super) fn prepare_thread(self) {
        if thread_number().is_none() {
            self.cache_meta.sampler.prepare_thread();
        }
    }

    #[cold]
    fn count_rare_hit(self, found: Found<'a>, hint: Hint) -> Value<'a> {
        self.count_hit(found, hint)
    }

    #[inline(always)]
    fn count_hit(self, found: Found<'a>, hint: Hint) -> Value<'a> {
        self.record_hit(&found, hint);
        found.into_value()
    }

    #[inline(always)]
    fn record_hit(self, found: &Found<'_>, hint: Hint) {
        let is_sampled = self.counts.add(HITS, 1).is_multiple_of(Mark::SAMPLED_HITS);
        let (entry, now) = (found.entry(), self.owner.partition.clock.now());
        let old = Mark::from_bits(entry.mark());
        if (is_sampled || !old.is_current(now)) && hint != Hint::Scan && old.after_hit(now) != old {
            self.mark_as_used(found, entry, old.after_hit(now));
        }
        if let Some(expiry) = entry.expiry() {
            self.renew(entry, expiry);
        }
    }

    /// Puts the deadline of an entry off, if it has a time to idle.
    #[inline]
    fn renew(self, entry: Entry<'_>, expiry: Expiry) {
        let lifetime = self.cache_meta.lifetime;
        let renewal = |now| lifetime.renewal(expiry, now);
        if lifetime.to_idle < u64::MAX
            && self.washer.time.upper_bound().is_none_or(|latest| renewal(latest).is_some())
        {
            let now = self.washer.time.now();
            renewal(now).inspect(|&later| entry.put_off(now, later));
        }
    }

    #[inline(always)]
    fn mark_as_used(self, found: &Found<'_>, entry: Entry<'_>, mark: Mark) {
        entry.set_mark(mark.to_bits());
        if mark.is_probed() {
            found.block().meta().note(entry, Some(mark));
        }
        let (sampler, hash) = (&self.cache_meta.sampler, self.washer.policy_hash_of(entry));
        sampler.see(hash, mark, true);
        sampler.note_use(hash, entry.charged_size(), mark.tick());
        let least = REPORTED_HIT_BYTES >> entry.charged_size().ilog2();
        if let Some(hits) = self.counts.catch_up(REPORTED_HITS, HITS, least) {
            self.owner
                .partition
                .clock
                .pass(Traffic::Hit, (hits as usize).saturating_mul(entry.charged_size()));
        }
    }

    /// A lookup that leaves no trace.
    #[inline]
    pub fn find(self, key: &[u8]) -> Option<Found<'a>> {
        self.find_hashed(self.hash_key(key))
    }

    /// Every servable entry, in no order.
    pub fn entries(self) -> impl Iterator<Item = Found<'a>> {
        let (uid, mut cursor) = (self.uid(), Cursor::default());
        let seen = std::iter::from_fn(move || self.index.scan(&mut cursor, Some(uid.id())));
        // The caller may have written to a key since its bucket was scanned.
        seen.flatten().filter_map(move |seen| {
            self.find(seen.entry().contents().key).filter(|_| self.uid() == uid)
        })
    }

    #[inline(always)]
    fn find_hashed(self, hash_key: HashedKey<'a, '_>) -> Option<Found<'a>> {
        let mut found = hash_key.key.get()?;
        while !self.is_servable(found.entry(), hash_key.uid) {
            // Its group may only have ended because an overwrite has just taken its last entry.
            let is_newer = |next: &Found<'_>| next.entry().position() != found.entry().position();
            found =
                hash_key.key.get().filter(|next| is_newer(next) && self.uid() == hash_key.uid)?;
        }
        Some(found)
    }

    /// For a pinned entry that was found under `uid`'s id.
    #[inline(always)]
    pub(super) fn is_servable(self, entry: Entry<'_>, uid: UniqueId) -> bool {
        // If the cache has been cleared meanwhile, the id may be another tenant's by now.
        self.uid() == uid && (entry.is_plain() || self.is_current(entry))
    }

    #[inline]
    fn is_current(self, entry: Entry<'_>) -> bool {
        let is_far = |deadline| self.washer.time.upper_bound().is_some_and(|now| now < deadline);
        let now = |deadline| if is_far(deadline) { 0 } else { self.washer.time.now() };
        self.generations.lapse(entry, now).is_none()
    }
}

/// Another call may have found so while the caller's test of the value ran.
#[inline]
pub fn is_known_to_have_expired(found: &Found<'_>) -> bool {
    found.entry().deadline() == Some(0)
}
