//! A log that grows under its readers, and is then cut back and written differently.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, RwLock};

use blockwash::Error;
use blockwash::lsm::{LogStream, Suite};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Traffic, unless_failed};
use crate::faults::from_storage;
use crate::versions::{Name, check, lock};

/// Where it is cut, which is in the middle of a line, and when.
const COMMITTED: u64 = 200_001;
const LONGEST: u64 = 2 << 20;

pub struct Log {
    stream: LogStream,
    name: Name,
    /// Decides the bytes after `COMMITTED`. Readers hold it, so that they know what to expect.
    term: RwLock<u64>,
    end: AtomicU64,
    appending: Mutex<()>,
}

impl Log {
    pub fn new(suite: &Suite, name: Name) -> Result<Self, Error> {
        let (stream, (term, appending)) = (suite.logs().stream(1)?, Default::default());
        Ok(Self { stream, name, term, end: COMMITTED.into(), appending })
    }

    fn bytes(&self, term: u64, position: u64, len: u64) -> Vec<u8> {
        let [committed, later] = [self.name, self.name.child(term)].map(|name| name.0 | 1);
        let byte = |at: u64| at.wrapping_mul(if at < COMMITTED { committed } else { later }) >> 56;
        (position..position + len).map(|at| byte(at) as u8).collect()
    }

    fn append(&self, random: &mut SmallRng) {
        let _appending = lock(&self.appending);
        let end = self.end.load(Acquire);
        if end > LONGEST {
            let mut term = self.term.write().expect("a cut calls nothing that panics");
            *term += 1;
            return self.stream.truncate(COMMITTED, || self.end.store(COMMITTED, Release));
        }
        let term = *self.term.read().expect("a cut calls nothing that panics");
        let bytes = self.bytes(term, end, random.random_range(1..8000));
        self.end.store(end + bytes.len() as u64, Release);
        self.stream.append(end, &bytes);
    }

    fn read(&self, random: &mut SmallRng) {
        let term = self.term.read().expect("a cut calls nothing that panics");
        let end = self.end.load(Acquire);
        let reach = if random.random() { 10_000 } else { end };
        let position = end - random.random_range(0..=reach);
        let mut buffer = vec![0; random.random_range(1..4000)];
        let least = buffer.len().min((end - position) as usize);
        let len = self.stream.read(position, &mut buffer, |at, room| {
            let len = self.end.load(Acquire).saturating_sub(at).min(room.len() as u64);
            room[..len as usize].copy_from_slice(&self.bytes(*term, at, len));
            from_storage(|| len as usize)
        });
        if let Some(len) = unless_failed(len) {
            check(len >= least && buffer[..len] == self.bytes(*term, position, len as u64), "log");
        }
    }
}

impl Traffic for Log {
    fn step(&self, random: &mut SmallRng) {
        match random.random_range(0..800) {
            // Readers still ask for what lies before it, and have to get the right bytes.
            0 => self.stream.set_head(random.random_range(0..=self.end.load(Acquire))),
            1..100 => self.append(random),
            _ => self.read(random),
        }
    }
}
