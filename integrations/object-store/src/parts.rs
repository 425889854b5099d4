//! Objects as aligned parts: where each lies, and the cache that holds them.

use std::ops::Range;

use blockwash::{Cache, CacheStats, Hint, Ref, Restart, Tenant};
use bytemuck::{Pod, Zeroable};
use object_store::GetRange;

use crate::object::{Generation, Object};

/// A group takes memory of its own, so this many first parts of each object go without.
const UNGROUPED: u64 = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct PartKey {
    generation: Generation,
    index: u64,
}

impl PartKey {
    pub fn new(object: &Object, index: u64) -> Self {
        Self { generation: object.generation, index }
    }
}

pub struct Parts {
    cache: Cache<PartKey, [u8]>,
    size: u64,
}

impl Parts {
    pub fn new(
        tenant: &Tenant,
        name: &str,
        priority: u32,
        size: u64,
        restart: Option<Restart>,
    ) -> Result<Self, blockwash::Error> {
        let cache = tenant.cache_builder(&format!("{name}.parts")).priority(priority);
        let cache = restart.into_iter().fold(cache, |cache, it| cache.on_disk(it));
        Ok(Self { cache: cache.remove_on_drop().create()?, size })
    }

    pub fn stats(&self) -> CacheStats {
        self.cache.stats()
    }

    pub fn tenant(&self) -> &Tenant {
        self.cache.tenant()
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The indices of the parts that `range` touches.
    pub fn covering(&self, range: &Range<u64>) -> Range<u64> {
        if range.is_empty() { 0..0 } else { range.start / self.size..range.end.div_ceil(self.size) }
    }

    /// The offsets of one part. An object's last part may be short.
    pub fn extent(&self, object: &Object, index: u64) -> Range<u64> {
        let start = index * self.size;
        start..start.saturating_add(self.size).min(object.meta.size)
    }

    /// A range that holds every part that `range` touches, in an object of any size. It is
    /// unsatisfiable only if `range` is.
    pub fn widen(&self, range: &GetRange) -> GetRange {
        let down = |offset: u64| offset - offset % self.size;
        let up = |offset: u64| offset.checked_next_multiple_of(self.size).unwrap_or(offset);
        match *range {
            GetRange::Bounded(Range { start, end }) => GetRange::Bounded(down(start)..up(end)),
            GetRange::Offset(start) => GetRange::Offset(down(start)),
            GetRange::Suffix(len) => GetRange::Suffix(len.saturating_add(self.size - 1)),
        }
    }

    pub fn get(&self, object: &Object, index: u64, hint: Hint) -> Option<Ref<'_>> {
        self.cache.entry(&PartKey::new(object, index)).hint(hint).get()
    }

    /// Like `get`, from the disk too.
    pub async fn fetch(&self, object: &Object, index: u64, hint: Hint) -> Option<Ref<'_>> {
        self.cache.entry(&PartKey::new(object, index)).hint(hint).fetch_async().await
    }

    /// For a second look, which counts as neither hit nor miss.
    pub fn peek(&self, object: &Object, index: u64) -> Option<Ref<'_>> {
        self.cache.entry(&PartKey::new(object, index)).peek()
    }

    /// Returns whether the part is cached now.
    pub fn insert(&self, generation: Generation, index: u64, hint: Hint, part: &[u8]) -> bool {
        let key = PartKey { generation, index };
        let entry = self.cache.entry(&key).hint(hint).without_waiting();
        let entry = if index < UNGROUPED { entry } else { entry.group(group(generation)) };
        // `insert_if_absent` would read the disk, and block. A key's bytes are always the same.
        entry.peek().is_some() || entry.insert(part).is_ok()
    }

    /// Whether `piece` is all of its part. A response may begin or end within one.
    pub fn is_whole(&self, object: &Object, index: u64, piece: &[u8]) -> bool {
        let extent = self.extent(object, index);
        piece.len() as u64 == extent.end - extent.start
    }

    /// Frees the room of the parts of an object that has `len` bytes.
    pub fn drop_all(&self, generation: Generation, len: u64) {
        let count = self.covering(&(0..len)).end;
        for index in 0..count.min(UNGROUPED) {
            self.cache.remove(&PartKey { generation, index });
        }
        if count > UNGROUPED {
            self.cache.drop_group(group(generation));
        }
    }
}

/// Two generations that shared one would only lose their parts together.
fn group(generation: Generation) -> u64 {
    generation.run ^ generation.serial
}
