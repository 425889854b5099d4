//! libCacheSim's oracleGeneral format: little-endian records of a u32 time, a u64 key, a u32 size
//! and the i64 position of the next request for that key.

use std::io::{BufReader, Read};

use anyhow::{Context, Result, ensure};

use super::{Request, Requests, stream};

const RECORD_BYTES: usize = 24;

pub fn requests(bytes: Box<dyn Read>) -> Requests<'static> {
    let mut reader = BufReader::with_capacity(1 << 16, bytes);
    let mut record = Vec::with_capacity(RECORD_BYTES);
    let mut number = 0u64;
    stream(move || {
        number += 1;
        let mut read = || {
            record.clear();
            reader.by_ref().take(RECORD_BYTES as u64).read_to_end(&mut record)?;
            (!record.is_empty()).then(|| decode(&record)).transpose()
        };
        read().with_context(|| format!("record {number}"))
    })
}

/// The format has no magic number, but text never passes for a position: its top bytes are set.
pub fn resembles(head: &[u8]) -> bool {
    let (records, _) = head[..head.len().min(10 * RECORD_BYTES)].as_chunks::<RECORD_BYTES>();
    records.iter().flatten().any(|&byte| byte != 0)
        && records.iter().all(|record| decode(record).is_ok())
}

fn decode(record: &[u8]) -> Result<Request> {
    ensure!(
        record.len() == RECORD_BYTES,
        "the file is truncated: it ends after {} of this record's {RECORD_BYTES} bytes",
        record.len()
    );
    let next = i64::from_le_bytes(record[16..].try_into()?);
    // Writers say "never again" with either -1 or the largest value.
    ensure!(
        (-1..1 << 44).contains(&next) || next == i64::MAX,
        "{next} cannot be the position of a request: the file is damaged, or not oracleGeneral"
    );
    let size = u32::from_le_bytes(record[12..16].try_into()?);
    Ok(Request::read(u64::from_le_bytes(record[4..12].try_into()?), size.into()))
}
