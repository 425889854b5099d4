//! The library's own source files, compiled against a [`sync`] module that loom controls.
//!
//! The models are under `tests/`. `docs/verification.md` says what each guards.

// `--lib`, `--doc` and `--all-targets` would otherwise run the included files' own tests outside a model.
#![cfg(not(any(test, doctest)))]
// The included files are linted in the library, which has other features and exports.
#![allow(missing_docs, missing_debug_implementations, unexpected_cfgs)]
#![allow(clippy::len_without_is_empty, clippy::missing_safety_doc, clippy::new_without_default)]

#[path = "../../src/arena/mod.rs"]
pub mod arena;
#[path = "../../src/budget/mod.rs"]
pub mod budget;
#[path = "../../src/clock.rs"]
mod clock;
#[path = "../../src/disk/mod.rs"]
pub mod disk;
#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/event.rs"]
mod event;
#[path = "../../src/index/mod.rs"]
pub mod index;
#[path = "../../src/notify/mod.rs"]
pub mod notify;
#[path = "../../src/os/mod.rs"]
pub mod os;
#[path = "../../src/policy/mod.rs"]
mod policy;
#[allow(dead_code, reason = "the typed caches, which use the rest, are left out")]
#[path = "../../src/pool/mod.rs"]
mod pool;
#[path = "../../src/profile.rs"]
mod profile;
#[path = "../../src/reclaim/mod.rs"]
mod reclaim;
#[path = "../../src/store/mod.rs"]
pub mod store;
#[path = "../../src/washer/mod.rs"]
mod washer;

mod explore;
mod quarantine;
pub mod sync;

pub use budget::Quota;
pub use clock::*;
pub use error::*;
pub use explore::{model, race};
pub use notify::Cause;
pub use policy::{Hint, Lifetime, MissCost};
pub use pool::*;
