//! The operations on entries, each beside what it should do to the map.

use std::collections::BTreeSet;
use std::slice::Iter;

use blockwash::{Cause, Claim, Error, Load, LoadError};

use super::operation::{Kind, Operation, key_bytes};
use super::shadow::{Pending, Version};
use super::store::{Store, entry};
use super::{Model, Washing};
use crate::workload::KIB;

/// Floods use the keys from 64 to this.
const KEYS: usize = 2048;

impl Model {
    #[track_caller]
    pub(super) fn check_found(&self, at: usize, key: u16, found: Option<&[u8]>) {
        self.check_presence(at, key, found.is_some());
        if let Some((found, version)) = found.zip(self.shadows[at].servable(key)) {
            assert!(found == version.bytes(), "key {key} should have {version:?}");
        }
    }

    #[track_caller]
    fn check_presence(&self, at: usize, key: u16, is_present: bool) {
        let expected = self.shadows[at].servable(key);
        let may_be_washed = !is_present && self.washing == Washing::InBackground;
        assert!(
            is_present == expected.is_some() || may_be_washed,
            "key {key} should have {expected:?}"
        );
    }

    /// For a lookup that counts as a use.
    #[track_caller]
    pub(super) fn check_hit(&mut self, at: usize, key: u16, found: Option<&[u8]>) {
        self.check_found(at, key, found);
        if found.is_some() {
            self.shadows[at].hit(key);
        }
    }

    pub(super) fn check_refused_write(&self, at: usize, operation: Operation, error: &Error) {
        self.check_refusal(error, operation.tenant, operation.len, self.shadows[at].is_removed);
    }

    pub(super) fn new_version(&mut self, at: usize, operation: Operation) -> Version {
        let (shadow, Operation { key, len, .. }) = (&self.shadows[at], operation);
        let len = if shadow.can_tell_an_empty_value(key) { len } else { len.max(8) };
        self.serial += 1;
        shadow.version(self.serial, Operation { len, ..operation })
    }

    pub(super) fn get(&mut self, at: usize, operation: Operation) {
        let cache = self.shadows[at].cache.clone();
        self.check_presence(at, operation.key, cache.contains(operation.key));
        self.check_hit(at, operation.key, cache.get(operation).as_deref());
    }

    /// Also heats part of what floods have left, so that there is something to rescue.
    pub(super) fn get_many(&mut self, at: usize, Operation { amount, .. }: Operation) {
        let cache = self.shadows[at].cache.clone();
        let keys: Vec<_> = (0..4).chain(self.shadows[at].keys().step_by(1 + amount % 4)).collect();
        let mut found = cache.get_many(&keys);
        keys.iter().for_each(|&key| self.check_hit(at, key, found.next().unwrap().as_deref()));
        assert!(found.next().is_none());
    }

    pub(super) fn iterate(&self, at: usize) {
        let mut seen = BTreeSet::new();
        self.shadows[at].cache.for_each(|key, value| {
            assert!(seen.insert(key), "key {key} came up twice");
            self.check_found(at, key, Some(value));
        });
        self.shadows[at].keys().for_each(|key| self.check_presence(at, key, seen.contains(&key)));
    }

    pub(super) fn insert(&mut self, at: usize, operation: Operation) {
        let (version, cache) = (self.new_version(at, operation), &self.shadows[at].cache);
        let outcome = match operation.kind {
            Kind::InsertAndGet => cache
                .insert_and_get(operation, version)
                .map(|got| assert!(*got == *version.bytes())),
            _ => cache.insert(operation, version),
        };
        match outcome {
            Ok(()) => self.store(at, operation.key, version),
            Err(error) => {
                self.check_refused_write(at, operation, &error);
                self.shadows[at].remove(operation.key, Cause::Removed);
            }
        }
    }

    pub(super) fn store(&mut self, at: usize, key: u16, version: Version) {
        assert!(!self.shadows[at].is_removed, "a removed cache took a value");
        if version.is_kept {
            self.shadows[at].insert(key, version);
        } else {
            self.shadows[at].remove(key, Cause::Removed);
        }
    }

