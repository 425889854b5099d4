//! The state of one log stream, and how its writer changes that.
//!
//! Entries in the pool cannot grow, and copying a line for each small append would fill the cache
//! with dead copies. So the unfinished last line, the *tail*, is kept here until it is full.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::generations::{Generations, MOST_PARTS, Part};
use super::line::{self, HEADER, LINE, rest_of_line};
use super::{Lines, TailRoom};
use crate::lsm::key::Key;
use crate::lsm::lock;
use crate::{Charge, Entry, Error};

/// What a stream is charged as, with its place in the table of streams.
const STREAM_BYTES: usize = size_of::<State>() + MOST_PARTS * size_of::<Part>() + 128;

pub(super) struct State {
    pub id: u64,
    pub lines: Arc<Lines>,
    /// Replaced only under the lock of `writer`.
    pub generations: ArcSwap<Generations>,
    /// Lets readers of other lines skip the lock. If it is out of date, they only miss.
    tail_line: AtomicU64,
    writer: Mutex<Writer>,
    _charge: Charge,
}

#[derive(Default)]
struct Writer {
    /// Where the last append or truncation left the end of the log.
    end: Option<u64>,
    /// It ends at `end`.
    tail: Option<Tail>,
    /// The numbers of the lines that may be in the pool.
    cached: Range<u64>,
}

struct Tail {
    /// Copied on write while a reader holds it.
    value: Arc<Vec<u8>>,
    _room: TailRoom,
}

/// How many bytes from `position` on have positions.
pub(super) fn addressable(position: u64) -> usize {
    usize::try_from(u64::MAX - position).unwrap_or(usize::MAX)
}

impl State {
    pub fn new(lines: &Arc<Lines>, id: u64) -> Result<Self, Error> {
        Ok(Self {
            id,
            lines: Arc::clone(lines),
            generations: ArcSwap::from_pointee(Generations::new(lines.unused_generation())),
            tail_line: AtomicU64::new(u64::MAX),
            writer: Mutex::default(),
            _charge: lines.cache.tenant().charge(STREAM_BYTES)?,
        })
    }

    pub fn append(&self, position: u64, bytes: &[u8]) {
        let bytes = &bytes[..bytes.len().min(addressable(position))];
        if bytes.is_empty() {
            return;
        }
        let mut writer = lock(&self.writer);
        let before = (writer.end != Some(position)).then(|| self.cut(&mut writer, position));
        writer.end = Some(position + bytes.len() as u64);
        let (taken, full) = writer.extend_tail(position, bytes);
        let generations = self.generations.load_full();
        drop(writer);

        if let Some(before) = before {
            self.free(&before, &generations);
        }
        if let Some(full) = full {
            self.store(&generations, position, &full.value);
        }
        self.store_lines(&generations, position + taken as u64, &bytes[taken..]);
    }

    pub fn set_head(&self, position: u64) {
        let head_line = position / LINE;
        let mut writer = lock(&self.writer);
        let mut generations = Generations::clone(&self.generations.load());
        generations.head = position;
        let generations = Arc::new(generations);
        self.generations.store(Arc::clone(&generations));
        let _tail = writer.tail.take_if(|tail| line::decode(&tail.value).0 / LINE < head_line);
        let trimmed = writer.cached.start..head_line.clamp(writer.cached.start, writer.cached.end);
        writer.cached.start = trimmed.end;
        drop(writer);
        self.lines.remove(&generations, trimmed);
    }

    pub fn close(&self) {
        let mut writer = lock(&self.writer);
        let (before, _tail) = (self.generations.swap(Arc::default()), writer.tail.take());
        drop(writer);
        self.free(&before, &Generations::default());
    }

    /// `None` if the stream has been removed.
    #[inline]
    pub fn key(&self, position: u64) -> Option<[u64; 2]> {
        self.generations.load().key(position)
    }

