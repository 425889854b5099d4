//! A loss of power after every step of a run.

use rand::prelude::*;

use super::*;

const KEYS: u64 = 200;

/// What a pool may serve after a restart.
#[derive(Clone, Copy, Default)]
struct Promise {
    /// The version of the immutable cache, which changes only when that is cleared or removed.
    immutable: u64,
    /// That of the other, while a close stands.
    closed: Option<u64>,
}

/// Returns the files, and after how many of their changes each promise was made.
fn run(random: &mut SmallRng) -> (Arc<Files>, Vec<(usize, Promise)>) {
    let (files, mut promises, mut promise) =
        (Files::empty(), vec![(0, Promise::default())], Promise::default());
    let mut note = |promise: Promise| promises.push((files.state().history.len(), promise));
    let mut version = 0;
    for life in 0..3 {
        let pool = builder(&files).build().unwrap();
        promise.closed = None;
        note(promise);
        let mutable = pages(&pool, "mutable", Restart::after_close("v1"));
        let mut immutable = pages(&pool, "immutable", Restart::immutable("v1"));
        for _ in 0..2 {
            version += 1;
            fill(&mutable, 0..KEYS, version);
            fill(&immutable, 0..random.random_range(100..KEYS), promise.immutable);
            pool.wash();
            note(promise);
            match random.random_range(0..3) {
                0 => continue,
                1 => immutable.clear(),
                _ => {
                    pool.remove_tenant("immutable");
                    immutable = pages(&pool, "immutable", Restart::immutable("v1"));
                }
            }
            promise.immutable += 1;
            note(promise);
        }
        note(promise);
        pool.close(AMPLE).unwrap();
        promise.closed = Some(version);
        note(promise);
        if life == 1 {
            mutable.remove(&0);
            promise.closed = None;
            note(promise);
        }
    }
    (files, promises)
}

#[test]
fn no_loss_of_power_brings_back_what_a_call_that_has_returned_had_ended() {
    let mut found = [0; 2];
    for seed in 0..std::env::var("BLOCKWASH_SEEDS").map_or(1, |it| it.parse().unwrap()) {
        let random = &mut SmallRng::seed_from_u64(seed);
        let (files, promises) = run(random);
        let history = std::mem::take(&mut files.state().history);
        for steps in 0..=history.len() {
            let at = promises.iter().rposition(|it| it.0 <= steps).unwrap();
            // A call that is under way may have taken effect.
            let allowed =
                &promises[at..promises.len().min(at + 1 + usize::from(promises[at].0 < steps))];
            let pool =
                builder(&Files::after_power_loss(&history[..steps], random)).build().unwrap();
            let caches =
                [("immutable", Restart::immutable("v1")), ("mutable", Restart::after_close("v1"))];
            for (kind, (name, restart)) in caches.into_iter().enumerate() {
                let pages = pages(&pool, name, restart);
                for version in (0..KEYS).step_by(5).filter_map(|key| version_of(&pages, key)) {
                    let allows = |it: &(usize, Promise)| {
                        [Some(it.1.immutable), it.1.closed][kind] == Some(version)
                    };
                    assert!(
                        allowed.iter().any(allows),
                        "seed {seed}, step {steps}: version {version} of {name}"
                    );
                    found[kind] += 1;
                }
            }
        }
    }
    assert!(found.iter().all(|&it| it > 100), "{found:?}");
}
