//! What one cache should hold, and what its listener is still owed.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use blockwash::{Cache, Cause, Error, Tenant};

use super::Washing;
use super::operation::key_of;
use crate::workload::{KIB, value};

const TIME_TO_LIVE: Duration = Duration::from_secs(300);
/// The floor of each tenant's last cache.
pub const FLOOR: usize = 48 * KIB;

/// A value that was, or is about to be, stored.
#[derive(Clone, Copy, Debug)]
pub struct Version {
    /// No other value in the run has it.
    pub serial: u64,
    pub len: usize,
    pub group: Option<u64>,
    pub deadline: Duration,
}

impl Version {
    pub fn bytes(&self) -> Vec<u8> {
        value(self.serial, self.len)
    }
}

/// A value that has left the map, but that the listener has not seen yet.
#[derive(Debug)]
struct Departed {
    key: u16,
    version: Version,
    cause: Cause,
    /// It left in this very operation, which may have washed it first.
    is_recent: bool,
    /// It was published too late to be served, so the listener need not hear of it.
    is_optional: bool,
}

/// A load or a reservation that is under way.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pending {
    pub key: u16,
    pub group: Option<u64>,
    pub is_load: bool,
    pub was_written: bool,
    pub was_dropped: bool,
}

pub struct Shadow {
    pub cache: Cache,
    pub is_removed: bool,
    pub pending: Vec<Pending>,
    expires: bool,
    entries: BTreeMap<u16, Version>,
    departed: Vec<Departed>,
    farewells: Receiver<(u16, Vec<u8>, Cause)>,
}

impl Shadow {
    /// Cache 0 is plain, cache 1 has a time to live, and cache 2 has a floor and a cap.
    pub fn open(tenant: &Tenant, number: usize) -> Result<Self, Error> {
        let (sender, farewells) = channel();
        let builder = tenant.cache_builder::<[u8], [u8]>(&number.to_string()).on_evict(
            move |key, value, cause| _ = sender.send((key_of(key), value.to_vec(), cause)),
        );
        let builder = match number {
            0 => builder,
            1 => builder.time_to_live(TIME_TO_LIVE),
            _ => builder.floor(FLOOR).cap_percent(50),
        };
        Ok(Self {
            cache: builder.create()?,
            is_removed: false,
            pending: Vec::new(),
            expires: number == 1,
            entries: BTreeMap::new(),
            departed: Vec::new(),
            farewells,
        })
    }

    fn now(&self) -> Duration {
        self.cache.tenant().pool().now()
    }

    /// For a value that is stored now.
    pub fn deadline(&self) -> Duration {
        if self.expires { self.now() + TIME_TO_LIVE } else { Duration::MAX }
    }

    pub fn servable(&self, key: u16) -> Option<Version> {
        self.entries.get(&key).copied().filter(|version| self.now() < version.deadline)
    }

    pub fn keys(&self) -> impl Iterator<Item = u16> {
        self.entries.keys().copied()
    }

    pub fn is_loading(&self, key: u16) -> bool {
        (self.pending.iter())
            .any(|load| load.is_load && load.key == key && !load.was_written && !load.was_dropped)
    }

    pub fn insert(&mut self, key: u16, version: Version) {
        self.remove(key, Cause::Replaced);
        self.entries.insert(key, version);
    }

    pub fn remove(&mut self, key: u16, cause: Cause) {
        self.pending.iter_mut().for_each(|pending| pending.was_written |= pending.key == key);
        self.depart(key, cause);
    }

    /// Drops the entries whose group is `chosen`.
    pub fn invalidate(&mut self, chosen: impl Fn(Option<u64>) -> bool) {
        self.pending.iter_mut().for_each(|pending| pending.was_dropped |= chosen(pending.group));
        let keys: Vec<_> = self.keys().filter(|key| chosen(self.entries[key].group)).collect();
        keys.into_iter().for_each(|key| self.depart(key, Cause::Dropped));
    }

    /// For a value that was published after its group or cache had been dropped.
    pub fn discard(&mut self, key: u16, version: Version) {
        let cause = Cause::Dropped;
        self.departed.push(Departed { key, version, cause, is_recent: false, is_optional: true });
    }

    fn depart(&mut self, key: u16, cause: Cause) {
        if let Some(version) = self.entries.remove(&key) {
            let (is_recent, is_optional) = (true, false);
            self.departed.push(Departed { key, version, cause, is_recent, is_optional });
        }
    }

    /// Checks what the listener has seen since the last call. Returns whether any was washed out.
    pub fn hear_listener(&mut self, washing: Washing) -> bool {
        let mut any_washed = false;
        while let Ok((key, bytes, cause)) = self.farewells.try_recv() {
            let is_it = |version: &Version| version.len == bytes.len() && version.bytes() == bytes;
            let owed = |left: &Departed| left.key == key && is_it(&left.version);
            if !self.departed.iter().any(owed) && self.entries.get(&key).is_some_and(is_it) {
                self.depart(key, Cause::Washed);
            }
            let Some(at) = self.departed.iter().position(owed) else {
                panic!("{cause:?} for key {key}: that value was never stored, or has left before");
            };
            let left = self.departed.swap_remove(at);
            let is_true = match cause {
                Cause::Washed => left.is_recent || washing == Washing::InBackground,
                Cause::Expired => left.version.deadline <= self.now(),
                // A late reservation takes the key's value away, by one or the other.
                Cause::Removed if left.cause == Cause::Replaced => self.has_discarded(key),
                cause => cause == left.cause,
            };
            assert!(is_true, "{cause:?} for {left:?}");
            any_washed |= cause == Cause::Washed;
        }
        self.departed.iter_mut().for_each(|left| left.is_recent = false);
        any_washed
    }

    fn has_discarded(&self, key: u16) -> bool {
        self.departed.iter().any(|left| left.key == key && left.is_optional)
    }

    /// Whether the listener has seen every value that was ever stored.
    pub fn is_settled(&self) -> bool {
        self.entries.is_empty() && self.departed.iter().all(|left| left.is_optional)
    }

    /// An empty value has no serial number in it, so the listener can tell only one apart.
    pub fn can_tell_an_empty_value(&self, key: u16) -> bool {
        self.pending.is_empty()
            && self.entries.get(&key).is_none_or(|version| version.len > 0)
            && self.departed.iter().all(|left| left.key != key || left.version.len > 0)
    }
}
