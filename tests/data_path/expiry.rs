//! Times to live for each entry and times to idle, in both kinds of cache.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use blockwash::{Cache, CacheStats, Clock, ManualClock, ObjectCache, Pool, Tenant};

use crate::workload::*;

const SECOND: Duration = Duration::from_secs(1);

enum Either {
    Bytes(Cache<u64, [u8]>),
    Objects(ObjectCache<u64, ()>),
}

impl Either {
    fn insert(&self, key: u64, life: Option<Duration>) {
        match (self, life) {
            (Self::Bytes(it), Some(life)) => it.entry(&key).time_to_live(life).insert(&[0; 1000]),
            (Self::Bytes(it), None) => it.insert(&key, &[0; 1000]),
            (Self::Objects(it), Some(life)) => it.entry(&key).time_to_live(life).insert(()),
            (Self::Objects(it), None) => it.insert(key, ()),
        }
        .unwrap();
    }

    fn hit(&self, key: u64) -> bool {
        match self {
            Self::Bytes(it) => it.get(&key).is_some(),
            Self::Objects(it) => it.get(&key).is_some(),
        }
    }

    fn contains(&self, key: u64) -> bool {
        match self {
            Self::Bytes(it) => it.contains(&key),
            Self::Objects(it) => it.contains(&key),
        }
    }

    fn stats(&self) -> CacheStats {
        match self {
            Self::Bytes(it) => it.stats(),
            Self::Objects(it) => it.stats(),
        }
    }
}

fn tenant() -> (Tenant, ManualClock) {
    let clock = ManualClock::new();
    let pool = Pool::builder(32 * MIB).background_washer(false).clock(clock.clone());
    (pool.build().unwrap().add_tenant("tenant", UNLIMITED).unwrap(), clock)
}

fn both_kinds(live: Duration, idle: Duration, test: impl Fn(&Either, &ManualClock, &Tenant)) {
    for has_objects in [false, true] {
        let (tenant, clock) = tenant();
        let cache = if has_objects {
            let builder = tenant.object_cache_builder("cache", |_, ()| 1000);
            Either::Objects(builder.time_to_live(live).time_to_idle(idle).create().unwrap())
        } else {
            let builder = tenant.cache_builder("cache");
            Either::Bytes(builder.time_to_live(live).time_to_idle(idle).create().unwrap())
        };
        test(&cache, &clock, &tenant);
        tenant.pool().validate();
    }
}

#[test]
fn an_entrys_own_time_to_live_replaces_its_caches_in_both_directions() {
    both_kinds(10 * SECOND, Duration::MAX, |cache, clock, _| {
        let lives = [Some(SECOND), None, Some(100 * SECOND), Some(Duration::MAX)];
        (0..4).for_each(|key| cache.insert(key, lives[key as usize]));
        for (expired, wait) in [(0, 999), (1, 1), (1, 8999), (2, 1), (3, 90_000), (3, 1 << 42)] {
            clock.advance(Duration::from_millis(wait));
            assert!((0..4).all(|key| cache.hit(key) == (key >= expired)), "{expired} {wait}");
        }
    });
}

#[test]
fn expired_entries_give_their_room_back_beside_lasting_ones_and_count_apart() {
    both_kinds(Duration::MAX, Duration::MAX, |cache, clock, tenant| {
        let life = |key| if key % 10 == 0 { 3600 * SECOND } else { SECOND };
        (0..10_000).for_each(|key| cache.insert(key, Some(life(key))));
        clock.advance(SECOND);
        cache.insert(1, None);
        tenant.pool().wash();
        let stats = cache.stats();
        assert_eq!((stats.entries(), stats.expiries()), (1001, 9000));
        assert_eq!(stats.evictions(), 0);
        assert!(tenant.stats().bytes() < 3 * MIB);
    });
}

#[test]
fn hits_keep_an_entry_from_idling_but_peeks_do_not() {
    both_kinds(Duration::MAX, 32 * SECOND, |cache, clock, tenant| {
        (0..3).for_each(|key| cache.insert(key, None));
        for second in 1..=320 {
            clock.advance(SECOND);
            tenant.pool().wash();
            assert!(cache.hit(0) && (second % 31 != 0 || cache.hit(1)));
            assert_eq!(cache.contains(2), second < 32);
        }
        clock.advance(30 * SECOND);
        assert!(cache.contains(0));
        clock.advance(2 * SECOND);
        assert!(!cache.hit(0));
    });
}

#[test]
fn a_time_to_live_ends_an_entry_that_is_never_idle() {
    both_kinds(100 * SECOND, 10 * SECOND, |cache, clock, _| {
        cache.insert(0, None);
        cache.insert(1, Some(50 * SECOND));
        for second in 1..=100 {
            clock.advance(SECOND);
            assert_eq!((cache.hit(0), cache.hit(1)), (second < 100, second < 50));
        }
    });
}

