//! What the nodes tell the parent process, one line at a time.

use std::io::{Write, stdout};
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub enum Event {
    Reads(Reads),
    MetadataWrite { at: Duration },
    Commit { at: Duration },
}

/// Successive reads that all saw one version. Versions only grow with time, so if that is the right
/// one at the first timestamp and at the last, it is for every read.
#[derive(Serialize, Deserialize)]
pub struct Reads {
    pub version: u32,
    pub first: Duration,
    pub last: Duration,
    pub from_memory: u64,
    pub from_storage: u64,
}

impl Event {
    pub fn send(&self) -> Result<()> {
        Ok(writeln!(stdout(), "{}", serde_json::to_string(self)?)?)
    }
}
