//! An eviction's call of the listener against a write of the same key.

use loom_tests::notify::Listener;
use loom_tests::sync::{Mutex, Witness, lock};
use loom_tests::{model, race};

/// The mutex stands for the key's bucket, and the witness for what the listener cleans up.
#[test]
fn write_that_finds_its_key_evicted_returns_after_the_listener() {
    model(3, || {
        let (listener, is_linked, file) =
            (Listener::new(|_, _| ()), Mutex::new(true), Witness::default());
        let unlink = || std::mem::take(&mut *lock(&is_linked));
        let evict = || {
            let _eviction = listener.begin_eviction(7);
            unlink().then(|| file.write(0));
        };
        let write = || {
            unlink();
            listener.await_eviction(7);
            file.write(0);
        };
        race(evict, write);
    });
}
