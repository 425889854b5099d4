//! Loads and clearing against writes, through the public API of a pool without a thread.

use std::sync::atomic::AtomicUsize;

use loom_tests::notify::Callback;
use loom_tests::sync::{AtomicU8, Ordering::Relaxed, with_fresh_loads};
use loom_tests::{Cache, Claim, Pool, Quota, Tenant, model, race};

use crate::rig::{KEY, NEW, OLD};

/// Large, so that a block is expected to hold few entries and the index stays small.
type Value = [u8; LEN];
pub const LEN: usize = 2048;

pub fn tenant() -> Tenant {
    let pool = Pool::builder(Pool::MIN_BUDGET).background_washer(false).build().unwrap();
    pool.add_tenant("tenant", Quota::new(0, Pool::MIN_BUDGET)).unwrap()
}

/// An empty cache with its generation and a block open already, which keeps that out of the race.
pub fn cache(tenant: &Tenant, name: &str) -> Cache<u8, Value> {
    let cache = tenant.typed_cache(name).unwrap();
    cache.insert(&KEY, &[0; LEN]).unwrap();
    cache.remove(&KEY);
    cache
}

/// A race without two things that multiply the executions, and that other models cover: loads that
/// see old values, and drops of objects, which writers leave for later as they do in a listener.
pub fn narrow_race<A, B: Send>(
    here: impl FnOnce() -> A,
    there: impl FnOnce() -> B + Send,
) -> (A, B) {
    fn in_callback<T>(work: impl FnOnce() -> T) -> T {
        let _callback = Callback::enter();
        work()
    }
    with_fresh_loads(|| race(|| in_callback(here), || in_callback(there)))
}

/// Not `get_or_load`, which tells threads apart by a thread-local that loom's threads share.
fn load(cache: &Cache<u8, Value>, loader: impl FnOnce() -> u8) -> u8 {
    loop {
        match cache.entry(&KEY).claim() {
            Claim::Hit(value) => return value[0],
            Claim::Load(load) => return load.finish(&[loader(); LEN]).unwrap()[0],
            Claim::Wait(wait) => {
                if let Some(value) = wait.wait() {
                    return value[0];
                }
            }
        }
    }
}

pub fn get(cache: &Cache<u8, Value>) -> Option<u8> {
    cache.get(&KEY).map(|value| value[0])
}

/// The source is relaxed, so only the cache orders the change to it before the load.
#[test]
fn load_does_not_outlive_a_remove() {
    model(2, || {
        let (cache, source) = (cache(&tenant(), "cache"), AtomicU8::new(OLD));
        let change_and_remove = || {
            source.store(NEW, Relaxed);
            cache.remove(&KEY);
        };
        race(|| load(&cache, || source.load(Relaxed)), change_and_remove);
        assert!(matches!(get(&cache), None | Some(NEW)));
    });
}

#[test]
fn load_does_not_undo_an_insert() {
    model(2, || {
        let cache = cache(&tenant(), "cache");
        race(|| load(&cache, || OLD), || cache.insert(&KEY, &[NEW; LEN]).unwrap());
        assert_eq!(get(&cache), Some(NEW));
    });
}

#[test]
fn two_claims_load_once() {
    model(2, || {
        let (cache, loads) = (cache(&tenant(), "cache"), AtomicUsize::new(0));
        let claim = || load(&cache, || NEW + loads.fetch_add(1, Relaxed) as u8);
        assert_eq!(race(claim, claim), (NEW, NEW));
    });
}

/// Races `look` against a clear, after which another cache gets the generation's id and a hot entry for
/// the key. A generation without entries gives up its id as soon as it is cleared.
fn look_while_the_generation_id_passes_on(look: fn(&Cache<u8, Value>) -> Option<u8>) -> Option<u8> {
    let tenant = tenant();
    cache(&tenant, "opens a block");
    let [ours, theirs] = ["ours", "theirs"].map(|name| tenant.typed_cache(name).unwrap());
    ours.remove(&KEY);
    let clear_and_reuse = || {
        ours.clear();
        theirs.insert(&KEY, &[NEW; LEN]).unwrap();
        (0..12).for_each(|_| assert_eq!(get(&theirs), Some(NEW)));
    };
    race(|| look(&ours), clear_and_reuse).0
}

#[test]
fn get_never_sees_the_next_owner_of_its_generation_id() {
    model(1, || assert_eq!(look_while_the_generation_id_passes_on(get), None));
}

#[test]
fn peek_never_sees_the_next_owner_of_its_generation_id() {
    let peek = |cache: &Cache<u8, Value>| cache.entry(&KEY).peek().map(|value| value[0]);
    model(1, move || assert_eq!(look_while_the_generation_id_passes_on(peek), None));
}
