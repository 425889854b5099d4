//! One trace as many tenants, to see what sharing a pool costs.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::num::NonZeroU16;

use anyhow::Result;

use super::{Op, Request, Requests, Trace};

/// A trace whose keys are dealt to equal tenants by their hash.
pub struct Dealt {
    pub trace: Box<dyn Trace>,
    pub tenants: NonZeroU16,
}

/// Which of so many `hands` a key is dealt to. It is the same in every run.
pub fn hand_of(key: u64, hands: usize) -> usize {
    (BuildHasherDefault::<DefaultHasher>::default().hash_one(key) % hands as u64) as usize
}

impl Trace for Dealt {
    fn origin(&self) -> String {
        self.trace.origin()
    }

    fn layout(&self) -> String {
        format!("{}, dealt to {} tenants", self.trace.layout(), self.tenants)
    }

    fn details(&self) -> Vec<String> {
        self.trace.details()
    }

    fn requests(&self) -> Result<Requests<'_>> {
        // Tenants are numbered in the order in which they first appear.
        let (mut numbers, mut seen) = (vec![None; self.tenants.get().into()], 0..);
        let mut deal = move |request: Request| {
            if request.op == Op::Skip {
                return request;
            }
            let hand = hand_of(request.key, numbers.len());
            let tenant = *numbers[hand].get_or_insert_with(|| seen.next().unwrap_or_default());
            Request { tenant, ..request }
        };
        Ok(Box::new(self.trace.requests()?.map(move |request| request.map(&mut deal))))
    }

    fn has_tenants(&self) -> bool {
        true
    }

    fn tenant(&self, number: usize) -> Option<String> {
        Some((number + 1).to_string())
    }
}
