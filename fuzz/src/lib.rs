//! Inputs and a tenant for the fuzz targets.

use blockwash::{Pool, Quota, Tenant};
use libfuzzer_sys::arbitrary::{self, Arbitrary};

/// A tenant with a pool to itself, so large that a target's entries all stay.
pub fn tenant() -> Tenant {
    let pool = Pool::builder(1 << 30).background_washer(false).build().unwrap();
    pool.add_tenant("fuzz", Quota::new(0, usize::MAX)).unwrap()
}

/// Any bytes, after a run that lets a short input make long ones with a common prefix.
#[derive(Arbitrary, Debug)]
pub struct Bytes<'a> {
    run: Option<(u8, u8)>,
    rest: &'a [u8],
}

impl Bytes<'_> {
    pub fn to_vec(&self) -> Vec<u8> {
        // Every length up to 127, and then steps of 131 up to 16 KiB and a little more.
        let run = self.run.map_or(Vec::new(), |(byte, len)| match usize::from(len) {
            len @ ..128 => vec![byte; len],
            len => vec![byte; (len - 127) * 131],
        });
        [&run, self.rest].concat()
    }
}

/// `len` bytes that depend on `seed`. Their period is odd, so that a shifted copy differs.
pub fn pattern(seed: usize, len: usize) -> Vec<u8> {
    let period = [&seed.to_le_bytes()[..], &[0xA5]].concat();
    let mut bytes = period.repeat(len.div_ceil(period.len()));
    bytes.truncate(len);
    bytes
}
