//! The workload that runs when no trace is given.

use anyhow::Result;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};

use super::{Request, Requests, Trace};

/// Three kinds of tenant that get in each other's way in a shared cache.
#[derive(Clone, Copy, Debug)]
pub enum Generated {
    Rows,
    Pages,
    Scan,
}

impl Generated {
    pub const ALL: [Self; 3] = [Self::Rows, Self::Pages, Self::Scan];

    pub fn name(self) -> &'static str {
        match self {
            Self::Rows => "rows",
            Self::Pages => "pages",
            Self::Scan => "scan",
        }
    }
}

impl Trace for Generated {
    fn origin(&self) -> String {
        "generated".into()
    }

    fn layout(&self) -> String {
        match self {
            Self::Rows => "Zipf 0.99 over a million rows",
            Self::Pages => "Zipf 0.9 over 30,000 pages, all replaced halfway",
            Self::Scan => "never asks for a key twice",
        }
        .into()
    }

    fn requests(&self) -> Result<Requests<'_>> {
        let ranks = |keys, skew| -> Result<_> {
            let rng = SmallRng::seed_from_u64(*self as u64);
            Ok(Zipf::new(keys, skew)?.sample_iter(rng).map(|rank: f64| rank as u64))
        };
        let row = |key| Ok(Request::read(key, 64 << (key % 5)));
        let page = |key| Ok(Request::read(key, 16 << 10));
        Ok(match self {
            Self::Rows => Box::new(ranks(1e6, 0.99)?.take(2_000_000).map(row)),
            Self::Pages => {
                let before = ranks(3e4, 0.9)?.take(250_000);
                let after = ranks(3e4, 0.9)?.take(250_000).map(|rank| rank + 30_000);
                Box::new(before.chain(after).map(page))
            }
            Self::Scan => Box::new((0..100_000).map(page)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reading_gives_the_same_requests() {
        for trace in Generated::ALL {
            let read = || trace.requests().unwrap().take(1000).map(Result::unwrap);
            assert!(read().eq(read()), "{trace:?}");
        }
    }
}
