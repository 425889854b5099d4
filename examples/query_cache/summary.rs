//! The computation that is pushed down: an aggregate by shop, and a top ten.

use bytemuck::{Pod, Zeroable};

use crate::sales::{SHOPS, Sale};

pub const PLAN: &[u8] = b"count(*), sum(cents * quantity) by shop; top 10 of cents * quantity";

#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Summary {
    pub counts: [u64; SHOPS],
    revenues: [u64; SHOPS],
    /// Descending.
    largest: [u64; 10],
}

impl Summary {
    pub fn add(&mut self, sale: &Sale) {
        let (shop, amount) =
            (usize::from(sale.shop), u64::from(sale.cents) * u64::from(sale.quantity));
        self.counts[shop] += 1;
        self.revenues[shop] += amount;
        self.rank(amount);
    }

    pub fn merge(mut self, other: Self) -> Self {
        for shop in 0..SHOPS {
            self.counts[shop] += other.counts[shop];
            self.revenues[shop] += other.revenues[shop];
        }
        other.largest.into_iter().for_each(|amount| self.rank(amount));
        self
    }

    fn rank(&mut self, amount: u64) {
        let [.., smallest] = &mut self.largest;
        if amount > *smallest {
            *smallest = amount;
            self.largest.sort_unstable_by(|a, b| b.cmp(a));
        }
    }
}
