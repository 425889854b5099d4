#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]

mod error;
#[allow(unsafe_code)]
mod ffi;
mod handle;
mod ledger;
mod options;
mod store;

pub use error::Error;
pub use options::OptionsExt;
