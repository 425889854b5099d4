//! The objects' timelines, and the versions that have been announced.
//!
//! An announcement is written into the timelines of the objects that it names, and only then do its
//! versions count as announced. So nothing is kept of an object that is not cached, and the state
//! outside the pool does not grow with the number of announcements.

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;

use super::timeline::{Stored, Timeline};
use super::versions::{self, Run};
use crate::lsm::key::Key;
use crate::lsm::lock;
use crate::{Cache, Charge, Error, Reservation};

/// The most stretches of announced versions, with gaps between them. The oldest is forgotten.
const MOST_STRETCHES: usize = 32;

pub struct Store {
    pub cache: Cache<Key>,
    /// Replaced only under the lock of `highest`.
    announced: ArcSwap<Vec<Run>>,
    /// The last version of any announcement that has begun. Its lock is held for every write to a
    /// timeline, since a write that undid another could lose a change. With no time to live,
    /// listener or load on a timeline's key, publishing and removing call no user code.
    highest: Mutex<Option<u64>>,
    _charge: Charge,
}

impl Store {
    pub fn new(cache: Cache<Key>) -> Result<Self, Error> {
        let _charge = cache.tenant().charge(size_of::<[Run; MOST_STRETCHES]>())?;
        Ok(Self { cache, announced: ArcSwap::default(), highest: Mutex::default(), _charge })
    }

    /// The version of the object's newest schema at or before `version`, if that is certain.
    #[inline]
    pub fn newest_at(&self, object: u64, version: u64) -> Option<u64> {
        // In this order, the timeline has the changes of every version that counts as announced.
        let announced = self.announced.load();
        let timeline = self.cache.get(Key::of(&[object]))?;
        Stored::new(&timeline).newest_at(version, &announced)
    }

    pub fn add_span(&self, object: u64, span: Run) -> Result<(), Error> {
        self.update(object, |known, highest| {
            Some(known.unwrap_or_else(|| Timeline::after(highest)).with_span(span))
        })
    }

    pub fn announce(&self, versions: Run, changed: impl Iterator<Item = u64>) {
        let mut highest = lock(&self.highest);
        *highest = highest.max(Some(versions.last));
        drop(highest);

        for object in changed {
            // A refusal leaves the object without a timeline, which costs only a miss.
            let _ = self.update(object, |known, _| Some(known?.with_change(versions)));
        }

        let _writing = lock(&self.highest);
        let mut announced = Vec::clone(&self.announced.load());
        versions::add(&mut announced, versions);
        announced.drain(..announced.len().saturating_sub(MOST_STRETCHES));
        announced.shrink_to_fit();
        self.announced.store(Arc::new(announced));
    }

    /// Replaces the object's timeline in one step, unless `change` returns `None`.
    fn update(
        &self,
        object: u64,
        change: impl Fn(Option<Timeline>, Option<u64>) -> Option<Timeline>,
    ) -> Result<(), Error> {
        let key = [object];
        let entry = || self.cache.entry(Key::of(&key)).without_waiting();
        let mut room = None::<Reservation<'_>>;
        loop {
            let highest = lock(&self.highest);
            let known = entry().peek().map(|known| Stored::new(&known).into());
            let Some(new) = change(known, *highest).map(Timeline::encode) else { return Ok(()) };
            if let Some(mut room) = room.take_if(|room| room.len() == new.len()) {
                room.copy_from_slice(&new);
                return room.publish().map(drop);
            }
            // Finding room may wash, and so call other caches' listeners.
            drop(highest);
            room = Some(entry().reserve(new.len()).inspect_err(|_| {
                // A writer that has read the old timeline must not put it back after this.
                let _writing = lock(&self.highest);
                self.cache.remove(Key::of(&key));
            })?);
        }
    }
}