    pub(super) fn insert_if_absent(&mut self, at: usize, operation: Operation) {
        let version = self.new_version(at, operation);
        match self.shadows[at].cache.insert_if_absent(operation, version) {
            Ok(inserted) => {
                self.check_presence(at, operation.key, !inserted);
                if inserted {
                    self.store(at, operation.key, version);
                }
            }
            Err(error) => self.check_refused_write(at, operation, &error),
        }
    }

    pub(super) fn flood(&mut self, at: usize, operation: Operation) {
        let len =
            if operation.len < 100 { operation.len } else { 4 * operation.len % (40 * KIB) + 8 };
        for _ in 0..operation.amount {
            let key = (64 + self.serial as usize % (KEYS - 64)) as u16;
            self.insert(at, Operation { key, len, ..operation });
        }
    }

    pub(super) fn remove(&mut self, at: usize, Operation { key, amount, .. }: Operation) {
        match &self.shadows[at].cache {
            cache if amount < 128 => self.check_presence(at, key, cache.remove(key)),
            cache => self.check_found(at, key, cache.take(key).as_deref()),
        }
        self.shadows[at].remove(key, Cause::Removed);
    }

    pub(super) fn keep_handle(&mut self, at: usize, operation: Operation) {
        let cache = self.shadows[at].cache.clone();
        let keys: Vec<_> = self.shadows[at].keys().step_by(1 + operation.amount).take(8).collect();
        for key in keys {
            let found = cache.get(Operation { key, ..operation });
            self.check_hit(at, key, found.as_deref());
            let Some((found, version)) = found.zip(self.shadows[at].servable(key)) else {
                continue;
            };
            if let Store::Objects(..) = cache {
                self.shadows[at].held.insert(version.serial);
            }
            self.handles.push((found.into_owned(), version));
        }
    }

    pub(super) fn hold(&mut self, at: usize, operation: Operation, rest: &mut Iter<'_, Operation>) {
        let cache = self.shadows[at].cache.clone();
        let found = cache.get(operation);
        self.check_hit(at, operation.key, found.as_deref());
        let copy = found.as_deref().map(<[u8]>::to_vec);
        self.meanwhile(operation, rest);
        assert!(found.as_deref() == copy.as_deref(), "a held value has changed");
    }

    /// Says what the next few operations did to a load or a reservation.
    fn pending_over(
        &mut self,
        at: usize,
        operation: Operation,
        rest: &mut Iter<'_, Operation>,
    ) -> Pending {
        let (Operation { kind, key, group, .. }, shadow) = (operation, &mut self.shadows[at]);
        let (is_load, was_dropped) = (kind != Kind::Reserve, shadow.is_removed);
        // A load that runs beside another key's is not cached.
        let was_written = is_load && shadow.loading(key).is_some();
        shadow.pending.push(Pending { key, group, is_load, was_dropped, was_written });
        self.meanwhile(operation, rest);
        self.shadows[at].pending.pop().unwrap()
    }

    pub(super) fn reserve(
        &mut self,
        at: usize,
        operation: Operation,
        rest: &mut Iter<'_, Operation>,
    ) {
        let Store::Bytes(cache) = self.shadows[at].cache.clone() else {
            return self.insert(at, operation);
        };
        let (version, key) = (self.new_version(at, operation), operation.key);
        let mut room = match entry(&cache, &key_bytes(key), operation).reserve(version.len) {
            Ok(room) => room,
            Err(error) => {
                self.check_refused_write(at, operation, &error);
                return self.shadows[at].remove(key, Cause::Removed);
            }
        };
        assert!(*room == *vec![0; version.len], "a reservation shows old bytes");
        room.copy_from_slice(&version.bytes());
        let pending = self.pending_over(at, operation, rest);
        if operation.amount < 64 {
            return;
        }
        assert!(*room.publish().unwrap() == *version.bytes());
        // Its life starts now.
        let version =
            self.shadows[at].version(version.serial, Operation { len: version.len, ..operation });
        if !version.is_kept {
            self.shadows[at].remove(key, Cause::Removed);
        } else if pending.was_dropped {
            self.shadows[at].remove(key, Cause::Replaced);
            self.shadows[at].discard(key, version);
        } else {
            self.store(at, key, version);
        }
    }

