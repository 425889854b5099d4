//! Safe code at its worst: leaked guards, lying traits, calls from dying threads.

use std::cell::RefCell;
use std::convert::Infallible;
use std::mem::forget;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use blockwash::{Claim, Clock, Data, Error, LoadError, Pool};
use bytemuck::TransparentWrapper;

use crate::workload::*;

/// Leaks one of every guard, each on a key of its own.
fn forget_every_guard(cache: &Rows) {
    fill(cache, 0..3, KIB);
    (0..100).for_each(|_| forget(cache.get(&0)));
    forget(cache.get(&1).unwrap().to_handle());
    let (mut entries, mut batch) = (cache.iter(), cache.get_many(&[0, 1, 2]));
    assert!(entries.next().is_some() && batch.next().is_some());
    forget((entries, batch));
    forget(cache.entry(&3).reserve(KIB).unwrap());
    forget((cache.entry(&4).claim(), cache.entry(&4).claim()));
    let Claim::Load(load) = cache.entry(&5).claim() else { unreachable!() };
    forget(load.reserve(KIB).unwrap());
    forget(cache.tenant().charge(KIB).unwrap());
}

#[test]
fn forgotten_guards_cost_their_own_blocks_and_nothing_else() {
    // On a thread of its own, since leaked values use up that thread's slots.
    let run = || {
        for pool in without_and_with_thread(4 * MIB) {
            let cache = rows(&pool, "acme", UNLIMITED);
            forget_every_guard(&cache);
            flood(&cache, 12 * MIB);
            assert_eq!(kept(&cache, 3..6), 0);
            assert!((1..MIB / 2).contains(&cache.tenant().stats().pinned_bytes()));

            let waited =
                cache.entry(&4).wait_at_most(Duration::ZERO).get_or_load(|| Err::<Vec<u8>, _>(()));
            assert_eq!(waited.unwrap_err(), LoadError::TimedOut);
            cache.remove(&4);
            cache.get_or_load(&4, || Ok::<_, Infallible>(value(4, KIB))).unwrap();
            read_through(&cache, 0..6, KIB);

            pool.remove_tenant("acme");
            flood(&rows(&pool, "acme", UNLIMITED), 12 * MIB);
            pool.validate();
        }
    };
    thread::spawn(run).join().unwrap();
}

#[test]
fn values_forgotten_in_pools_that_are_gone_pin_nothing_in_a_new_one() {
    let run = || {
        for _ in 0..30 {
            let cache = lone_rows(4 * MIB);
            fill(&cache, 0..1, KIB);
            assert_eq!(cache.tenant().stats().pinned_bytes(), 0);
            forget(cache.get(&0));
        }
    };
    thread::spawn(run).join().unwrap();
}

/// Bytes whose first says how the trait misbehaves.
#[derive(Debug, TransparentWrapper)]
#[repr(transparent)]
struct Liar([u8]);

impl Liar {
    const HONEST: u8 = 0;
    const REJECTS_ITSELF: u8 = 1;
    const PANICS_WHEN_STORED: u8 = 2;
    const PANICS_WHEN_READ: u8 = 3;
    const CHANGES_ITS_LENGTH: u8 = 4;
    const POINTS_ELSEWHERE: u8 = 5;
}

impl Data for Liar {
    const ALIGN: usize = 1;

    fn as_bytes(&self) -> &[u8] {
        static CALLS: AtomicUsize = AtomicUsize::new(0);
        match self.0[0] {
            Self::PANICS_WHEN_STORED => resume_unwind(Box::new(())),
            Self::CHANGES_ITS_LENGTH => &self.0[..=CALLS.fetch_add(997, Relaxed) % self.0.len()],
            _ => &self.0,
        }
    }

    fn from_bytes(bytes: &[u8]) -> Option<&Self> {
        match bytes[0] {
            Self::REJECTS_ITSELF => None,
            Self::PANICS_WHEN_READ => resume_unwind(Box::new(())),
            Self::POINTS_ELSEWHERE => Some(Self::wrap_ref(&[Self::POINTS_ELSEWHERE; 9000])),
            _ => Some(Self::wrap_ref(bytes)),
        }
    }
}

