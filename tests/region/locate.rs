//! One region at a time: bounds, newer against older, and expiry.

use std::time::Duration;

use blockwash::region::Locator::{EndKey, Id};
use blockwash::region::{Backoff, Epoch, Error, KeyRange, Peer, RegionCache, RegionInfo};

use super::rig::{MINUTE, Rig, halves, many, name, region, whole};

#[test]
fn start_is_inclusive_end_is_exclusive_and_an_empty_end_is_infinity() {
    let rig = Rig::new(halves());
    for (key, id) in [(&b""[..], 1), (b"l\xff\xff", 1), (b"m", 2), (b"m\0", 2), (&[0xff; 99], 2)] {
        assert_eq!(rig.locate(key).unwrap().id(), id);
    }
    assert_eq!(rig.region_calls(), 2);
}

#[test]
fn an_end_key_at_a_split_gives_the_left_region_and_an_empty_one_the_last() {
    let rig = Rig::new(halves());
    rig.locate("m").unwrap();
    assert_eq!(rig.cached(EndKey(b"m")), None);
    for (end, id) in [(&b"m"[..], 1), (b"m\0", 2), (b"", 2), (b"\0", 1)] {
        assert_eq!(rig.locate(EndKey(end)).unwrap().id(), id);
    }
    assert_eq!(rig.region_calls(), 2);
}

#[test]
fn a_key_between_cached_regions_is_a_miss() {
    let rig = Rig::new(vec![]);
    rig.insert(&[region(1, "b", "d", 1), region(2, "f", "h", 1)]).unwrap();
    for key in ["a", "d", "e", "h"] {
        assert_eq!(rig.cached(key), None);
    }
    for end in ["b", "e", "f", "i", ""] {
        assert_eq!(rig.cached(EndKey(end.as_bytes())), None);
    }
    assert_eq!(
        (rig.cached_id(Id(2)), rig.cached_id(Id(3)), rig.region_calls()),
        (Some(2), None, 0)
    );
}

#[test]
fn a_merged_region_removes_all_that_it_covers() {
    let rig = Rig::new(vec![]);
    rig.insert(&many(500)).unwrap();
    let covered = rig.cached(Id(499)).unwrap();
    rig.insert(&[region(900, &format!("{}x", name(2)), "", 2)]).unwrap();
    assert_eq!((rig.stats().regions(), rig.cached_id(&name(1))), (3, Some(1)));
    assert_eq!((rig.cached_id(&name(2)), rig.cached_id(&name(499))), (None, Some(900)));
    assert_eq!(rig.cached(Id(499)), None);
    assert!(rig.target(&covered, Default::default()).unwrap().is_none());
}

#[test]
fn an_older_region_never_replaces_newer_entries_even_invalidated_ones() {
    let rig = Rig::new(vec![]);
    rig.insert(&halves()).unwrap();
    assert_eq!(rig.insert(&[region(2, "", "", 1), region(7, "x", "", 1)]), Ok(0));
    assert_eq!((rig.cached_id("a"), rig.cached_id("z")), (Some(1), Some(2)));

    rig.insert(&[region(1, "", "", 3)]).unwrap();
    rig.cached("a").unwrap().invalidate();
    assert_eq!((rig.insert(&halves()), rig.cached("z")), (Ok(0), None));
}

#[test]
fn an_older_peer_list_does_not_replace_a_newer_one() {
    let rig = Rig::new(vec![]);
    rig.insert(&[whole(5, &[Peer::voter(15, 5)])]).unwrap();
    assert_eq!(rig.insert(&[whole(4, &[Peer::voter(14, 4)])]), Ok(0));
    assert_eq!(rig.cached("a").unwrap().epoch().conf_ver(), 5);
}

#[test]
fn an_expired_entry_no_longer_blocks_a_lower_epoch() {
    let rig = Rig::new(halves());
    rig.insert(&[region(1, "", "", 99)]).unwrap();
    rig.clock.advance(12 * MINUTE);
    assert_eq!(rig.locate("z").unwrap().id(), 2);
}

#[test]
fn a_region_reloaded_by_id_after_a_split_is_not_returned_for_its_old_keys() {
    let rig = Rig::new(halves());
    rig.insert(&[region(1, "", "", 1)]).unwrap();
    rig.cached("z").unwrap().invalidate();
    assert_eq!(rig.locate(Id(1)).unwrap().range(), &KeyRange::new("", "m"));
    assert_eq!((rig.cached("z"), rig.locate("z").unwrap().id()), (None, 2));
}

#[test]
fn a_region_that_has_moved_leaves_its_old_keys() {
    let rig = Rig::new(vec![]);
    rig.insert(&[region(1, "a", "c", 1)]).unwrap();
    rig.insert(&[region(1, "x", "z", 5)]).unwrap();
    assert_eq!((rig.cached("a"), rig.stats().regions()), (None, 1));
}

