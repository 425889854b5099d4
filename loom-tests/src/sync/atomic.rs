//! Loom's atomics, with two gaps in its search closed.
//!
//! Loom remembers only the last access to an atomic, so a thread that loads and then stores hides
//! another thread's earlier load, and the order in which that load comes last is never tried.
//! Here every access first writes to a companion, which makes loom try both orders and
//! synchronises nothing.
//!
//! Loom also lets a compare-exchange outlive a later plain store that raced with it, which no
//! processor does. Here a store first looks at the latest write, which puts it after that one.

use std::cell::Cell;
use std::marker::PhantomData;
use std::ptr;

use loom::sync::atomic::{self, Ordering};

thread_local!(static LOADS_ARE_FRESH: Cell<bool> = const { Cell::new(false) });

/// During `work`, each load on any thread of the model sees the latest write.
pub fn with_fresh_loads<T>(work: impl FnOnce() -> T) -> T {
    LOADS_ARE_FRESH.set(true);
    let outcome = work();
    LOADS_ARE_FRESH.set(false);
    outcome
}

/// What every atomic type here consists of.
#[derive(Debug, Default)]
pub(super) struct Word {
    value: atomic::AtomicU64,
    companion: atomic::AtomicU64,
}

impl Word {
    fn new(value: u64) -> Self {
        Self { value: value.into(), companion: 0.into() }
    }

    #[track_caller]
    fn access(&self) -> &atomic::AtomicU64 {
        self.companion.store(0, Ordering::Relaxed);
        &self.value
    }

    #[track_caller]
    fn load(&self, order: Ordering) -> u64 {
        if LOADS_ARE_FRESH.get() {
            let latest = self.access().compare_exchange(u64::MAX, u64::MAX, order, order);
            return latest.unwrap_or_else(|bits| bits);
        }
        self.access().load(order)
    }

    #[track_caller]
    pub(super) fn store(&self, bits: u64, order: Ordering) {
        let value = self.access();
        // One step. Not a swap, which would pass on the releases of earlier writes.
        loom::stop_exploring();
        let _ = value.compare_exchange(u64::MAX, u64::MAX, Ordering::Relaxed, Ordering::Relaxed);
        value.store(bits, order);
        loom::explore();
    }

    /// Fails the model unless every access so far happens before this, and on any later one.
    pub(super) fn free(&mut self) {
        self.value.with_mut(|_| ());
    }
}

macro_rules! atomic {
    ($name:ident $(<$param:ident>)?, $type:ty, $to_bits:expr, $from_bits:expr) => {
        #[derive(Debug)]
        #[repr(transparent)]
        pub struct $name$(<$param>)?(Word, PhantomData<fn($type) -> $type>);

        impl$(<$param>)? Default for $name$(<$param>)? {
            fn default() -> Self {
                Self(Word::default(), PhantomData)
            }
        }

        impl$(<$param>)? $name$(<$param>)? {
            const TO_BITS: fn($type) -> u64 = $to_bits;
            const FROM_BITS: fn(u64) -> $type = $from_bits;

            pub fn new(value: $type) -> Self {
                Self(Word::new(Self::TO_BITS(value)), PhantomData)
            }

            #[track_caller]
            pub fn load(&self, order: Ordering) -> $type {
                Self::FROM_BITS(self.0.load(order))
            }

            #[track_caller]
            pub fn store(&self, value: $type, order: Ordering) {
                self.0.store(Self::TO_BITS(value), order);
            }

            #[track_caller]
            pub fn swap(&self, value: $type, order: Ordering) -> $type {
                Self::FROM_BITS(self.0.access().swap(Self::TO_BITS(value), order))
            }

            #[track_caller]
            pub fn compare_exchange(
                &self,
                old: $type,
                new: $type,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$type, $type> {
                let (old, new) = (Self::TO_BITS(old), Self::TO_BITS(new));
                let outcome = self.0.access().compare_exchange(old, new, success, failure);
                outcome.map(Self::FROM_BITS).map_err(Self::FROM_BITS)
            }
        }
    };
}

macro_rules! integer {
    ($name:ident, $type:ty) => {
        atomic!($name, $type, |value| value as u64, |bits| bits as $type);
        integer!($name, $type, fetch_add fetch_sub fetch_and fetch_or fetch_max fetch_min);
    };
    ($name:ident, $type:ty, $($update:ident)+) => {
        impl $name {$(
            #[track_caller]
            pub fn $update(&self, value: $type, order: Ordering) -> $type {
                let bits = self.0.access().$update(Self::TO_BITS(value), order);
                <$type>::try_from(bits).expect("a narrow atomic wrapped, which is not modelled")
            }
        )+}
    };
}

atomic!(AtomicBool, bool, u64::from, |bits| bits != 0);
atomic!(AtomicPtr<T>, *mut T, |pointer| pointer.expose_provenance() as u64, |bits| {
    ptr::with_exposed_provenance_mut(bits as usize)
});
integer!(AtomicU8, u8);
integer!(AtomicU32, u32);
integer!(AtomicU64, u64);
integer!(AtomicUsize, usize);
