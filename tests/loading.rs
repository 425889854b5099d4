//! Loaders: one load for all who miss a key, and what happens when it is disturbed.

mod workload;

mod loading {
    mod blocking;
    mod failures;
    mod futures;
    mod invalidation;
    mod reloads;
    mod variants;
}

use std::convert::Infallible;

use blockwash::{Claim, Entry, Load, Wait};

/// A loader's success.
fn loaded(bytes: &[u8]) -> Result<Vec<u8>, Infallible> {
    Ok(bytes.to_vec())
}

/// The loader of a call that must not load.
fn never() -> Result<Vec<u8>, Infallible> {
    panic!("the loader ran")
}

#[track_caller]
fn lead<'a>(entry: Entry<'a, '_>) -> Load<'a> {
    match entry.claim() {
        Claim::Load(load) => load,
        other => panic!("expected to load, got {other:?}"),
    }
}

#[track_caller]
fn follow<'a>(entry: Entry<'a, '_>) -> Wait<'a> {
    match entry.claim() {
        Claim::Wait(wait) => wait,
        other => panic!("expected to wait, got {other:?}"),
    }
}
