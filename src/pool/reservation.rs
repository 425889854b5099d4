//! Room for a value that its writer fills in place.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::data::Data;
use super::handle::Ref;
use super::leader::Stage;
use super::load::{Load, invalid_value};
use super::raw::{Condition, Found, Options, RawCache, Target};
use crate::Error;
use crate::arena::{Buffer, Held, PendingEntry, Pin};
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
    /// The value would expire at once, so publishing it only removes this key's old one.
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
}

impl<'a> InPool<'a> {
    fn new(
        cache: &'a RawCache,
        target: Target<'_>,
        key: &[u8],
        len: usize,
        options: Options,
    ) -> Result<Self, Error> {
        let space = cache.allocate(
            target,
            cache.prepare_in(target.generation, key),
            (len, None),
            options,
        )?;
        let pending = space.zero(key);
        let (generation, _pin) = (Arc::clone(target.generation), pending.pin_block());
        Ok(Self {
            cache,
            pending: Some(pending),
            generation,
            key: key.into(),
            options,
            group: None,
            _pin,
        })
    }

    fn value(&self) -> &[u8] {
        self.pending.as_ref().map_or(&[], |pending| pending.entry().contents().value)
    }

    fn publish(mut self, condition: Condition<'_>) -> Option<Found<'a>> {
        let (cache, generation) = (self.cache, &self.generation);
        let key = cache.key(generation, &self.key);
        let target = match condition {
            Condition::Undisturbed(flight) => flight.target(),
            _ => Target { generation, group: self.group.as_ref().map(|it| &it.hold) },
        };
        let (_, pinned) =
            cache.link::<true>(target, key, self.pending.take()?, self.options, condition);
        if matches!(condition, Condition::Always) && cache.uid() != generation.uid() {
            // The cache was cleared meanwhile, and may have got another value for the key since.
            cache.remove(&self.key);
        }
        pinned
    }
}

impl Drop for InPool<'_> {
    fn drop(&mut self) {
        if let Some(pending) = &self.pending {
            self.cache.washer.mark_dead(pending.block(), pending.entry());
        }
    }
}

fn on_heap<V: Data + ?Sized>(len: usize) -> Result<Buffer, Error> {
    Buffer::zeroed(len, V::ALIGN)
        .ok_or_else(|| Error::mapping(std::io::ErrorKind::OutOfMemory.into()))
}

impl<'a, V: Data + ?Sized> Reservation<'a, V> {
    pub(super) fn for_insert(
        cache: &'a RawCache,
        key: &[u8],
        len: usize,
        options: Options,
    ) -> Result<Self, Error> {
        if cache.keeps_nothing(options) {
            let buffer = cache.with_generation(|_| on_heap::<V>(len));
            let buffer = buffer.inspect_err(|_| cache.refuse(key, Condition::Always))?;
            return Ok(Self(Room::Void(buffer, cache, key.into())));
        }
        let reserve = |generation: &_, group: Option<Group<&Generation>>| {
            let target = Target { generation, group: group.as_ref().map(|it| &it.hold) };
            let mut room = InPool::new(cache, target, key, len, options)?;
            room.group = group.map(|it| it.into_owned(generation));
            Ok(room)
        };
        let room = cache.with_group(options.group, reserve);
        Ok(Self(Room::Pool(room.inspect_err(|_| cache.refuse(key, Condition::Always))?, None)))
    }

    pub(super) fn for_load(load: Load<'a, V>, len: usize) -> Result<Self, Error> {
        let cache = load.leader.cache;
        let room = load.leader.caching_flight().and_then(|flight| {
            let room = InPool::new(cache, flight.target(), &flight.key, len, load.leader.options());
            room.inspect_err(|_| cache.refuse(&flight.key, Condition::Undisturbed(flight))).ok()
        });
        Ok(Self(match room {
            Some(room) => Room::Pool(room, Some(load)),
            None => Room::Heap(on_heap::<V>(len)?, load),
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
                    room.cache.refuse(&room.key, Condition::Always);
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
                cache.remove(&key);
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
