#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]

mod departed;
mod entries;
mod error;
mod families;
#[allow(unsafe_code)]
mod ffi;
mod handle;
mod key;
mod key_list;
mod ledger;
mod options;
mod store;

pub use error::Error;
pub use options::OptionsExt;
