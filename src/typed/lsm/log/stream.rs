//! One log stream, and what its writer tells the cache.
//!
//! Entries in the pool cannot grow, and copying a line for each small append would fill the cache
//! with dead copies. So the unfinished last line, the *tail*, is kept here until it is full.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::generations::{Generations, MOST_PARTS, Part};
use super::line::{self, HEADER, LINE, rest_of_line};
use super::{Lines, TailRoom};
use crate::lsm::lock;
use crate::{Charge, Error};

/// What a stream is charged as, with its place in the table of streams.
const STREAM_BYTES: usize = size_of::<State>() + MOST_PARTS * size_of::<Part>() + 128;

/// One stream of a [`LogCache`](super::LogCache). It is cheap to clone, and keeps its cache open.
///
/// Tell it of appends and truncations in the order in which they happen to the log.
///
/// ```
/// use std::io::Read;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// let (mut file, log) = (Vec::new(), blockwash::lsm::LogCache::new(&tenant, "logs")?.stream(1)?);
/// file.extend(b"put a; put b");
/// log.append(0, b"put a; put b");
/// log.truncate(7, || file.truncate(7));
///
/// let mut bytes = [0; 64];
/// let len = log.read(0, &mut bytes, |at, room| (&file[at as usize..]).read(room))?;
/// assert_eq!(&bytes[..len], b"put a; ");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct LogStream(pub(super) Arc<State>);

pub(super) struct State {
    id: u64,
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

impl LogStream {
    pub(super) fn new(lines: &Arc<Lines>, id: u64) -> Result<Self, Error> {
        Ok(Self(Arc::new(State {
            id,
            lines: Arc::clone(lines),
            generations: ArcSwap::from_pointee(Generations::new(lines.unused_generation())),
            tail_line: AtomicU64::new(u64::MAX),
            writer: Mutex::default(),
            _charge: lines.cache.tenant().charge(STREAM_BYTES)?,
        })))
    }

    /// Caches bytes that have just been written at `position`, as far as there is room.
    ///
    /// The log is taken to have ended there. So an append that does not follow on from the last
    /// one, such as a new leader's overwrite, invalidates all that was cached from `position` on.
    pub fn append(&self, position: u64, bytes: &[u8]) {
        let state = &*self.0;
        let bytes = &bytes[..bytes.len().min(addressable(position))];
        if bytes.is_empty() {
            return;
        }
        let mut writer = lock(&state.writer);
        let before = (writer.end != Some(position)).then(|| state.cut(&mut writer, position));
        writer.end = Some(position + bytes.len() as u64);
        let (taken, full) = writer.extend_tail(position, bytes);
        let generations = state.generations.load_full();
        drop(writer);

        if let Some(before) = before {
            state.free(&before, &generations);
        }
        if let Some(full) = full {
            state.store(&generations, position, &full.value);
        }
        state.store_lines(&generations, position + taken as u64, &bytes[taken..]);
    }

    /// Runs `truncate`, which cuts the log itself off at `position`, and invalidates all that is
    /// cached from there on. It does so even if `truncate` fails or panics.
    ///
    /// The cache has to be told after the log has changed, or a reader could bring the old bytes
    /// back in between. Taking the closure settles that order.
    pub fn truncate<T>(&self, position: u64, truncate: impl FnOnce() -> T) -> T {
        let _afterwards = Truncation(&self.0, position);
        truncate()
    }

    /// Like [`truncate`](Self::truncate), on any async runtime. It also invalidates when it is
    /// cancelled, but cannot wait then for a truncation that goes on elsewhere.
    pub async fn truncate_async<T>(&self, position: u64, truncate: impl Future<Output = T>) -> T {
        let _afterwards = Truncation(&self.0, position);
        truncate.await
    }

    /// Says that the log has nothing before `position`, because it starts or was trimmed there, and
    /// frees the lines that end there or earlier. Lines are then loaded from no earlier, unless a
    /// read itself asks for it.
    ///
    /// The work is proportional to the stretch of the log that is freed.
    pub fn set_head(&self, position: u64) {
        let (state, head_line) = (&*self.0, position / LINE);
        let mut writer = lock(&state.writer);
        let mut generations = Generations::clone(&state.generations.load());
        generations.head = position;
        let generations = Arc::new(generations);
        state.generations.store(Arc::clone(&generations));
        let _tail = writer.tail.take_if(|tail| line::decode(&tail.value).0 / LINE < head_line);
        let trimmed = writer.cached.start..head_line.clamp(writer.cached.start, writer.cached.end);
        writer.cached.start = trimmed.end;
        drop(writer);
        state.lines.remove(&generations, trimmed);
    }

    pub(super) fn close(&self) {
        let mut writer = lock(&self.0.writer);
        let (before, _tail) = (self.0.generations.swap(Arc::default()), writer.tail.take());
        drop(writer);
        self.0.free(&before, &Generations::default());
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl fmt::Debug for LogStream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LogStream").field("id", &self.0.id).finish_non_exhaustive()
    }
}

/// How many bytes from `position` on have positions.
pub(super) fn addressable(position: u64) -> usize {
    usize::try_from(u64::MAX - position).unwrap_or(usize::MAX)
}

impl State {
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
struct Truncation<'a>(&'a State, u64);

impl Drop for Truncation<'_> {
    fn drop(&mut self) {
        let Self(state, position) = *self;
        let before = state.cut(&mut lock(&state.writer), position);
        state.free(&before, &state.generations.load());
    }
}
