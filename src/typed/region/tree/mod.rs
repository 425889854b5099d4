//! An ordered set that is cloned in constant time: a B+ tree whose clones share their nodes.
//!
//! A change copies the shared nodes on its path and changes the others in place. So a reader with
//! a clone needs no lock, and a run of changes copies each node once.

mod row;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use self::row::{FEWEST, MOST, Row};
use super::key::Key;
use super::ledger::shared_allocation;

/// An item that carries its own key.
pub trait Keyed: Clone {
    fn key(&self) -> &[u8];
}

#[derive(Clone)]
pub struct Tree<T> {
    root: Node<T>,
    len: usize,
}

#[derive(Clone)]
enum Node<T> {
    Leaf(Arc<Row<T>>),
    Branch(Arc<Row<Child<T>>>),
}

#[derive(Clone)]
struct Child<T> {
    /// The least key below it.
    first: Key,
    node: Node<T>,
}

impl<T: Clone> Keyed for Child<T> {
    #[inline]
    fn key(&self) -> &[u8] {
        &self.first
    }
}

impl<T: Keyed> Default for Tree<T> {
    fn default() -> Self {
        Self { root: Node::Leaf(Arc::new(Row::of([]))), len: 0 }
    }
}

impl<T: Keyed> Tree<T> {
    /// One item's share of the nodes, when they are as empty as they can be.
    pub const BYTES_PER_ITEM: usize = (shared_allocation(size_of::<Row<T>>())
        + shared_allocation(size_of::<Row<Child<T>>>()).div_ceil(FEWEST - 1))
    .div_ceil(FEWEST);

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: &[u8]) -> Option<&T> {
        self.at_or_before(key).filter(|item| item.key() == key)
    }

    #[inline]
    pub fn at_or_before(&self, key: &[u8]) -> Option<&T> {
        self.root.last_by(|row| row.rank::<true>(key), |row| row.rank::<true>(key))
    }

    pub fn before(&self, key: &[u8]) -> Option<&T> {
        self.root.last_by(|row| row.rank::<false>(key), |row| row.rank::<false>(key))
    }

    pub fn last(&self) -> Option<&T> {
        self.root.last_by(Row::len, Row::len)
    }

    /// The items in order, beginning with the last one at or before `key` if there is one.
    pub fn iter_from(&self, key: &[u8]) -> impl Iterator<Item = &T> + use<'_, T> {
        let first = self.at_or_before(key).or_else(|| self.root.after(key));
        std::iter::successors(first, |item| self.root.after(item.key()))
    }

    /// Adds `item`, in place of any with the same key.
    pub fn insert(&mut self, item: T) {
        self.len += usize::from(self.root.insert(item));
        if self.root.len() > MOST {
            self.root = Node::Branch(Arc::new(Row::of(Node::deal(&[&self.root]))));
        }
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.len -= usize::from(self.root.remove(key));
        if let Node::Branch(row) = &self.root
            && let (Some(only), 1) = (row.get(0), row.len())
        {
            self.root = only.node.clone();
        }
    }
}

impl<T: Keyed> Node<T> {
    fn len(&self) -> usize {
        match self {
            Self::Leaf(row) => row.len(),
            Self::Branch(row) => row.len(),
        }
    }

    fn first_key(&self) -> &[u8] {
        match self {
            Self::Leaf(row) => row.key_at(0),
            Self::Branch(row) => row.key_at(0),
        }
    }

    /// Descends into the last of so many items in each row as the functions say.
    #[inline]
    fn last_by(
        &self,
        in_branch: impl Fn(&Row<Child<T>>) -> usize,
        in_leaf: impl Fn(&Row<T>) -> usize,
    ) -> Option<&T> {
        let mut node = self;
        loop {
            match node {
                Self::Branch(row) => node = &row.get(in_branch(row).checked_sub(1)?)?.node,
                Self::Leaf(row) => return row.get(in_leaf(row).checked_sub(1)?),
            }
        }
    }

    /// The first item with a greater key.
    fn after(&self, key: &[u8]) -> Option<&T> {
        match self {
            Self::Leaf(row) => row.get(row.rank::<true>(key)),
            Self::Branch(row) => {
                let at = row.place_of(key);
                row.get(at)?.node.after(key).or_else(|| row.get(at + 1)?.node.after(key))
            }
        }
    }

    /// Returns whether the key is new. The node may be left overfull.
    fn insert(&mut self, item: T) -> bool {
        match self {
            Self::Leaf(row) => {
                let (at, row) = (row.rank::<false>(item.key()), Arc::make_mut(row));
                let is_new = row.get(at).is_none_or(|old| old.key() != item.key());
                if is_new {
                    row.insert(at, item);
                } else {
                    *row.get_mut(at) = item;
                }
                is_new
            }
            Self::Branch(row) => {
                let at = row.place_of(item.key());
                change_child(Arc::make_mut(row), at, |child| child.insert(item))
            }
        }
    }

    /// Returns whether the key was there. The node may be left underfull.
    fn remove(&mut self, key: &[u8]) -> bool {
        match self {
            Self::Leaf(row) => {
                let at = row.rank::<false>(key);
                let is_there = row.get(at).is_some_and(|item| item.key() == key);
                is_there.then(|| Arc::make_mut(row).remove(at)).is_some()
            }
            Self::Branch(row) => {
                let at = row.place_of(key);
                change_child(Arc::make_mut(row), at, |child| child.remove(key))
            }
        }
    }

    /// Makes one or two nodes of a proper size from neighbours, which are of one kind.
    fn deal(nodes: &[&Self]) -> Vec<Child<T>> {
        let (mut leaves, mut branches) = (Vec::new(), Vec::new());
        for node in nodes {
            match node {
                Self::Leaf(row) => leaves.push(&**row),
                Self::Branch(row) => branches.push(&**row),
            }
        }
        let child = |node: Self| Child { first: Key::new(node.first_key()), node };
        if branches.is_empty() {
            Row::deal(&leaves).map(|row| child(Self::Leaf(Arc::new(row)))).collect()
        } else {
            Row::deal(&branches).map(|row| child(Self::Branch(Arc::new(row)))).collect()
        }
    }
}

/// Changes one child, and then restores its key and its size.
fn change_child<T: Keyed, R>(
    row: &mut Row<Child<T>>,
    at: usize,
    change: impl FnOnce(&mut Node<T>) -> R,
) -> R {
    let outcome = change(&mut row.get_mut(at).node);
    let len_at = |at: usize| row.get(at).map_or(0, |child| child.node.len());
    // A scan inserts in order, and splitting alone would leave all its nodes half empty.
    if len_at(at) > MOST && (at == 0 || len_at(at - 1) >= MOST * 7 / 8) {
        let full = row.remove(at);
        row.insert_all(at, Node::deal(&[&full.node]));
    } else if !(FEWEST..=MOST).contains(&len_at(at)) {
        let at = at.saturating_sub(1);
        let (left, right) = (row.remove(at), row.remove(at));
        row.insert_all(at, Node::deal(&[&left.node, &right.node]));
    } else {
        let child = row.get_mut(at);
        if *child.first != *child.node.first_key() {
            child.first = Key::new(child.node.first_key());
            row.rekey(at);
        }
    }
    outcome
}
