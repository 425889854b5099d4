//! Calls that judge a value, when that is on disk.

use std::time::Duration;

use blockwash::Restart;
use futures::executor::block_on;

use super::rig::*;
use crate::workload::{MIB, value};

const SECOND: Duration = Duration::from_secs(1);

fn is_new(value: &[u8]) -> bool {
    value == b"new"
}

fn new() -> Result<Vec<u8>, ()> {
    Ok(b"new".to_vec())
}

#[test]
fn a_copy_is_judged_before_the_loader_runs_and_never_returns_once_it_is_replaced() {
    let (rig, restart) = (Rig::new(16 * MIB), || Restart::after_close("v1"));
    let cache = rig.pages(restart());
    let things = objects(cache.tenant(), restart());
    fill(&cache, 0..4);
    (0..4).for_each(|key| things.insert(key, value(key, LEN)).unwrap());
    evict(cache.tenant());
    for key in 0..2 {
        let (bytes, object) = (cache.entry(&key), things.entry(&key));
        bytes.get_or_reload(|it| key == 0 || is_new(it), new).unwrap();
        object.get_or_reload(|it| key == 0 || is_new(it), new).unwrap();
    }
    for key in 2..4 {
        let (bytes, object) = (cache.entry(&key), things.entry(&key));
        block_on(bytes.get_or_reload_async(|it| key == 2 || is_new(it), async { new() })).unwrap();
        block_on(object.get_or_reload_async(|it| key == 2 || is_new(it), async { new() })).unwrap();
    }
    for stats in [cache.stats(), things.stats()] {
        assert_eq!((stats.misses(), stats.disk().hits(), stats.loads()), (4, 4, 2));
    }
    evict(cache.tenant());
    close(cache);
    let cache = rig.pages(restart());
    let things = objects(cache.tenant(), restart());
    for (key, expected) in (0..).zip([value(0, LEN), b"new".into(), value(2, LEN), b"new".into()]) {
        assert!(
            *cache.fetch(&key).unwrap() == *expected && *things.fetch(&key).unwrap() == expected
        );
    }
}

#[test]
fn a_fetch_that_brings_the_old_value_back_during_a_reload_does_not_undo_it() {
    let rig = Rig::new(16 * MIB);
    let cache = rig.pages(Restart::cold());
    fill(&cache, 0..1);
    let slow = || {
        evict(cache.tenant());
        assert_eq!((count(&cache, 0..1), cache.stats().disk().hits()), (1, 1));
        new()
    };
    // The rejected value is no longer borrowed while the loader runs.
    cache.entry(&0).get_or_reload(is_new, slow).unwrap();
    assert_eq!(cache.fetch(&0).unwrap(), b"new");
}

#[test]
fn a_reload_after_the_close_is_a_change_that_the_next_pool_does_not_miss() {
    let (rig, restart) = (Rig::new(16 * MIB), || Restart::after_close("v1"));
    let cache = rig.pages(restart());
    fill(&cache, 0..1);
    close(cache.clone());
    cache.entry(&0).get_or_reload(is_new, new).unwrap();
    drop(cache);
    assert!(rig.pages(restart()).fetch(&0).is_none());
}

#[test]
fn a_life_runs_on_while_its_value_is_on_disk_so_a_refresh_comes_in_time() {
    let rig = Rig::new(16 * MIB);
    let cache = rig.pages(Restart::cold());
    let entry = || cache.entry(&0).time_to_live(60 * SECOND);
    let is_fresh = |_: &[u8]| entry().remaining_life().is_none_or(|life| life > 10 * SECOND);
    entry().insert(b"old").unwrap();
    for (pause, expected, life) in [(45, b"old", 15), (10, b"new", 60)] {
        evict(cache.tenant());
        rig.clock.advance(pause * SECOND);
        assert_eq!(entry().remaining_life(), None);
        assert_eq!(entry().get_or_reload(is_fresh, new).unwrap(), expected);
        assert_eq!(entry().remaining_life(), Some(life * SECOND));
    }
}

#[test]
fn conditional_writes_by_a_moved_key_or_on_the_cache_itself_judge_the_copy() {
    let rig = Rig::new(16 * MIB);
    let cache = rig.pages(Restart::cold());
    let things = objects(cache.tenant(), Restart::cold());
    fill(&cache, 0..3);
    (0..2).for_each(|key| things.insert(key, value(key, LEN)).unwrap());
    evict(cache.tenant());
    assert!(!things.owned_entry(0).insert_if_absent(vec![]).unwrap());
    things.owned_entry(1).insert(vec![]).unwrap();
    assert!(cache.peek(&0).is_none() && !cache.remove_if(&0, is_new));
    assert!(cache.remove_if(&1, |it| *it == *value(1, LEN)));
    assert_eq!(cache.insert_and_get(&2, b"new").unwrap(), b"new");
    evict(cache.tenant());
    assert!(count(&cache, 0..2) == 1 && cache.fetch(&2).unwrap() == b"new");
    assert!(*things.fetch(&0).unwrap() == value(0, LEN) && things.fetch(&1).unwrap().is_empty());
}