#[test]
fn empty_and_misplaced_replies_are_asked_for_again() {
    let rig = Rig::new(halves());
    rig.script().replies = [Ok(vec![]), Ok(vec![region(1, "", "m", 2)])].into();
    assert_eq!(rig.locate("z").unwrap().id(), 2);
    assert_eq!(rig.script().sleeps.len(), 2);
}

#[test]
fn a_key_that_no_region_has_fails_after_the_budget_and_an_unknown_id_at_once() {
    let rig = Rig::with(vec![], |builder| builder.driver_backoff(Backoff::new(MINUTE)));
    assert!(matches!(rig.locate(Id(5)), Err(Error::NoSuchRegion { region: 5, .. })));
    assert_eq!(rig.locate("a"), Err(Error::Unavailable));
    assert_eq!(rig.script().sleeps.iter().sum::<Duration>(), MINUTE);
}

#[test]
fn malformed_regions_are_errors_and_leave_the_cache_as_it_was() {
    let with_peers = |count| {
        let peers = (0..count).map(|id| Peer::voter(id, id));
        RegionInfo::new(9, KeyRange::new("", ""), Epoch::new(9, 9), peers)
    };
    for bad in [region(9, "z", "a", 9), region(9, "m", "m", 9), with_peers(0), with_peers(256)] {
        let rig = Rig::new(halves());
        rig.locate("a").unwrap();
        let batch = vec![region(3, "", "", 8), bad.clone()];
        rig.script().replies = [Ok(vec![bad]), Ok(batch.clone())].into();
        assert!(matches!(rig.locate("z"), Err(Error::Malformed(_))));
        let scanned = rig.locate_ranges(&[KeyRange::new("", "")]);
        assert!(matches!(scanned, Err(Error::Malformed(_))));
        assert!(rig.insert(&batch).is_err());
        assert_eq!((rig.cached_id("a"), rig.stats().regions()), (Some(1), 1));
    }
}

#[test]
fn unused_regions_expire_after_ten_minutes_plus_jitter_and_used_ones_stay() {
    let expired_after = |seconds| {
        let rig = Rig::new(vec![]);
        rig.insert(&many(100)).unwrap();
        for _ in 0..5 {
            rig.clock.advance(10 * MINUTE - Duration::from_nanos(1));
            assert!((0..100).all(|id| rig.cached(Id(id)).is_some()));
        }
        rig.clock.advance(Duration::from_secs(seconds));
        (0..100).filter(|&id| rig.cached(Id(id)).is_none()).count()
    };
    assert!((25..75).contains(&expired_after(630)));
    assert_eq!(expired_after(661), 100);
}

#[test]
fn a_region_with_a_down_peer_is_refreshed_even_in_constant_use() {
    let (leader, follower) = (Peer::voter(11, 1), Peer::voter(12, 2));
    let rig = Rig::new(vec![whole(1, &[leader, follower.down()])]);
    rig.locate("a").unwrap();
    rig.script().regions = vec![whole(1, &[leader, follower])];
    for _ in 0..3600 {
        rig.clock.advance(Duration::from_secs(1));
        rig.locate("a").unwrap();
    }
    assert!(rig.cached("a").unwrap().peers().eq([leader, follower]));
    assert_eq!(rig.region_calls(), 2);
}

#[test]
fn a_region_that_is_loaded_again_takes_the_drivers_new_leader() {
    let rig = Rig::new(halves());
    rig.locate("a").unwrap();
    rig.script().regions = vec![region(1, "", "m", 2).led_by(13)];
    rig.clock.advance(12 * MINUTE);
    assert_eq!(rig.leader_of("a").peer().id(), 13);
}

#[test]
fn the_priority_can_be_changed_but_not_to_zero() {
    let rig = Rig::new(vec![]);
    rig.set_priority(7).unwrap();
    assert!(matches!(rig.set_priority(0), Err(blockwash::Error::InvalidSetting { .. })));
    assert_eq!((rig.priority(), rig.stats().cache().priority()), (7, 7));
}

#[test]
fn bad_settings_and_taken_names_are_refused() {
    let rig = Rig::new(vec![]);
    let builder = |name| RegionCache::builder(&rig.tenant, name, Rig::driver(vec![]));
    for bad in [
        builder("b").scan_batch(0),
        builder("b").store_limit(0),
        builder("b").priority(0),
        builder("b").idle_timeout(Duration::ZERO),
        builder("b").down_peer_refresh(Duration::ZERO),
    ] {
        assert!(matches!(bad.create(), Err(blockwash::Error::InvalidSetting { .. })));
    }
    assert!(matches!(builder("regions").create(), Err(blockwash::Error::DuplicateCache { .. })));
    let lasting = builder("b").idle_timeout(Duration::MAX).create().unwrap();
    lasting.insert(&halves()).unwrap();
    assert!(lasting.cached("a").is_some());
}
