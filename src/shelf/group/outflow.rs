//! Counting a wash's entries out of their groups in batches, since writers share the records.

use crate::shelf::ids::Stamp;
use crate::shelf::scope::{Live, Scope};

/// Groups whose entries are summed first. Ids are dense, so that many seldom collide.
const SUMS: usize = 256;
/// Records that are fetched together.
const BATCH: usize = 32;

type Sum<'a> = (&'a Scope, Stamp, Live);

/// What is left is counted when it is dropped.
#[derive(Default)]
pub struct Outflow<'a> {
    sums: Vec<Option<Sum<'a>>>,
    due: Vec<Sum<'a>>,
}

impl<'a> Outflow<'a> {
    #[inline]
    pub fn add(&mut self, scope: &'a Scope, group: Stamp, unlinked: Live) {
        self.sums.resize(SUMS, None);
        let sum = match &mut self.sums[group.index() % SUMS] {
            Some((_, stamp, sum)) if *stamp == group => return *sum = sum.plus(unlinked),
            place => place.replace((scope, group, unlinked)),
        };
        sum.into_iter().for_each(|sum| self.send(sum));
    }

    fn send(&mut self, sum: Sum<'a>) {
        crate::os::prefetch_to_write(sum.0.owner.groups.record(sum.1).0);
        self.due.push(sum);
        if self.due.len() == BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.due
            .drain(..)
            .for_each(|(scope, group, unlinked)| _ = scope.count_out(group, unlinked));
    }
}

impl Drop for Outflow<'_> {
    fn drop(&mut self) {
        std::mem::take(&mut self.sums).into_iter().flatten().for_each(|sum| self.send(sum));
        self.flush();
    }
}
