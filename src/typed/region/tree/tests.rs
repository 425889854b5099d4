use std::collections::{BTreeMap, HashSet};
use std::ops::Bound::{Excluded, Included, Unbounded};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

type Item = (Vec<u8>, u32);
type Model = BTreeMap<Vec<u8>, u32>;

impl Keyed for Item {
    fn key(&self) -> &[u8] {
        &self.0
    }
}

/// Keys that tie in every way: long common runs, zeros like the padding, and the greatest head.
fn awkward_key(rng: &mut StdRng) -> Vec<u8> {
    let parts: [&[u8]; 6] = [&[0], &[1], &[0xff], &[0; 9], &[0xff; 8], &[7; 33]];
    (0..rng.random_range(0..6)).flat_map(|_| parts[rng.random_range(0..6)]).copied().collect()
}

/// Checks sizes and separators, and returns the height.
fn validate(node: &Node<Item>, is_root: bool) -> usize {
    assert!(node.len() <= MOST && (is_root || node.len() >= FEWEST));
    let Node::Branch(row) = node else { return 1 };
    assert!(row.len() >= 2 && row.iter().all(|child| *child.first == *child.node.first_key()));
    let heights: HashSet<_> = row.iter().map(|child| validate(&child.node, false)).collect();
    assert_eq!(heights.len(), 1);
    1 + heights.into_iter().sum::<usize>()
}

fn assert_same_around(tree: &Tree<Item>, model: &Model, key: &[u8]) {
    let last = |end| model.range::<[u8], _>((Unbounded, end)).next_back().map(|(_, &value)| value);
    assert_eq!(tree.at_or_before(key).map(|item| item.1), last(Included(key)));
    assert_eq!(tree.before(key).map(|item| item.1), last(Excluded(key)));
    assert_eq!(tree.last().map(|item| item.1), last(Unbounded));
    assert_eq!(tree.get(key).map(|item| &item.1), model.get(key));
}

#[test]
fn a_tree_and_its_old_clones_agree_with_a_btree_map() {
    for seed in 0..4 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (mut tree, mut model, mut clones) = (Tree::default(), Model::new(), Vec::new());
        for step in 0..12_000 {
            let key = awkward_key(&mut rng);
            if rng.random_bool(if step < 6000 { 0.9 } else { 0.05 }) {
                tree.insert((key.clone(), step));
                model.insert(key, step);
            } else {
                let key = model.range(key.clone()..).next().map_or(key, |(key, _)| key.clone());
                tree.remove(&key);
                model.remove(&key);
            }
            assert_same_around(&tree, &model, &awkward_key(&mut rng));
            if step % 200 == 0 {
                clones.push((tree.clone(), model.clone()));
            }
        }
        assert!(clones.iter().map(|(tree, _)| validate(&tree.root, true)).max() >= Some(3));
        for (tree, model) in clones {
            assert_eq!(tree.len(), model.len());
            assert!(tree.iter_from(&[]).cloned().eq(model));
        }
    }
}

/// The nodes of `new` that `old` does not share.
fn copied(new: &Node<Item>, old: &Node<Item>) -> usize {
    match (new, old) {
        (Node::Leaf(new), Node::Leaf(old)) => usize::from(!Arc::ptr_eq(new, old)),
        (Node::Branch(new), Node::Branch(old)) if !Arc::ptr_eq(new, old) => {
            1 + new.iter().zip(old.iter()).map(|(a, b)| copied(&a.node, &b.node)).sum::<usize>()
        }
        _ => 0,
    }
}

#[test]
fn a_change_copies_one_node_of_each_level() {
    let mut tree = Tree::default();
    (0..20_000_u32).for_each(|number| tree.insert((number.to_be_bytes().into(), number)));
    let old = tree.clone();
    tree.insert((777_u32.to_be_bytes().into(), 0));
    assert_eq!(copied(&tree.root, &old.root), validate(&old.root, true));
}
