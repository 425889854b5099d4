//! Blocks and objects that no new reader can reach, until it is known that no earlier one is left.
//!
//! They stay on their tenant's account, among its [`Retirees`], while a reader is seen. A block then
//! waits in the pool's [`Limbo`] for a heavy fence that it shares with others.

#![forbid(unsafe_code)]

mod limbo;
mod retirees;

pub use limbo::Limbo;
pub use retirees::{Pinned, Retiree, Retirees};
