//! An entry as it lies in a block on disk.
//!
//! ```text
//! checksum 8 | key length 4 | value length and flags 4 | group 8? | deadline 8, term 8? | key | padding | value
//! ```

use std::ops::Range;

use super::codec::{Fields, checksum, put};
use crate::arena::Expiry;

const HAS_GROUP: u32 = 1 << 30;
const HAS_EXPIRY: u32 = 1 << 31;
const SUM_BYTES: usize = 8;
const HEADER_BYTES: usize = 16;

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub value: &'a [u8],
    pub group: Option<u64>,
    /// In the disk's time.
    pub expiry: Option<Expiry>,
}

impl<'a> Record<'a> {
    /// Where its value is.
    pub fn value_range(&self) -> Range<usize> {
        let optional = self.group.map_or(0, |_| 8) + self.expiry.map_or(0, |_| 16);
        let start = HEADER_BYTES + optional + self.key.len().next_multiple_of(8);
        start..start + self.value.len()
    }

    pub fn size(&self) -> usize {
        self.value_range().end
    }

    /// Appends it without its checksum, which [`seal`] adds on the writer's thread.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let start = out.len();
        let flags = self.group.map_or(0, |_| HAS_GROUP) | self.expiry.map_or(0, |_| HAS_EXPIRY);
        put!(out, 0u64, self.key.len() as u32, self.value.len() as u32 | flags);
        if let Some(group) = self.group {
            put!(out, group);
        }
        if let Some(expiry) = self.expiry {
            put!(out, expiry.deadline, expiry.term);
        }
        out.extend_from_slice(self.key);
        out.resize(start + self.value_range().start, 0);
        out.extend_from_slice(self.value);
    }

    /// The record at the start of `bytes`, unchecked.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let it = &mut Fields(bytes.get(SUM_BYTES..)?);
        let (key_len, word) = (it.u32()? as usize, it.u32()?);
        let group = if word & HAS_GROUP == 0 { None } else { Some(it.u64()?) };
        let expiry = if word & HAS_EXPIRY == 0 {
            None
        } else {
            Some(Expiry { deadline: it.u64()?, term: it.u64()? })
        };
        let key = &it.bytes(key_len.checked_next_multiple_of(8)?)?[..key_len];
        Some(Self { key, value: it.bytes((word % HAS_GROUP) as usize)?, group, expiry })
    }

    /// The same, if it was written at this `offset` of the block that has this `salt`.
    pub fn verify(bytes: &'a [u8], salt: u64, offset: usize) -> Option<Self> {
        Self::decode(bytes)
            .filter(|it| bytes[..SUM_BYTES] == sum(&bytes[..it.size()], salt, offset))
    }
}

fn sum(record: &[u8], salt: u64, offset: usize) -> [u8; SUM_BYTES] {
    (checksum(0, &record[SUM_BYTES..]) ^ super::codec::derive(salt, offset as u64)).to_le_bytes()
}

/// Fills in the checksums of the records that make up `bytes`, each of which starts at a multiple of `unit`.
pub fn seal(bytes: &mut [u8], (salt, offset): (u64, usize), unit: usize) {
    let mut at = 0;
    while let Some(size) = bytes.get(at..).and_then(Record::decode).map(|it| it.size()) {
        let sum = sum(&bytes[at..at + size], salt, offset + at);
        bytes[at..at + SUM_BYTES].copy_from_slice(&sum);
        at += size.next_multiple_of(unit);
    }
}
