//! What one cache should hold, and what its listener is still owed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use blockwash::{Cause, Error, Tenant};

use super::Washing;
use super::operation::{Operation, key_of};
use super::store::{Key, Store, Thing};
use crate::workload::{KIB, value};

const TIME_TO_LIVE: Duration = Duration::from_secs(300);
/// The clock moves by more than a 32nd of this, so every hit is recorded.
const TIME_TO_IDLE: Duration = Duration::from_secs(200);
/// The floor of one cache in each tenant.
pub const FLOOR: usize = 48 * KIB;

/// A value that was, or is about to be, stored.
#[derive(Clone, Copy, Debug)]
pub struct Version {
    /// No other value in the run has it.
    pub serial: u64,
    pub len: usize,
    pub group: Option<u64>,
    /// False if its time to live is zero.
    pub is_kept: bool,
    /// Hits put this off, as far as the `end` of its time to live.
    deadline: Duration,
    end: Duration,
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
    pub cache: Store,
    pub is_removed: bool,
    pub pending: Vec<Pending>,
    /// The serial numbers of the objects that have handles.
    pub held: BTreeSet<u64>,
    time_to_live: Duration,
    time_to_idle: Duration,
    entries: BTreeMap<u16, Version>,
    departed: Vec<Departed>,
    farewells: Receiver<(u16, Vec<u8>, Cause)>,
}

impl Shadow {
    /// Caches 0 to 3 hold bytes: plainly, with a time to live, with a floor and a cap, and with a time
    /// to idle. Caches 4 and 5 hold objects: plainly, and with both times.
    pub fn open(tenant: &Tenant, number: usize) -> Result<Self, Error> {
        let ((sender, farewells), name) = (channel(), number.to_string());
        let time_to_live = if matches!(number, 1 | 5) { TIME_TO_LIVE } else { Duration::MAX };
        let time_to_idle = if matches!(number, 3 | 5) { TIME_TO_IDLE } else { Duration::MAX };
        let cache = if number < 4 {
            let builder =
                tenant.cache_builder::<[u8], [u8]>(&name).on_evict(move |key, value, cause| {
                    _ = sender.send((key_of(key), value.to_vec(), cause))
                });
            let builder = if number == 2 { builder.floor(FLOOR).cap_percent(50) } else { builder };
            Store::Bytes(builder.time_to_live(time_to_live).time_to_idle(time_to_idle).create()?)
        } else {
            let builder = tenant
                .object_cache_builder(&name, |_: &Key, thing: &Thing| thing.bytes.len())
                .on_evict(move |key, it, cause| _ = sender.send((key.0, it.bytes.clone(), cause)));
            let cache = builder.time_to_live(time_to_live).time_to_idle(time_to_idle).create()?;
            Store::Objects(cache, Default::default())
        };
        Ok(Self {
            cache,
            is_removed: false,
            pending: Vec::new(),
            held: BTreeSet::new(),
            time_to_live,
            time_to_idle,
            entries: BTreeMap::new(),
            departed: Vec::new(),
            farewells,
        })
    }

    fn now(&self) -> Duration {
        self.cache.tenant().pool().now()
    }

    /// A value that is stored now.
    pub fn version(&self, serial: u64, Operation { len, group, life, .. }: Operation) -> Version {
        let life = life.unwrap_or(self.time_to_live);
        let [deadline, end] =
            [life.min(self.time_to_idle), life].map(|it| self.now().saturating_add(it));
        Version { serial, len, group, is_kept: !life.is_zero(), deadline, end }
    }

    pub fn hit(&mut self, key: u16) {
        let idle = self.now().saturating_add(self.time_to_idle);
        self.entries.entry(key).and_modify(|version| version.deadline = idle.min(version.end));
    }

    pub fn servable(&self, key: u16) -> Option<Version> {
        self.entries.get(&key).copied().filter(|version| self.now() < version.deadline)
    }

    pub fn keys(&self) -> impl Iterator<Item = u16> {
        self.entries.keys().copied()
    }

    /// The key whose load is under way, if it is this one or shares loads with it.
    pub fn loading(&self, key: u16) -> Option<u16> {
        let loads =
            self.pending.iter().filter(|it| it.is_load && !it.was_written && !it.was_dropped);
        loads.map(|load| load.key).find(|&other| self.cache.share_loads(key, other))
    }

    pub fn insert(&mut self, key: u16, version: Version) {
        self.remove(key, Cause::Replaced);
        self.entries.insert(key, version);
    }

    pub fn remove(&mut self, key: u16, cause: Cause) {
        for pending in &mut self.pending {
            pending.was_written |= self.cache.share_loads(pending.key, key);
        }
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
        let (mut any_washed, idles) = (false, self.time_to_idle < Duration::MAX);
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
                Cause::Washed if washing == Washing::InBackground => true,
                Cause::Washed => left.is_recent && !self.held.contains(&left.version.serial),
                // A rescue can miss a hit that comes while it copies the entry.
                Cause::Expired if washing == Washing::InBackground && idles => true,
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

    /// After a wash with no value borrowed, only the entries and the handles keep objects alive.
    pub fn check_drops(&self) {
        let Some(living) = self.cache.living_objects() else { return };
        let cached = self.entries.values().map(|version| version.serial);
        let expected: BTreeSet<_> = cached.chain(self.held.iter().copied()).collect();
        assert_eq!(living.into_keys().collect::<BTreeSet<_>>(), expected, "the living objects");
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