#[test]
fn what_could_never_be_served_is_not_stored_and_still_replaces_the_old_value() {
    both_kinds(Duration::MAX, Duration::MAX, |cache, _, tenant| {
        cache.insert(0, None);
        let before = tenant.stats().bytes();
        (0..10_000).for_each(|key| cache.insert(key, Some(Duration::ZERO)));
        assert!(!cache.contains(0) && tenant.stats().bytes() <= before);
    });
    for (live, idle) in [(Duration::ZERO, Duration::MAX), (SECOND, Duration::ZERO)] {
        both_kinds(live, idle, |cache, _, _| {
            cache.insert(0, None);
            assert_eq!((cache.stats().inserts(), cache.stats().bytes()), (0, 0));
        });
    }
}

#[test]
fn every_way_of_storing_returns_a_value_that_expires_at_once() {
    let rows = lone_rows(8 * MIB);
    let passing = || rows.entry(&1).time_to_live(Duration::ZERO);
    rows.insert(&1, b"old").unwrap();
    let mut room = passing().reserve(3).unwrap();
    room.copy_from_slice(b"new");
    assert!(rows.contains(&1) && room.publish().unwrap() == b"new");
    assert_eq!(passing().insert_and_get(b"new").unwrap(), b"new");
    assert_eq!(passing().get_or_insert_with(|| *b"new"), b"new");
    assert_eq!(passing().get_or_fill(1, |_| Ok::<_, ()>(())).unwrap(), [0]);
    assert_eq!(passing().compute(|_| Some(*b"new")).unwrap().unwrap(), b"new");
    assert_eq!((rows.stats().inserts(), rows.stats().entries()), (1, 0));
}

#[test]
fn an_expired_value_is_absent_to_every_update() {
    let (tenant, clock) = tenant();
    let counts = tenant.typed_cache::<u8, u32>("counts").unwrap();
    (0..3).for_each(|key| counts.entry(&key).time_to_live(SECOND).insert(&7).unwrap());
    clock.advance(SECOND);
    assert!(
        !counts.entry(&0).replace_if(&8, |_| true).unwrap()
            && !counts.entry(&0).remove_if(|_| true)
    );
    assert_eq!(counts.entry(&1).compute(|old| Some(*old.unwrap_or(&0))).unwrap().unwrap(), 0);
    assert!(counts.entry(&2).insert_if_absent(&8).unwrap());
}

#[test]
fn a_slow_hit_does_not_revive_an_entry_that_others_have_found_expired() {
    both_kinds(Duration::MAX, 10 * SECOND, |cache, clock, _| {
        for is_seen in [true, false] {
            cache.insert(0, None);
            clock.advance(9 * SECOND);
            let slow = || {
                clock.advance(SECOND);
                !is_seen || !cache.contains(0)
            };
            let is_served = match cache {
                Either::Bytes(it) => it.entry(&0).get_if(|_| slow()).is_some(),
                Either::Objects(it) => it.entry(&0).get_if(|_| slow()).is_some(),
            };
            assert_eq!((is_served, cache.hit(0)), (!is_seen, false));
        }
    });
}

#[test]
fn a_life_starts_when_a_slow_fill_is_published() {
    for (live, idle) in [(5 * SECOND, Duration::MAX), (5 * SECOND, 60 * SECOND)] {
        both_kinds(live, idle, |cache, clock, tenant| {
            let Either::Bytes(pages) = cache else { return };
            let slow = || clock.advance(100 * SECOND);
            let fills: [&dyn Fn(); 4] = [
                &|| _ = pages.entry(&0).get_or_fill(1, |_| Ok::<_, ()>(()).map(|()| slow())),
                &|| _ = pages.entry(&0).reserve(1).inspect(|_| slow()).unwrap().publish(),
                &|| _ = pages.get_or_insert_with(&0, || (slow(), [0]).1),
                &|| _ = pages.entry(&0).compute(|_| (slow(), Some([0])).1),
            ];
            for fill in fills {
                fill();
                clock.advance(4 * SECOND);
                tenant.pool().wash();
                assert!(cache.hit(0));
                clock.advance(SECOND);
                tenant.pool().wash();
                assert_eq!((cache.hit(0), cache.stats().entries()), (false, 0));
            }
        });
    }
}

#[test]
fn after_a_clock_steps_back_no_entry_returns_and_new_ones_get_their_whole_lives() {
    struct Wall(AtomicU64);
    impl Clock for Wall {
        fn now(&self) -> Duration {
            Duration::from_secs(self.0.load(Relaxed))
        }
    }
    let wall = Arc::new(Wall(AtomicU64::new(1_800_000_000)));
    let pool = Pool::builder(8 * MIB).background_washer(false).clock(Arc::clone(&wall));
    let tenant = pool.build().unwrap().add_tenant("tenant", UNLIMITED).unwrap();
    let cache: Rows = tenant.cache_builder("rows").time_to_live(60 * SECOND).create().unwrap();
    let set = |seconds: i64| wall.0.fetch_add(seconds as u64, Relaxed);
    fill(&cache, 0..20_000, KIB);
    set(60);
    assert!(!cache.contains(&19_999));
    set(-86_400);
    fill(&cache, 20_000..24_000, KIB);
    set(59);
    tenant.pool().wash();
    assert_eq!((kept(&cache, 0..20_000), kept(&cache, 20_000..24_000)), (0, 4000));
    set(1);
    tenant.pool().wash();
    assert_eq!(cache.stats().entries(), 0);
}
