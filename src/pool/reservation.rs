//! Room for a value that its writer fills in place.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::data::Data;
use super::handle::Ref;
use super::leader::{Leader, Stage};
use super::load::{Load, invalid_value};
use super::raw::{Condition, Found, Options, RawCache, Target, Task, is_pending};
use crate::Error;
use crate::arena::{Buffer, Held, PendingEntry, Pin};
use crate::budget::Reserved;
use crate::store::{BlockMeta, Generation, Group};

/// The bytes of a value to be, all zero at first. Read or decompress into them, then
/// [`publish`](Self::publish). Dropping a reservation publishes nothing.
///
/// It pins its block meanwhile. A time to live counts from when it is published.
///
/// ```
/// use std::io::Read;
///
/// # let tenant = blockwash::Pool::new(64 << 20)?.add_tenant("t", blockwash::Quota::new(0, 64 << 20))?;
/// # let mut file = &b"rows and more"[..];
/// let pages = tenant.cache("pages")?;
/// let mut page = pages.entry(b"page 7").reserve(4)?;
/// file.read_exact(&mut page)?;
/// page.publish()?;
/// assert_eq!(&pages.get(b"page 7").unwrap()[..], b"rows");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Reservation<'a, V: ?Sized = [u8]>(Room<'a, V>);

enum Room<'a, V: ?Sized> {
    Pool(InPool<'a>, Option<Load<'a, V>>),
    /// A load goes ahead even without room.
    Heap(Buffer, Load<'a, V>),
    /// The value is not to be stored, so publishing it only removes this key's old one.
    Void(Buffer, &'a RawCache, Box<[u8]>),
}

struct InPool<'a> {
    cache: &'a RawCache,
    /// `None` only while it is being published.
    pending: Option<PendingEntry<'a, BlockMeta>>,
    generation: Arc<Generation>,
    key: Box<[u8]>,
    options: Options,
    /// A load's flight holds the group instead.
    group: Option<Group>,
    _pin: Pin<'a, BlockMeta>,
    _reserved: Reserved<'a>,
}

impl<'a> InPool<'a> {
    fn new(
        cache: &'a RawCache,
        target: Target<'_>,
        key: &[u8],
        len: usize,
        (options, task): (Options, Task<'_, '_>),
    ) -> Result<Self, Error> {
        let space = cache.writes().allocate(
            target,
            cache.writes().prepare_in(target.generation, key),
            (len, None),
            options,
            task,
        )?;
        let pending = space.zero(key);
        let (generation, _pin) = (Arc::clone(target.generation), pending.pin_block());
        let _reserved = cache.owner.partition.pins().count_reserved(pending.block().capacity());
        Ok(Self {
            cache,
            pending: Some(pending),
            generation,
            key: key.into(),
            options,
            group: None,
            _pin,
            _reserved,
        })
    }

    /// `None` if the value is not to be cached.
    fn for_load(
        leader: &Leader<'a>,
        len: usize,
        mut task: Task<'_, '_>,
    ) -> Result<Option<Self>, Error> {
        let (cache, options, Some(flight)) =
            (leader.cache, leader.options(), leader.caching_flight())
        else {
            return Ok(None);
        };
        let room =
            Self::new(cache, flight.target(), &flight.key, len, (options, task.as_deref_mut()));
        if room.is_err() && !is_pending(&task) {
            cache.writes().refuse(&flight.key, options, Condition::Undisturbed(flight));
        }
        room.map(Some)
    }

    fn value(&self) -> &[u8] {
        self.pending.as_ref().map_or(&[], |pending| pending.entry().contents().value)
    }

    fn publish(mut self, condition: Condition<'_>) -> Option<Found<'a>> {
        let (cache, generation) = (self.cache, &self.generation);
        let key = cache.writes().key(generation, &self.key);
        let target = match condition {
            Condition::Undisturbed(flight) => flight.target(),
            _ => Target { generation, group: self.group.as_ref().map(|it| &it.hold) },
        };
        let (_, pinned) =
            cache.writes().link::<true>(target, key, self.pending.take()?, self.options, condition);
        if matches!(condition, Condition::Always) && cache.uid() != generation.uid() {
            // The cache was cleared meanwhile, and may have got another value for the key since.
            cache.writes().remove(&self.key);
        }
        pinned
    }
}

impl Drop for InPool<'_> {
    fn drop(&mut self) {
        if let Some(pending) = &self.pending {
            self.cache.owner.mark_dead(pending.block(), pending.entry());
        }
    }
}