#[test]
fn a_lying_or_panicking_data_type_harms_only_its_own_calls() {
    let tenant = lone_tenant(4 * MIB);
    let cache =
        tenant.cache_builder::<Liar, Liar>("liars").on_evict(|_, _, _| ()).create().unwrap();
    let samples: Vec<_> = (0..=Liar::POINTS_ELSEWHERE).map(|mode| [mode; 2000]).collect();
    let liars = || samples.iter().map(|bytes| Liar::wrap_ref(bytes));
    for (key, value) in liars().flat_map(|key| liars().map(move |value| (key, value))) {
        let check = |found: &Liar| assert!(found.0.iter().all(|&byte| byte == value.0[0]));
        let attempts: [&dyn Fn(); 6] = [
            &|| _ = cache.get_or_load(key, || Ok::<_, Infallible>(value)).map(|got| check(&got)),
            &|| _ = cache.entry(key).insert_and_get(value).map(|got| check(&got.to_handle())),
            &|| _ = cache.insert(key, value),
            &|| _ = cache.get(key).map(|got| check(&got)),
            &|| cache.iter().for_each(|(_, got)| check(&got)),
            &|| _ = cache.remove(key),
        ];
        for attempt in attempts {
            let panic = catch_unwind(AssertUnwindSafe(attempt)).err();
            assert!(
                panic.is_none_or(|panic| panic.is::<()>()),
                "a panic that is not the type's own"
            );
        }
        cache.clear();
        assert_eq!(tenant.stats().pinned_bytes(), 0);
        tenant.pool().validate();
    }
    let honest = Liar::wrap_ref(&[Liar::HONEST]);
    cache.insert(honest, honest).unwrap();
    assert!(cache.contains(honest));
}

#[test]
fn a_data_type_with_an_impossible_alignment_is_refused() {
    struct Crooked<const ALIGN: usize>;
    impl<const ALIGN: usize> Data for Crooked<ALIGN> {
        const ALIGN: usize = ALIGN;
        fn as_bytes(&self) -> &[u8] {
            &[]
        }
        fn from_bytes(_: &[u8]) -> Option<&Self> {
            Some(&Self)
        }
    }
    let tenant = lone_tenant(4 * MIB);
    let errors = [
        tenant.typed_cache::<u8, Crooked<0>>("none").unwrap_err(),
        tenant.typed_cache::<Crooked<3>, u64>("odd").unwrap_err(),
        tenant.typed_cache::<u8, Crooked<{ 1 << 30 }>>("huge").unwrap_err(),
    ];
    assert!(errors.iter().all(|error| matches!(error, Error::InvalidSetting { .. })));
}

struct ClockFn<F>(F);

impl<F: Fn() -> Duration + Send + Sync + 'static> Clock for ClockFn<F> {
    fn now(&self) -> Duration {
        self.0()
    }
}

fn timed_by(clock: impl Fn() -> Duration + Send + Sync + 'static) -> Rows {
    let pool = Pool::builder(4 * MIB).clock(ClockFn(clock)).build().unwrap();
    let tenant = pool.add_tenant("acme", UNLIMITED).unwrap();
    tenant.cache_builder("rows").time_to_live(Duration::from_secs(1)).create().unwrap()
}

#[test]
fn a_clock_that_jumps_about_and_panics_causes_no_wrong_value() {
    let calls = AtomicU64::new(0);
    let cache = timed_by(move || match calls.fetch_add(1, Relaxed) % 7 {
        0 => resume_unwind(Box::new(())),
        1 => Duration::MAX,
        call => Duration::from_millis(call * call * 50),
    });
    let mut completed = 0;
    for key in (0..3000).cycle().take(12_000) {
        let traffic = || match key % 4 {
            0 => _ = cache.entry(&key).insert_if_absent(&value(key, 2 * KIB)),
            1 => _ = cache.get_or_load(&key, || Ok::<_, Infallible>(value(key, 2 * KIB))),
            _ => _ = read_through(&cache, [key, key], 2 * KIB),
        };
        match catch_unwind(AssertUnwindSafe(traffic)) {
            Ok(()) => completed += 1,
            Err(panic) => assert!(panic.is::<()>(), "a panic that is not the clock's own"),
        }
    }
    assert!(completed > 1000 && cache.stats().evictions() + cache.stats().expiries() > 0);
    wait_until(|| cache.tenant().stats().pinned_bytes() == 0);
    cache.tenant().pool().validate();
}

