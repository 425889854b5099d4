//! The format of the ARC paper's traces: first block, block count, an unused field and a request
//! number. A line stands for `count` requests for consecutive blocks.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use super::keys::number;
use super::lines::{Lines, excerpt};
use super::{DEFAULT_SIZE, Request, Requests, stream};

/// Far above any real request. Without a bound, one damaged line could stand for years of replay.
const MOST_BLOCKS: u64 = 1 << 20;

pub fn requests(mut lines: Lines) -> Requests<'static> {
    let mut run = 0..0;
    stream(move || {
        loop {
            if let Some(key) = run.next() {
                return Ok(Some(Request::read(key, DEFAULT_SIZE)));
            }
            if !lines.advance_to_content()? {
                return Ok(None);
            }
            run = blocks(lines.text()).with_context(|| format!("line {}", lines.number()))?;
        }
    })
}

/// Four numbers could be any table. The zero in the unused field is what marks this format.
pub fn resembles(line: &[u8]) -> bool {
    matches!(numbers(line), Ok([_, 1..=MOST_BLOCKS, 0, _]))
}

fn blocks(line: &[u8]) -> Result<Range<u64>> {
    let [first, count, ..] = numbers(line)?;
    ensure!(count <= MOST_BLOCKS, "a count of {count} blocks is above the limit of {MOST_BLOCKS}");
    Ok(first..first.checked_add(count).context("the last block's number exceeds 64 bits")?)
}

fn numbers(line: &[u8]) -> Result<[u64; 4]> {
    let fields = || line.split(|byte| b" \t,;|".contains(byte)).filter(|field| !field.is_empty());
    if fields().count() != 4 {
        bail!("an ARC line has 4 fields, but {} has {}", excerpt(line), fields().count());
    }
    let mut numbers = [0; 4];
    for (slot, field) in numbers.iter_mut().zip(fields()) {
        *slot =
            number(field).with_context(|| format!("{} is not a whole number", excerpt(field)))?;
    }
    Ok(numbers)
}
