//! Reserve, fill in place, publish.

use blockwash::Error;

use crate::workload::*;

#[test]
fn a_value_is_published_where_it_was_filled_and_not_before() {
    let cache = lone_rows(4 * MIB);
    cache.insert(&1, b"old").unwrap();
    let mut room = cache.entry(&1).reserve(4).unwrap();
    room.copy_from_slice(b"rows");
    let place = room.as_ptr();
    assert_eq!(*cache.get(&1).unwrap(), *b"old");
    assert_eq!(room.publish().unwrap().as_ptr(), place);
    let found = cache.get(&1).unwrap();
    assert_eq!((&*found, found.as_ptr()), (&b"rows"[..], place));
}

#[test]
fn dropped_reservations_publish_nothing_and_their_room_comes_back() {
    let cache = lone_rows(4 * MIB);
    fill(&cache, 0..500, KIB);
    for key in (0..1000).cycle().take(20_000) {
        cache.entry(&key).reserve(KIB).unwrap().fill(0xEE);
    }
    assert_eq!(kept(&cache, 500..1000), 0);
    assert_eq!(read_through(&cache, 0..500, KIB), 1.0);
    cache.tenant().pool().validate();
}

#[test]
fn a_reservation_never_shows_bytes_left_by_another_entry_or_tenant() {
    let pool = threadless(4 * MIB);
    let (secrets, ours) = (rows(&pool, "secrets", UNLIMITED), rows(&pool, "ours", UNLIMITED));
    for len in [1, 100, 5 * KIB, 300 * KIB, MIB] {
        let (secret, zeros) = (vec![0xFF; len], vec![0; len]);
        let keys = 0..(8 * MIB / (len + 100)) as u64;
        keys.clone().for_each(|key| secrets.insert(&key, &secret).unwrap());
        secrets.clear();
        for key in keys {
            let mut room = ours.entry(&key).reserve(len).unwrap();
            assert!(*room == *zeros, "{len} bytes");
            room.fill(0xFF);
        }
    }
}

#[test]
fn a_reservation_lasts_through_any_washing_and_on_another_thread() {
    let cache = lone_rows(4 * MIB);
    let mut room = cache.entry(&1).reserve(KIB).unwrap();
    room[..100].copy_from_slice(&value(1, 100));
    flood(&cache, 16 * MIB);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            room[100..].copy_from_slice(&value(1, KIB)[100..]);
            room.publish().unwrap();
        });
    });
    assert_eq!(*cache.get(&1).unwrap(), *value(1, KIB));
}

#[test]
fn of_two_reservations_the_one_published_last_wins() {
    let cache = lone_rows(4 * MIB);
    let (first, second) =
        (cache.entry(&1).reserve(1).unwrap(), cache.entry(&1).reserve(2).unwrap());
    second.publish().unwrap();
    first.publish().unwrap();
    assert_eq!(*cache.get(&1).unwrap(), [0]);
}

#[test]
fn a_reservation_made_before_an_invalidation_leaves_its_key_without_a_value() {
    let invalidations: [fn(&Rows); 2] = [|cache| cache.drop_group(7), Rows::clear];
    for invalidate in invalidations {
        let cache = lone_rows(4 * MIB);
        let room = cache.entry(&1).group(7).reserve(2).unwrap();
        invalidate(&cache);
        cache.insert(&1, b"older than the publishing").unwrap();
        assert_eq!(*room.publish().unwrap(), [0, 0]);
        assert!(!cache.contains(&1));
    }
}

#[test]
fn bytes_that_are_no_value_of_the_type_are_refused_like_any_overwrite() {
    let numbers = lone_tenant(4 * MIB).typed_cache::<u8, u64>("numbers").unwrap();
    numbers.insert(&1, &7).unwrap();
    let refused = numbers.entry(&1).reserve(7).unwrap().publish();
    assert!(matches!(refused, Err(Error::InvalidValue { len: 7, .. })));
    assert!(!numbers.contains(&1));
}
