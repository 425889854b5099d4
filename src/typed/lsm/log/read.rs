//! Reading a stream, line by line.

use std::time::Instant;

use super::line::{self, HEADER, Line, rest_of_line};
use super::state::{State, addressable};
use crate::LoadError;
use crate::lsm::key::Key;
use crate::lsm::wait::{Patience, limit};

/// See [`LogStream::read`](super::LogStream::read). The patience is for all of its lines.
pub(super) fn read<E>(
    stream: &State,
    patience: Patience,
    position: u64,
    buffer: &mut [u8],
    mut load: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
) -> Result<usize, LoadError<E>> {
    let deadline = patience.and_then(|time| Instant::now().checked_add(time));
    let mut read = Read::new(stream, position, buffer);
    while let Some(step) = read.next_step() {
        let line = match (&step.key, stream.tail_at(step.position)) {
            (None, _) => None,
            (_, Some(tail)) => Some(Line::Tail(tail)),
            (Some(key), None) => {
                let time = deadline.map(|end| end.saturating_duration_since(Instant::now()));
                let loaded = limit(time, stream.entry(key)).get_or_load(|| {
                    let mut line = LineLoad::blank(stream, step.position);
                    while let Some((position, room)) = line.rest() {
                        let len = load(position, room);
                        line.advance(len)?;
                    }
                    Ok(line.value)
                });
                Some(Line::Cached(loaded.map_err(flatten)?))
            }
        };
        if !read.copy_from(line) {
            let len = load(step.position, read.room()).map_err(LoadError::Loader)?;
            read.loaded_past_cache(&step, len)?;
        }
    }
    Ok(read.filled)
}

pub(super) async fn read_async<E>(
    stream: &State,
    position: u64,
    buffer: &mut [u8],
    mut load: impl AsyncFnMut(u64, &mut [u8]) -> Result<usize, E>,
) -> Result<usize, LoadError<E>> {
    let mut read = Read::new(stream, position, buffer);
    while let Some(step) = read.next_step() {
        let line = match (&step.key, stream.tail_at(step.position)) {
            (None, _) => None,
            (_, Some(tail)) => Some(Line::Tail(tail)),
            (Some(key), None) => {
                let loaded = stream.entry(key).get_or_load_async(async {
                    let mut line = LineLoad::blank(stream, step.position);
                    while let Some((position, room)) = line.rest() {
                        let len = load(position, room).await;
                        line.advance(len)?;
                    }
                    Ok(line.value)
                });
                Some(Line::Cached(loaded.await.map_err(flatten)?))
            }
        };
        if !read.copy_from(line) {
            let len = load(step.position, read.room()).await.map_err(LoadError::Loader)?;
            read.loaded_past_cache(&step, len)?;
        }
    }
    Ok(read.filled)
}

/// A line that is being loaded. A loader may stop short, as where one file of the log ends.
struct LineLoad {
    start: u64,
    value: Vec<u8>,
    filled: usize,
}

impl LineLoad {
    /// Room for as much of the line of `position` as the log can have.
    fn blank(stream: &State, position: u64) -> Self {
        // The load is under way by now, so removing the line keeps it from being cached.
        stream.note_cached(position);
        let head = stream.generations.load().head;
        let start = head.clamp(position - position % line::LINE, position);
        let mut value = line::starting_at(start);
        value.resize(HEADER + rest_of_line(start).min(addressable(start)), 0);
        Self { start, value, filled: 0 }
    }

    /// What to ask the loader for next, until the line or the log ends.
    fn rest(&mut self) -> Option<(u64, &mut [u8])> {
        let room = &mut self.value[HEADER + self.filled..];
        (!room.is_empty()).then_some((self.start + self.filled as u64, room))
    }

    fn advance<E>(&mut self, loaded: Result<usize, E>) -> Result<(), LoadError<E>> {
        let end = HEADER + self.filled;
        match checked(loaded.map_err(LoadError::Loader)?, &self.value[end..])? {
            0 => self.value.truncate(end),
            len => self.filled += len,
        }
        Ok(())
    }
}

fn checked<E>(len: usize, room: &[u8]) -> Result<usize, LoadError<E>> {
    if len <= room.len() { Ok(len) } else { Err(LoadError::InvalidValue) }
}

fn flatten<E>(error: LoadError<LoadError<E>>) -> LoadError<E> {
    match error {
        LoadError::Loader(error) => error,
        LoadError::Recursive => LoadError::Recursive,
        LoadError::TimedOut => LoadError::TimedOut,
        LoadError::InvalidValue => LoadError::InvalidValue,
        LoadError::OutOfMemory => LoadError::OutOfMemory,
    }
}

/// How far a read has come.
struct Read<'a> {
    stream: &'a State,
    start: u64,
    buffer: &'a mut [u8],
    filled: usize,
    at_end: bool,
    last_step: Option<Step>,
}

/// The reading of one line.
#[derive(Clone, Copy)]
struct Step {
    position: u64,
    key: Option<[u64; 2]>,
}

impl<'a> Read<'a> {
    fn new(stream: &'a State, start: u64, buffer: &'a mut [u8]) -> Self {
        let len = buffer.len().min(addressable(start));
        let buffer = &mut buffer[..len];
        Self { stream, start, buffer, filled: 0, at_end: false, last_step: None }
    }

    fn next_step(&mut self) -> Option<Step> {
        // A truncation in any line so far changes the key of the last one. That is checked in the
        // same generations that the next key comes from, so none can slip in between.
        let generations = self.stream.generations.load();
        if self.last_step.is_some_and(|last| generations.key(last.position) != last.key) {
            (self.filled, self.at_end) = (0, false);
        }
        let position = self.position();
        self.last_step = Some(Step { position, key: generations.key(position) });
        self.last_step.filter(|_| !self.at_end && self.filled < self.buffer.len())
    }

    fn position(&self) -> u64 {
        self.start + self.filled as u64
    }

    /// The part of the buffer that the current line has yet to fill.
    fn room(&mut self) -> &mut [u8] {
        let len = rest_of_line(self.position()).min(self.buffer.len() - self.filled);
        &mut self.buffer[self.filled..][..len]
    }

    /// Returns whether `line` had the next byte.
    fn copy_from(&mut self, line: Option<Line<'_>>) -> bool {
        let Some(bytes) = line.and_then(|line| line.bytes_from(self.position())) else {
            return false;
        };
        let room = self.room();
        let len = room.len().min(bytes.len());
        room[..len].copy_from_slice(&bytes[..len]);
        self.filled += len;
        true
    }

    /// The cached line lacked the next byte, and the loader has put `len` straight in the buffer.
    /// So polling the end of a log reads only what is new.
    fn loaded_past_cache<E>(&mut self, step: &Step, len: usize) -> Result<(), LoadError<E>> {
        self.filled += checked(len, self.room())?;
        self.at_end = len == 0;
        if let Some(key) = step.key.filter(|_| len > 0) {
            // The log has more of this line than the cache. The next read brings all of it.
            self.stream.lines.cache.remove(Key::of(&key));
        }
        Ok(())
    }
}
