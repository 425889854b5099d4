//! What a first reading of a trace found.

use std::iter::Sum;

use crate::trace::{Op, Request};

#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    pub reads: u64,
    /// Of those reads.
    pub reads_that_insert_nothing: u64,
    pub writes: u64,
    pub deletes: u64,
    /// Of the requests that can insert an entry, if there are any.
    pub sizes: Option<Sizes>,
    /// Whether any entry has a time to live.
    pub expires: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    pub smallest: u64,
    pub largest: u64,
    sum: u128,
    count: u64,
}

impl Sizes {
    pub fn mean(self) -> u64 {
        (self.sum / u128::from(self.count)) as u64
    }

    fn merge(a: Option<Self>, b: Option<Self>) -> Option<Self> {
        let both = a.zip(b).map(|(a, b)| Self {
            smallest: a.smallest.min(b.smallest),
            largest: a.largest.max(b.largest),
            sum: a.sum + b.sum,
            count: a.count + b.count,
        });
        both.or(a).or(b)
    }
}

impl Survey {
    pub fn record(&mut self, Request { op, size, ttl, .. }: Request) {
        self.reads += u64::from(matches!(op, Op::Read | Op::ReadOnly));
        self.reads_that_insert_nothing += u64::from(op == Op::ReadOnly);
        self.writes += u64::from(op == Op::Write);
        self.deletes += u64::from(op == Op::Delete);
        if matches!(op, Op::Read | Op::Write) {
            let one = Sizes { smallest: size, largest: size, sum: size.into(), count: 1 };
            self.sizes = Sizes::merge(self.sizes, Some(one));
            self.expires |= ttl.is_some();
        }
    }

    pub fn requests(&self) -> u64 {
        self.reads + self.writes + self.deletes
    }

    pub fn only_reads(&self) -> bool {
        self.reads == self.requests()
    }
}

impl Sum for Survey {
    fn sum<I: Iterator<Item = Self>>(surveys: I) -> Self {
        surveys.fold(Self::default(), |a, b| Self {
            reads: a.reads + b.reads,
            reads_that_insert_nothing: a.reads_that_insert_nothing + b.reads_that_insert_nothing,
            writes: a.writes + b.writes,
            deletes: a.deletes + b.deletes,
            sizes: Sizes::merge(a.sizes, b.sizes),
            expires: a.expires || b.expires,
        })
    }
}
