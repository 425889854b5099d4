//! The operations on entries, each beside what it should do to the map.

use std::collections::BTreeSet;
use std::slice::Iter;

use blockwash::{Cache, Cause, Claim, Entry, Load};

use super::operation::{Kind, Operation, key_bytes, key_of};
use super::shadow::{Pending, Version};
use super::{Model, Washing};
use crate::workload::KIB;

/// Floods use the keys from 64 to this.
const KEYS: usize = 2048;

fn entry<'a, 'k>(cache: &'a Cache, key: &'k [u8], operation: Operation) -> Entry<'a, 'k> {
    let entry = cache.entry(key).hint(operation.hint);
    match operation.group {
        Some(group) => entry.group(group),
        None => entry,
    }
}

impl Model {
    fn check_found(&self, at: usize, key: u16, found: Option<&[u8]>) {
        self.check_presence(at, key, found.is_some());
        if let Some((found, version)) = found.zip(self.shadows[at].servable(key)) {
            assert!(found == version.bytes(), "key {key} should have {version:?}");
        }
    }

    fn check_presence(&self, at: usize, key: u16, is_present: bool) {
        let expected = self.shadows[at].servable(key);
        let may_be_washed = !is_present && self.washing == Washing::InBackground;
        assert!(
            is_present == expected.is_some() || may_be_washed,
            "key {key} should have {expected:?}"
        );
    }

    fn new_version(&mut self, at: usize, Operation { key, len, group, .. }: Operation) -> Version {
        let shadow = &self.shadows[at];
        let len = if shadow.can_tell_an_empty_value(key) { len } else { len.max(8) };
        self.serial += 1;
        Version { serial: self.serial, len, group, deadline: shadow.deadline() }
    }

    pub(super) fn get(&self, at: usize, operation: Operation) {
        let (cache, key) = (&self.shadows[at].cache, key_bytes(operation.key));
        self.check_presence(at, operation.key, cache.contains(&key));
        self.check_found(at, operation.key, entry(cache, &key, operation).get().as_deref());
    }

    /// Also heats part of what floods have left, so that there is something to rescue.
    pub(super) fn get_many(&self, at: usize, Operation { amount, .. }: Operation) {
        let shadow = &self.shadows[at];
        let keys: Vec<_> = (0..4).chain(shadow.keys().step_by(1 + amount % 4)).collect();
        let bytes: Vec<_> = keys.iter().map(|&key| key_bytes(key)).collect();
        let mut found = shadow.cache.get_many(bytes.iter().map(Vec::as_slice));
        keys.iter().for_each(|&key| self.check_found(at, key, found.next().unwrap().as_deref()));
        assert!(found.next().is_none());
    }

    pub(super) fn iterate(&self, at: usize) {
        let mut seen = BTreeSet::new();
        for (key, value) in self.shadows[at].cache.iter() {
            assert!(seen.insert(key_of(&key)), "key {} came up twice", key_of(&key));
            self.check_found(at, key_of(&key), Some(&value));
        }
        self.shadows[at].keys().for_each(|key| self.check_presence(at, key, seen.contains(&key)));
    }

    pub(super) fn insert(&mut self, at: usize, operation: Operation) {
        let (version, key) = (self.new_version(at, operation), key_bytes(operation.key));
        let (entry, bytes) = (entry(&self.shadows[at].cache, &key, operation), version.bytes());
        let outcome = match operation.kind {
            Kind::InsertAndGet => entry.insert_and_get(&bytes).map(|got| assert!(*got == *bytes)),
            _ => entry.insert(&bytes),
        };
        match outcome {
            Ok(()) => self.store(at, operation.key, version),
            Err(error) => {
                self.check_refusal(
                    &error,
                    operation.tenant,
                    version.len,
                    self.shadows[at].is_removed,
                );
                self.shadows[at].remove(operation.key, Cause::Removed);
            }
        }
    }

    fn store(&mut self, at: usize, key: u16, version: Version) {
        assert!(!self.shadows[at].is_removed, "a removed cache took a value");
        self.shadows[at].insert(key, version);
    }

    pub(super) fn insert_if_absent(&mut self, at: usize, operation: Operation) {
        let (version, key) = (self.new_version(at, operation), key_bytes(operation.key));
        match entry(&self.shadows[at].cache, &key, operation).insert_if_absent(&version.bytes()) {
            Ok(inserted) => {
                self.check_presence(at, operation.key, !inserted);
                if inserted {
                    self.store(at, operation.key, version);
                }
            }
            Err(error) => {
                self.check_refusal(
                    &error,
                    operation.tenant,
                    version.len,
                    self.shadows[at].is_removed,
                );
            }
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

    pub(super) fn remove(&mut self, at: usize, Operation { key, .. }: Operation) {
        self.check_presence(at, key, self.shadows[at].cache.remove(&key_bytes(key)));
        self.shadows[at].remove(key, Cause::Removed);
    }

    pub(super) fn keep_handle(&mut self, at: usize, Operation { amount, .. }: Operation) {
        let shadow = &self.shadows[at];
        for key in shadow.keys().step_by(1 + amount).take(8) {
            let found = shadow.cache.get(&key_bytes(key));
            self.check_found(at, key, found.as_deref());
            self.handles.extend(found.map(Into::into).zip(shadow.servable(key)));
        }
    }

    pub(super) fn hold(&mut self, at: usize, operation: Operation, rest: &mut Iter<'_, Operation>) {
        let cache = self.shadows[at].cache.clone();
        let found = cache.get(&key_bytes(operation.key));
        self.check_found(at, operation.key, found.as_deref());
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
        let Operation { kind, key, group, .. } = operation;
        let (is_load, was_dropped) = (kind == Kind::Load, self.shadows[at].is_removed);
        self.shadows[at].pending.push(Pending {
            key,
            group,
            is_load,
            was_dropped,
            was_written: false,
        });
        self.meanwhile(operation, rest);
        self.shadows[at].pending.pop().unwrap()
    }

    pub(super) fn reserve(
        &mut self,
        at: usize,
        operation: Operation,
        rest: &mut Iter<'_, Operation>,
    ) {
        let (cache, key) = (self.shadows[at].cache.clone(), operation.key);
        let version = self.new_version(at, operation);
        let mut room = match entry(&cache, &key_bytes(key), operation).reserve(version.len) {
            Ok(room) => room,
            Err(error) => {
                self.check_refusal(
                    &error,
                    operation.tenant,
                    version.len,
                    self.shadows[at].is_removed,
                );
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
        if pending.was_dropped {
            self.shadows[at].remove(key, Cause::Replaced);
            self.shadows[at].discard(key, version);
        } else {
            self.store(at, key, version);
        }
    }

    pub(super) fn load(&mut self, at: usize, operation: Operation, rest: &mut Iter<'_, Operation>) {
        let (cache, key) = (self.shadows[at].cache.clone(), operation.key);
        let is_loading = self.shadows[at].is_loading(key);
        match entry(&cache, &key_bytes(key), operation).claim() {
            Claim::Hit(found) => self.check_found(at, key, Some(&found)),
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
        if pending.was_dropped {
            self.shadows[at].discard(pending.key, version);
        } else if self.shadows[at].cache.stats().refusals() > refusals {
            assert!(
                self.may_lack_room(operation.tenant, version.len),
                "{version:?} was not cached"
            );
        } else if !pending.was_written {
            self.store(at, pending.key, version);
        }
    }
}
