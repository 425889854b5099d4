//! Sets of versions, as sorted ranges that neither overlap nor touch.

use bytemuck::{Pod, Zeroable};

/// A first and a last version. It is packed, to be read in place from a value of any alignment.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct Run {
    pub first: u64,
    pub last: u64,
}

/// Whether `set` has every version of `wanted`.
#[inline]
pub fn covers(set: &[Run], wanted: Run) -> bool {
    reaching(set, wanted.first)
        .is_some_and(|run| run.first <= wanted.first && wanted.last <= run.last)
}

/// Whether `set` has any version of `wanted`.
#[inline]
pub fn meets(set: &[Run], wanted: Run) -> bool {
    reaching(set, wanted.first).is_some_and(|run| run.first <= wanted.last)
}

pub fn add(set: &mut Vec<Run>, new: Run) {
    let start = set.partition_point(|run| run.last.saturating_add(1) < new.first);
    let end = set.partition_point(|run| run.first <= new.last.saturating_add(1));
    let join = |a: Run, b: &Run| Run { first: a.first.min(b.first), last: a.last.max(b.last) };
    let joined = set[start..end].iter().fold(new, join);
    set.splice(start..end, [joined]);
}

/// The first run that ends no earlier than `version`.
#[inline]
fn reaching(set: &[Run], version: u64) -> Option<&Run> {
    set.get(set.partition_point(|run| run.last < version))
}
