//! Traces: streams of requests that can be read again from their start.

mod arc;
mod columns;
mod delimited;
mod detect;
mod fields;
mod file;
mod generated;
mod hints;
mod input;
mod keys;
mod lines;
mod oracle;
#[cfg(test)]
mod tests;

use std::path::Path;

use anyhow::Result;

pub use self::file::TraceFile;
pub use self::generated::Generated;
pub use self::hints::Hints;
pub use self::input::STANDARD_INPUT;

/// Every key is replayed as this many bytes.
pub const KEY_BYTES: u32 = size_of::<u64>() as u32;

/// The size of an entry in a trace that records none.
const DEFAULT_SIZE: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub key: u64,
    /// The bytes of the entry, key and value together.
    pub size: u32,
}

/// A stream that is not to be read past its first error.
pub type Requests<'a> = Box<dyn Iterator<Item = Result<Request>> + 'a>;

pub trait Trace {
    /// Where the requests come from.
    fn origin(&self) -> String;

    /// How they are understood, in a few words.
    fn layout(&self) -> String;

    /// The same requests on every call, in bounded memory.
    fn requests(&self) -> Result<Requests<'_>>;
}

/// The key of every request in a trace that needs no flags.
pub fn read_keys(path: &Path) -> Result<Vec<u64>> {
    let file = TraceFile::open(path, &Hints::default(), false)?;
    file.requests()?.map(|request| Ok(request?.key)).collect()
}

/// Makes a stream of a function that returns `None` at the end.
fn stream<'a>(mut next: impl FnMut() -> Result<Option<Request>> + 'a) -> Requests<'a> {
    Box::new(std::iter::from_fn(move || next().transpose()))
}
