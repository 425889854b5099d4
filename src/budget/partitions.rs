//! A tenant's partitions, by id.

use std::ops::{Index, IndexMut};

/// Never used twice in a tenant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PartitionId(pub u64);

impl PartitionId {
    /// That of all caches without floor or cap.
    pub const COMMON: Self = Self(0);
}

/// A sorted list, since nearly every tenant has only one, and a tree's first node has room for eleven.
pub struct ByPartition<T>(Vec<(PartitionId, T)>);

impl<T> Default for ByPartition<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ByPartition<T> {
    fn position(&self, id: PartitionId) -> Option<usize> {
        self.0.binary_search_by_key(&id, |it| it.0).ok()
    }

    /// `id` is higher than all before it.
    pub fn push(&mut self, id: PartitionId, value: T) {
        self.0.reserve_exact(1);
        self.0.push((id, value));
    }

    pub fn remove(&mut self, id: PartitionId) -> Option<T> {
        self.position(id).map(|at| self.0.remove(at).1)
    }

    pub fn get(&self, id: PartitionId) -> Option<&T> {
        self.position(id).map(|at| &self.0[at].1)
    }

    pub fn get_mut(&mut self, id: PartitionId) -> Option<&mut T> {
        self.position(id).map(|at| &mut self.0[at].1)
    }

    pub fn get_or_default(&mut self, id: PartitionId) -> &mut T
    where
        T: Default,
    {
        let at = self.0.partition_point(|it| it.0 < id);
        if self.0.get(at).is_none_or(|it| it.0 != id) {
            self.0.insert(at, (id, T::default()));
        }
        &mut self.0[at].1
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = (PartitionId, &T)> {
        self.0.iter().map(|(id, value)| (*id, value))
    }

    pub fn take(&mut self) -> Vec<(PartitionId, T)> {
        std::mem::take(&mut self.0)
    }
}

/// A partition is kept for as long as anything is charged to it.
impl<T> Index<PartitionId> for ByPartition<T> {
    type Output = T;

    fn index(&self, id: PartitionId) -> &T {
        self.get(id).expect("a partition with charges")
    }
}

impl<T> IndexMut<PartitionId> for ByPartition<T> {
    fn index_mut(&mut self, id: PartitionId) -> &mut T {
        self.get_mut(id).expect("a partition with charges")
    }
}