#[test]
fn an_overwrite_that_panics_in_the_clock_leaves_a_whole_value() {
    let broken = Arc::new(AtomicBool::new(false));
    let is_broken = Arc::clone(&broken);
    let cache = timed_by(move || {
        if is_broken.load(Relaxed) { resume_unwind(Box::new(())) } else { Duration::ZERO }
    });
    cache.insert(&1, b"old").unwrap();
    broken.store(true, Relaxed);
    assert!(catch_unwind(AssertUnwindSafe(|| cache.insert(&1, b"new"))).is_err());
    broken.store(false, Relaxed);
    assert!(cache.get(&1).is_none_or(|found| *found == *b"old"));
    cache.insert(&1, b"newest").unwrap();
    assert_eq!(*cache.get(&1).unwrap(), *b"newest");
}

#[test]
fn a_clock_may_use_the_pool() {
    static OTHER: OnceLock<Rows> = OnceLock::new();
    let cache = timed_by(|| {
        if let Some(other) = OTHER.get() {
            _ = (other.insert(&1, b"tick"), other.get(&1), other.stats());
        }
        Duration::ZERO
    });
    OTHER.set(cache.tenant().typed_cache("other").unwrap()).unwrap();
    read_through(&cache, (0..3000).flat_map(|key| [key, key]), 4 * KIB);
    assert!(cache.stats().evictions() > 0 && OTHER.get().unwrap().stats().inserts() > 0);
}

#[test]
fn a_thread_local_destructor_may_use_a_cache() {
    struct AtExit(Rows, mpsc::Sender<f64>);
    impl Drop for AtExit {
        fn drop(&mut self) {
            let held = self.0.get_or_load(&0, || Ok::<_, Infallible>(value(0, KIB))).unwrap();
            self.0.remove(&0);
            flood(&self.0, 6 * MIB);
            fill(&self.0, 1..10, KIB);
            assert!(*held == *value(0, KIB));
            self.1.send(read_through(&self.0, 1..10, KIB)).unwrap();
        }
    }
    thread_local!(static AT_EXIT: RefCell<Option<AtExit>> = const { RefCell::new(None) });

    // The pool's own thread-locals are made before this one, after it, or only by its destructor.
    for (read_before, read_after) in [(1, 0), (0, 1), (0, 0)] {
        let (cache, (sender, hit_ratio)) = (lone_rows(4 * MIB), mpsc::channel());
        let own = cache.clone();
        let thread = thread::spawn(move || {
            read_through(&own, 0..read_before, KIB);
            AT_EXIT.set(Some(AtExit(own.clone(), sender)));
            read_through(&own, 0..read_after, KIB);
        });
        thread.join().unwrap();
        assert_eq!(hit_ratio.recv(), Ok(1.0));
        assert_eq!(cache.tenant().stats().pinned_bytes(), 0);
    }
}

#[test]
fn hundreds_of_threads_at_once_and_in_turn_are_all_served_and_counted() {
    let (cache, together) = (lone_rows(16 * MIB), Barrier::new(300));
    fill(&cache, 0..10, 100);
    let read = || {
        let held = cache.get(&0).unwrap();
        together.wait();
        assert_eq!(read_through(&cache, 1..10, 100), 1.0);
        assert!(*held == *value(0, 100));
    };
    for _ in 0..3 {
        thread::scope(|scope| (0..300).for_each(|_| _ = scope.spawn(read)));
    }
    assert_eq!(cache.stats().hits(), 3 * 300 * 10);
    assert_eq!(cache.tenant().stats().pinned_bytes(), 0);
}