    pub fn entry<'k>(&self, key: &'k [u64; 2]) -> Entry<'_, 'k> {
        self.lines.cache.entry(Key::of(key)).group(key[0])
    }

    /// The tail, if it is the line of `position` and starts no later.
    #[inline]
    pub fn tail_at(&self, position: u64) -> Option<Arc<Vec<u8>>> {
        if self.tail_line.load(Relaxed) != position / LINE {
            return None;
        }
        let tail = Arc::clone(&lock(&self.writer).tail.as_ref()?.value);
        let start = line::decode(&tail).0;
        (start <= position && start / LINE == position / LINE).then_some(tail)
    }

    /// Makes sure that the next `set_head` past the line of `position` removes it.
    pub fn note_cached(&self, position: u64) {
        let (line, cached) = (position / LINE, &mut lock(&self.writer).cached);
        *cached = match Range::is_empty(cached) {
            true => line..line + 1,
            false => cached.start.min(line)..cached.end.max(line + 1),
        };
    }

    fn store(&self, generations: &Generations, position: u64, value: &[u8]) {
        self.lines.store(generations.key(position), value);
        self.note_cached(position);
    }

    /// Returns the generations that there were before.
    fn cut(&self, writer: &mut Writer, position: u64) -> Arc<Generations> {
        writer.cut(position);
        let next = self.generations.load().cut(position, || self.lines.unused_generation());
        self.generations.swap(Arc::new(next))
    }

    /// Gives back the room of whole generations. Other dead lines are washed in their turn.
    fn free(&self, before: &Generations, after: &Generations) {
        before.ended_by(after).for_each(|generation| self.lines.cache.drop_group(generation));
    }

    fn store_lines(&self, generations: &Arc<Generations>, mut position: u64, mut bytes: &[u8]) {
        while let Some(piece) = bytes.split_off(..rest_of_line(position)) {
            self.store(generations, position, &[&position.to_ne_bytes(), piece].concat());
            position += piece.len() as u64;
        }
        if !bytes.is_empty() && generations.key(position).is_some() {
            self.start_tail(generations, position, bytes);
        }
    }

    fn start_tail(&self, generations: &Arc<Generations>, position: u64, bytes: &[u8]) {
        // Charging may wash, so the lock was let go, and another write may have come first.
        let Some(_room) = self.lines.tail_room() else { return };
        let mut value = line::starting_at(position);
        value.extend_from_slice(bytes);
        let mut writer = lock(&self.writer);
        if writer.end == Some(position + bytes.len() as u64)
            && Arc::ptr_eq(generations, &self.generations.load())
        {
            writer.tail = Some(Tail { value: Arc::new(value), _room });
            self.tail_line.store(position / LINE, Relaxed);
        }
    }
}

impl Writer {
    /// Returns how many of `bytes` went into the tail, and the tail if that filled it.
    fn extend_tail(&mut self, position: u64, bytes: &[u8]) -> (usize, Option<Tail>) {
        let Some(tail) = &mut self.tail else { return (0, None) };
        let room = rest_of_line(position);
        let (value, taken) = (Arc::make_mut(&mut tail.value), bytes.len().min(room));
        // A copy has no spare capacity, and must not double beyond what is charged.
        value.reserve_exact(room);
        value.extend_from_slice(&bytes[..taken]);
        (taken, self.tail.take_if(|_| taken == room))
    }

    fn cut(&mut self, position: u64) {
        self.end = Some(position);
        self.tail = self.tail.take().and_then(|mut tail| {
            let (start, bytes) = line::decode(&tail.value);
            let kept = position.checked_sub(start).filter(|&kept| kept <= bytes.len() as u64)?;
            Arc::make_mut(&mut tail.value).truncate(HEADER + kept as usize);
            Some(tail)
        });
    }
}

/// Invalidates from a position on when it is dropped.
pub(super) struct Truncation<'a>(pub &'a State, pub u64);

impl Drop for Truncation<'_> {
    fn drop(&mut self) {
        let Self(state, position) = *self;
        let before = state.cut(&mut lock(&state.writer), position);
        state.free(&before, &state.generations.load());
    }
}
