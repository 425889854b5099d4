//! Bringing a key's copy back from disk, which a load's leader tries before its loader.
//!
//! The leader has joined its flight and passed the key's lock. So a write that has returned has ended the copy,
//! and a later one detaches the flight. A group is held in memory before the disk confirms the copy, so a
//! drop of it ends one or the other.

use super::raw::RawCache;

/// A copy is brought back so many times, if it is evicted again before it can be judged.
const MOST_PROMOTIONS: usize = 3;

/// The entry that a conditional write has to judge. If there is none, the disk has none either.
///
/// `promote` says whether it has found a copy. `forget` ends the copy, and fails if the key is in memory.
#[inline]
pub fn current<T>(
    cache: &RawCache,
    find: impl Fn() -> Option<T>,
    promote: impl Fn() -> bool,
    forget: impl Fn() -> bool,
) -> Option<T> {
    let mut promotions = 0..MOST_PROMOTIONS;
    loop {
        let found = find();
        if found.is_some() || cache.cache_meta.lower().is_none() {
            return found;
        }
        let is_promoted = promotions.next().is_some() && promote();
        if !is_promoted && forget() {
            return None;
        }
    }
}

/// What an entry of either kind does with the disk. It has methods `lower_key`, `recall`, `recall_async`,
/// `find` and `forget`.
macro_rules! promotions {
    ($cache:ident, $value:ty, $found:ty) => {
        #[doc = concat!("See [`", stringify!($cache), "::fetch`](crate::", stringify!($cache), "::fetch).")]
        #[inline]
        pub fn fetch(&self) -> Option<$value> {
            self.get().or_else(|| self.promote())
        }

        /// Like [`fetch`](Self::fetch), on any async runtime.
        pub async fn fetch_async(&self) -> Option<$value> {
            if let Some(value) = self.get() {
                return Some(value);
            }
            let mut leader = match self.lead_promotion()? {
                Arrival::Value(value) => return Some(value),
                Arrival::Leader(leader) => leader.prepare_async().await,
            };
            leader.stage = Stage::Cancellable;
            self.recall_async(leader).await.ok()
        }

        fn promote(&self) -> Option<$value> {
            match self.lead_promotion()? {
                Arrival::Value(value) => Some(value),
                Arrival::Leader(leader) => self.recall(leader.prepare()).ok(),
            }
        }

        /// It waits for no load, which may be slow, or be the caller's own.
        fn lead_promotion(&self) -> Option<Arrival<'a, $value>> {
            self.raw().cache_meta.lower().filter(|it| it.may_have(self.lower_key().as_ref(), self.options.hint))?;
            let mut leader = match self.after_miss(0) {
                Turn::Hit(value) => return Some(Arrival::Value(value)),
                Turn::Lead(leader) => leader,
                Turn::Wait(_) => Leader::beside(self.raw(), self.lower_key().as_ref(), self.options),
            };
            leader.stage = Stage::Cancellable;
            Some(Arrival::Leader(leader))
        }

        pub(super) fn current(&self) -> Option<$found> {
            let promote = || !self.options.is_task && self.promote().is_some();
            $crate::pool::promotion::current(self.raw(), || self.find(), promote, || self.forget())
        }

        /// Like [`Loadable::arrive`], with a look at the disk.
        #[inline(always)]
        fn reach<R, E>(&self, wrap: impl Fn(Option<$value>) -> Option<R>) -> Result<Arrival<'a, R>, LoadError<E>> {
            Ok(match self.arrive(self.patience, &wrap)? {
                Arrival::Leader(leader) if leader.has_disk() => Arrival::of(self.recall(leader), wrap),
                arrival => arrival,
            })
        }

        async fn reach_async<R, E>(&self, wrap: fn(Option<$value>) -> Option<R>) -> Result<Arrival<'a, R>, LoadError<E>> {
            let leader = match arrive_async(self, wrap).await? {
                Arrival::Leader(leader) if leader.has_disk() => leader,
                arrival => return Ok(arrival),
            };
            Ok(Arrival::of(Box::pin(self.recall_async(leader)).await, wrap))
        }
    };
}
pub(super) use promotions;