    pub(super) fn claim(
        &mut self,
        at: usize,
        operation: Operation,
        rest: &mut Iter<'_, Operation>,
    ) {
        let Store::Bytes(cache) = self.shadows[at].cache.clone() else {
            return self.load(at, operation, rest);
        };
        let (key, is_loading) = (operation.key, self.shadows[at].loading(operation.key).is_some());
        match entry(&cache, &key_bytes(key), operation).claim() {
            Claim::Hit(found) => self.check_hit(at, key, Some(&found)),
            Claim::Wait(_) => assert!(is_loading, "told to wait for no load, or for a stale one"),
            Claim::Load(load) => {
                assert!(!is_loading, "a second load of key {key}");
                self.check_found(at, key, None);
                let pending = self.pending_over(at, operation, rest);
                if operation.amount >= 32 {
                    self.finish_load(at, operation, load, pending);
                }
            }
        }
    }

    fn finish_load(&mut self, at: usize, operation: Operation, load: Load<'_>, pending: Pending) {
        let version = self.new_version(at, operation);
        let (bytes, refusals) = (version.bytes(), self.shadows[at].cache.stats().refusals());
        let loaded = if operation.amount < 128 {
            load.finish(&bytes)
        } else {
            let mut room = load.reserve(bytes.len()).unwrap();
            room.copy_from_slice(&bytes);
            room.publish()
        };
        assert!(*loaded.unwrap() == *bytes);
        self.land(at, operation, (version, pending), refusals);
    }

    /// With a loader that fails, finds nothing or finds a value.
    pub(super) fn load(&mut self, at: usize, operation: Operation, rest: &mut Iter<'_, Operation>) {
        let (cache, key) = (self.shadows[at].cache.clone(), operation.key);
        let (is_loading, mut ran) = (self.shadows[at].loading(key) == Some(key), None);
        let outcome = cache.get_or_load_optional(operation, || {
            assert!(!is_loading, "a second load of key {key}");
            self.check_found(at, key, None);
            let pending = self.pending_over(at, operation, rest);
            let loaded = match operation.amount {
                0..32 => Err(()),
                32..80 => Ok(None),
                _ => Ok(Some(self.new_version(at, operation))),
            };
            ran = Some((loaded, pending, cache.stats().refusals()));
            loaded
        });
        match (outcome, ran) {
            (Ok(Some(found)), None) => self.check_hit(at, key, Some(&found)),
            (Err(LoadError::Recursive | LoadError::TimedOut), None) => {
                assert!(is_loading, "told to wait for no load, or for a stale one");
            }
            (Ok(Some(found)), Some((Ok(Some(version)), pending, refusals))) => {
                assert!(*found == *version.bytes());
                self.land(at, operation, (version, pending), refusals);
            }
            (Ok(None), Some((Ok(None), ..)))
            | (Err(LoadError::Loader(())), Some((Err(()), ..))) => {}
            (outcome, ran) => panic!("{ran:?} gave {:?}", outcome.map(|found| found.is_some())),
        }
    }

    /// For a value that has been loaded. The cache had counted so many `refusals` before.
    fn land(
        &mut self,
        at: usize,
        operation: Operation,
        (version, pending): (Version, Pending),
        refusals: u64,
    ) {
        if pending.was_dropped {
            self.shadows[at].discard(pending.key, version);
        } else if self.shadows[at].cache.stats().refusals() > refusals {
            assert!(
                self.may_lack_room(operation.tenant, version.len),
                "{version:?} was not cached"
            );
        } else if !pending.was_written && version.is_kept {
            self.store(at, pending.key, version);
        }
    }
}
