//! Traces: streams of requests that can be read again from their start.

mod arc;
mod compression;
mod dealt;
mod detect;
mod file;
mod generated;
mod hints;
mod input;
mod keys;
mod lines;
mod oracle;
mod passed;
mod table;
#[cfg(test)]
mod tests;

use std::num::NonZeroU64;
use std::path::Path;

use anyhow::Result;

pub use self::dealt::{Dealt, hand_of};
pub use self::file::TraceFile;
pub use self::generated::Generated;
pub use self::hints::Hints;
pub use self::input::STANDARD_INPUT;

/// Every key is replayed as this many bytes.
pub const KEY_BYTES: u64 = size_of::<u64>() as u64;

/// The size of an entry in a trace that records none.
const DEFAULT_SIZE: u64 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    /// Inserts the entry if it misses.
    Read,
    /// Inserts nothing.
    ReadOnly,
    Write,
    Delete,
    /// A row that stands for no request. It is only counted.
    Skip,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub op: Op,
    /// A trace numbers its tenants from zero, in order of appearance.
    pub tenant: usize,
    pub key: u64,
    /// The bytes of the entry, key and value together.
    pub size: u64,
    /// Nanoseconds since the trace's first request. It never falls.
    pub time: u64,
    /// For how many nanoseconds an entry that this request inserts is served.
    pub ttl: Option<NonZeroU64>,
}

impl Request {
    pub fn read(key: u64, size: u64) -> Self {
        Self { op: Op::Read, tenant: 0, key, size, time: 0, ttl: None }
    }
}

/// A stream that is not to be read past its first error.
pub type Requests<'a> = Box<dyn Iterator<Item = Result<Request>> + 'a>;

pub trait Trace {
    /// Where the requests come from.
    fn origin(&self) -> String;

    /// How they are understood, in a few words.
    fn layout(&self) -> String;

    /// What else there is to say about that and about its last reading, as lines.
    fn details(&self) -> Vec<String> {
        Vec::new()
    }

    /// Whether it names the tenant of each request.
    fn has_tenants(&self) -> bool {
        false
    }

    /// The name that it gives to the tenant of a request that has been read.
    fn tenant(&self, _number: usize) -> Option<String> {
        None
    }

    /// The same requests on every call, in memory that grows with the distinct keys at most.
    fn requests(&self) -> Result<Requests<'_>>;
}

/// The key of every read in a trace that needs no flags.
pub fn read_keys(path: &Path) -> Result<Vec<u64>> {
    let file = TraceFile::open(path, &Hints::default(), false)?;
    let key =
        |request: Request| matches!(request.op, Op::Read | Op::ReadOnly).then_some(request.key);
    file.requests()?.filter_map(|request| request.map(key).transpose()).collect()
}

/// Makes a stream of a function that returns `None` at the end.
fn stream<'a>(mut next: impl FnMut() -> Result<Option<Request>> + 'a) -> Requests<'a> {
    Box::new(std::iter::from_fn(move || next().transpose()))
}
