//! The library's own source files, compiled against a [`sync`] module that loom controls.
//!
//! The models are under `tests/`. `docs/verification.md` says what each guards and how to add one.

// The included files are private in the library, and documented and linted there.
#![allow(missing_docs, missing_debug_implementations)]
#![allow(clippy::len_without_is_empty, clippy::missing_safety_doc)]

#[path = "../../src/arena/mod.rs"]
pub mod arena;
#[path = "../../src/index/mod.rs"]
pub mod index;
#[path = "../../src/os/mod.rs"]
pub mod os;

mod explore;
mod quarantine;
pub mod sync;

pub use explore::{model, race};