fn on_heap<V: Data + ?Sized>(cache: &RawCache, len: usize) -> Result<Buffer, Error> {
    Buffer::zeroed(len, V::ALIGN)
        .map(|buffer| buffer.charged(cache.count_outside(len)))
        .ok_or_else(|| Error::mapping(std::io::ErrorKind::OutOfMemory.into()))
}

impl<'a, V: Data + ?Sized> Reservation<'a, V> {
    pub(super) fn for_insert(
        cache: &'a RawCache,
        key: &[u8],
        len: usize,
        options: Options,
    ) -> Result<Self, Error> {
        if cache.writes().keeps_nothing(options) {
            let buffer = cache.writes().with_generation(|_| on_heap::<V>(cache, len));
            let buffer =
                buffer.inspect_err(|_| cache.writes().refuse(key, options, Condition::Always))?;
            return Ok(Self(Room::Void(buffer, cache, key.into())));
        }
        let reserve = |generation: &_, group: Option<Group<&Generation>>| {
            let target = Target { generation, group: group.as_ref().map(|it| &it.hold) };
            let mut room = InPool::new(cache, target, key, len, (options, None))?;
            room.group = group.map(|it| it.into_owned(generation));
            Ok(room)
        };
        let room = cache.writes().with_group(options.group, reserve);
        Ok(Self(Room::Pool(
            room.inspect_err(|_| cache.writes().refuse(key, options, Condition::Always))?,
            None,
        )))
    }

    pub(super) fn for_load(load: Load<'a, V>, len: usize) -> Result<Self, Error> {
        let room = InPool::for_load(&load.leader, len, None);
        Self::in_pool_or_on_heap(load, len, room.ok().flatten())
    }

    pub(super) async fn for_load_async(mut load: Load<'a, V>, len: usize) -> Result<Self, Error> {
        let room =
            load.leader.store_async(|leader, task| InPool::for_load(leader, len, task)).await;
        Self::in_pool_or_on_heap(load, len, room.ok().flatten())
    }

    fn in_pool_or_on_heap(
        load: Load<'a, V>,
        len: usize,
        room: Option<InPool<'a>>,
    ) -> Result<Self, Error> {
        Ok(Self(match room {
            Some(room) => Room::Pool(room, Some(load)),
            None => Room::Heap(on_heap::<V>(load.leader.cache, len)?, load),
        }))
    }

    pub(super) fn set_stage(&mut self, stage: Stage) {
        if let Room::Pool(_, Some(load)) | Room::Heap(_, load) = &mut self.0 {
            load.leader.stage = stage;
        }
    }

    /// Makes these bytes the key's value, as an insert or the end of a load would, and returns it.
    ///
    /// If the entry's group was dropped or its cache cleared after the reservation was made, the
    /// value is returned but not cached.
    ///
    /// # Errors
    ///
    /// [`Error::InvalidValue`] if the bytes are not a `V`.
    pub fn publish(self) -> Result<Ref<'a, V>, Error> {
        let len = self.len();
        let value = match self.0 {
            Room::Pool(room, load) if V::from_bytes(room.value()).is_none() => {
                if load.is_none() {
                    room.cache.writes().refuse(&room.key, room.options, Condition::Always);
                }
                None
            }
            Room::Pool(room, None) => room.publish(Condition::Always).and_then(Ref::new),
            Room::Pool(room, Some(load)) => (load.leader.flight.as_ref())
                .and_then(|flight| room.publish(Condition::Undisturbed(flight)))
                .and_then(Ref::new)
                .map(|value| load.land(value)),
            Room::Heap(buffer, load) => {
                Held::from_buffer(buffer, V::from_bytes).map(|value| load.land(Ref(value)))
            }
            Room::Void(buffer, cache, key) => {
                cache.writes().remove(&key);
                Held::from_buffer(buffer, V::from_bytes).map(Ref)
            }
        };
        value.ok_or_else(|| invalid_value::<V>(len))
    }
}

impl<V: ?Sized> Deref for Reservation<'_, V> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.0 {
            Room::Pool(room, _) => room.value(),
            Room::Heap(buffer, _) | Room::Void(buffer, ..) => buffer.bytes(),
        }
    }
}

impl<V: ?Sized> DerefMut for Reservation<'_, V> {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.0 {
            Room::Pool(room, _) => room.pending.as_mut().map_or(&mut [], PendingEntry::value_mut),
            Room::Heap(buffer, _) | Room::Void(buffer, ..) => buffer.bytes_mut(),
        }
    }
}

impl<V: ?Sized> fmt::Debug for Reservation<'_, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Reservation").field("len", &self.len()).finish_non_exhaustive()
    }
}
