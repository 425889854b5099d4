//! Reading a stream, line by line.

use std::time::Instant;

use super::LogStream;
use super::line::{self, HEADER, Line, LogBytes, rest_of_line};
use super::stream::addressable;
use crate::lsm::WaitLimit;
use crate::lsm::key::Key;
use crate::{Entry, LoadError};

impl LogStream {
    /// The bytes from `position` to at most the end of its line, in place, if they are cached.
    ///
    /// It takes a lock, briefly, only for the line that is being appended to.
    #[inline]
    pub fn get(&self, position: u64) -> Option<LogBytes<'_>> {
        let key = self.key(position)?;
        let line = match self.0.tail_at(position) {
            Some(tail) => Line::Tail(tail),
            None => Line::Cached(self.0.lines.cache.get(Key::of(&key))?),
        };
        // A load that straddled a truncation may have left a mixture under the old key.
        line.bytes_from(position).filter(|_| self.key(position) == Some(key))
    }

    /// Fills `buffer` from `position` on, across lines, and returns how many bytes that was. It is
    /// less than asked for only at the end of the log.
    ///
    /// `load(position, room)` reads the log itself, as `pread` does: it returns how many bytes it
    /// put in `room`, and 0 at the end. It is asked for whole lines, which are cached. Of all
    /// callers that miss a line at once, one loads it. A read that a truncation overtakes starts
    /// again, so it never joins bytes from before and after.
    ///
    /// # Errors
    ///
    /// See [`LoadError`]. A count larger than `room` is [`LoadError::InvalidValue`].
    pub fn read<E>(
        &self,
        position: u64,
        buffer: &mut [u8],
        load: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, LoadError<E>> {
        WaitLimit::none(self).read(position, buffer, load)
    }

    /// Like [`read`](Self::read), on any async runtime.
    ///
    /// # Errors
    ///
    /// As for [`read`](Self::read).
    pub async fn read_async<E>(
        &self,
        position: u64,
        buffer: &mut [u8],
        mut load: impl AsyncFnMut(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, LoadError<E>> {
        let mut read = Read::new(self, position, buffer);
        while let Some(step) = read.next_step() {
            let line = match (&step.key, self.0.tail_at(step.position)) {
                (None, _) => None,
                (_, Some(tail)) => Some(Line::Tail(tail)),
                (Some(key), None) => {
                    let loaded = self.entry(key).get_or_load_async(async {
                        let mut line = self.blank_line(step.position);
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

    /// `None` if the stream has been removed.
    #[inline]
    fn key(&self, position: u64) -> Option<[u64; 2]> {
        self.0.generations.load().key(position)
    }

    fn entry<'k>(&self, key: &'k [u64; 2]) -> Entry<'_, 'k> {
        self.0.lines.cache.entry(Key::of(key)).group(key[0])
    }

    /// Room for as much of the line of `position` as the log can have.
    fn blank_line(&self, position: u64) -> LineLoad {
        // The load is under way by now, so removing the line keeps it from being cached.
        self.0.note_cached(position);
        let head = self.0.generations.load().head;
        let start = head.clamp(position - position % line::LINE, position);
        let mut value = line::starting_at(start);
        value.resize(HEADER + rest_of_line(start).min(addressable(start)), 0);
        LineLoad { start, value, filled: 0 }
    }
}

wait_at_most!(LogStream);

impl WaitLimit<'_, LogStream> {
    /// See [`LogStream::read`]. The limit is for all of the read's lines, and runs from its start.
    pub fn read<E>(
        self,
        position: u64,
        buffer: &mut [u8],
        mut load: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, LoadError<E>> {
        let stream = self.cache;
        let deadline = self.time.and_then(|time| Instant::now().checked_add(time));
        let mut read = Read::new(stream, position, buffer);
        while let Some(step) = read.next_step() {
            let line = match (&step.key, stream.0.tail_at(step.position)) {
                (None, _) => None,
                (_, Some(tail)) => Some(Line::Tail(tail)),
                (Some(key), None) => {
                    let time = deadline.map(|end| end.saturating_duration_since(Instant::now()));
                    let loaded = Self { time, ..self }.limit(stream.entry(key)).get_or_load(|| {
                        let mut line = stream.blank_line(step.position);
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
}

/// A line that is being loaded. A loader may stop short, as where one file of the log ends.
struct LineLoad {
    start: u64,
    value: Vec<u8>,
    filled: usize,
}

impl LineLoad {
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
    stream: &'a LogStream,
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
    fn new(stream: &'a LogStream, start: u64, buffer: &'a mut [u8]) -> Self {
        let len = buffer.len().min(addressable(start));
        let buffer = &mut buffer[..len];
        Self { stream, start, buffer, filled: 0, at_end: false, last_step: None }
    }

    fn next_step(&mut self) -> Option<Step> {
        // A truncation in any line so far changes the key of the last one. That is checked in the
        // same generations that the next key comes from, so none can slip in between.
        let generations = self.stream.0.generations.load();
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
            self.stream.0.lines.cache.remove(Key::of(&key));
        }
        Ok(())
    }
}
