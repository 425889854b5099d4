//! Counting a wash's entries out of their groups in batches, since writers share the records.

use crate::store::generation::{Generation, Live};
use crate::store::ids::UniqueId;

/// Groups whose entries are summed first. Ids are dense, so that many seldom collide.
const SUMS: usize = 256;
/// Records that are fetched together.
const BATCH: usize = 32;

type Sum<'a> = (&'a Generation, UniqueId, Live);

/// What is left is counted when it is dropped.
#[derive(Default)]
pub struct GroupDepartures<'a> {
    sums: Vec<Option<Sum<'a>>>,
    due: Vec<Sum<'a>>,
}

impl<'a> GroupDepartures<'a> {
    #[inline]
    pub fn add(&mut self, generation: &'a Generation, group: UniqueId, unlinked: Live) {
        self.sums.resize(SUMS, None);
        let sum = match &mut self.sums[group.index() % SUMS] {
            Some((_, uid, sum)) if *uid == group => return *sum = sum.plus(unlinked),
            place => place.replace((generation, group, unlinked)),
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
        self.due.drain(..).for_each(|(generation, group, unlinked)| {
            _ = generation.groups().count_out(group, unlinked)
        });
    }
}

impl Drop for GroupDepartures<'_> {
    fn drop(&mut self) {
        std::mem::take(&mut self.sums).into_iter().flatten().for_each(|sum| self.send(sum));
        self.flush();
    }
}
