//! Values that say whose they are, and the versions that a reader may still be given.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::{Mutex, MutexGuard, PoisonError};

static CHECKED: AtomicU64 = AtomicU64::new(0);

pub fn checked() -> u64 {
    CHECKED.load(Relaxed)
}

/// Ends the run unless `is_right`.
#[track_caller]
pub fn check(is_right: bool, what: &str) {
    assert!(is_right, "wrong {what}");
    CHECKED.fetch_add(1, Relaxed);
}

pub fn mix(first: u64, second: u64) -> u64 {
    let product = u128::from(first ^ 0x243F_6A88_85A3_08D3) * 0x9E37_79B9_7F4A_7C15;
    let folded =
        u128::from((product >> 64) as u64 ^ product as u64 ^ second) * 0xD1B5_4A32_D192_ED03;
    (folded >> 64) as u64 ^ folded as u64
}

/// Injected panics unwind through the soak's own locks.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Stands for one tenant, one of its caches, or one key there.
#[derive(Clone, Copy)]
pub struct Name(pub u64);

impl Name {
    pub fn child(self, number: u64) -> Self {
        Self(mix(self.0, number))
    }

    /// Mostly short; now and then long enough for a block of its own.
    pub fn len(self, version: u64) -> usize {
        let mixed = mix(self.0, version) as usize;
        let longest = match mixed % 1024 {
            0 => 400 << 10,
            1..64 => 32 << 10,
            _ => 1 << 10,
        };
        16 + (mixed >> 10) % longest
    }

    /// The version and the name, over and over. The period is odd, so a shifted copy differs.
    pub fn value(self, version: u64) -> Vec<u8> {
        let period = [&version.to_le_bytes()[..], &self.0.to_le_bytes(), &[0xA5]].concat();
        let mut bytes = period.repeat(self.len(version).div_ceil(period.len()));
        bytes.truncate(self.len(version));
        bytes
    }

    /// Checks that `found` is a whole value of this name, and returns its version.
    #[track_caller]
    pub fn version_of(self, found: &[u8]) -> u64 {
        let version = found.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes));
        check(found == self.value(version), "value: it is torn, or another key's");
        version
    }
}

/// One key in an engine's storage, which a cache follows.
#[derive(Default)]
pub struct Record {
    stored: AtomicU64,
    /// The version of the last write that has returned. Its Release pairs with readers' Acquire.
    settled: AtomicU64,
    writing: Mutex<()>,
}

impl Record {
    pub fn many(count: u64) -> Vec<Self> {
        (0..count).map(|_| Self::default()).collect()
    }

    /// What a loader would read.
    pub fn stored(&self) -> u64 {
        self.stored.load(Relaxed)
    }

    /// Stores a new version. If `tell_cache` returns, no older one may be served from then on.
    pub fn write(&self, tell_cache: impl FnOnce(u64)) {
        let _writing = lock(&self.writing);
        let version = self.stored.fetch_add(1, Relaxed) + 1;
        tell_cache(version);
        self.settled.store(version, Release);
    }

    pub fn begin_read(&self) -> Read<'_> {
        Read { record: self, oldest: self.settled.load(Acquire) }
    }
}

pub struct Read<'a> {
    record: &'a Record,
    oldest: u64,
}

impl Read<'_> {
    #[track_caller]
    pub fn found(&self, version: u64) {
        let allowed = self.oldest..=self.record.stored();
        assert!(allowed.contains(&version), "stale value: version {version}, not {allowed:?}");
    }
}
