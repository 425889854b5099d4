//! The calls on one log stream.

use std::fmt;
use std::sync::Arc;

use super::line::{Line, LogBytes};
use super::state::{State, Truncation};
use super::{Lines, read};
use crate::lsm::key::Key;
use crate::lsm::wait::Patience;
use crate::{Error, LoadError};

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
pub struct LogStream(Arc<State>);

impl LogStream {
    pub(super) fn new(lines: &Arc<Lines>, id: u64) -> Result<Self, Error> {
        State::new(lines, id).map(Arc::new).map(Self)
    }

    /// The bytes from `position` to at most the end of its line, in place, if they are cached.
    ///
    /// It takes a lock, briefly, only for the line that is being appended to.
    #[inline]
    pub fn get(&self, position: u64) -> Option<LogBytes<'_>> {
        let key = self.0.key(position)?;
        let line = match self.0.tail_at(position) {
            Some(tail) => Line::Tail(tail),
            None => Line::Cached(self.0.lines.cache.get(Key::of(&key))?),
        };
        // A load that straddled a truncation may have left a mixture under the old key.
        line.bytes_from(position).filter(|_| self.0.key(position) == Some(key))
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
        self.read_within(None, position, buffer, load)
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
        load: impl AsyncFnMut(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, LoadError<E>> {
        read::read_async(&self.0, position, buffer, load).await
    }

    /// Caches bytes that have just been written at `position`, as far as there is room.
    ///
    /// The log is taken to have ended there. So an append that does not follow on from the last
    /// one, such as a new leader's overwrite, invalidates all that was cached from `position` on.
    pub fn append(&self, position: u64, bytes: &[u8]) {
        self.0.append(position, bytes);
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
        self.0.set_head(position);
    }

    pub(in crate::typed::lsm) fn read_within<E>(
        &self,
        patience: Patience,
        position: u64,
        buffer: &mut [u8],
        load: impl FnMut(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, LoadError<E>> {
        read::read(&self.0, patience, position, buffer, load)
    }

    pub(super) fn close(&self) {
        self.0.close();
    }

    pub(super) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

wait_at_most!(LogStream);

impl fmt::Debug for LogStream {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("LogStream").field("id", &self.0.id).finish_non_exhaustive()
    }
}
