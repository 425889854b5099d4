//! A micro block, decompressed: records, the position of each, and their number.
//!
//! Records are sorted by key, and a key's by falling version. All of a key's are in one block.

use std::ops::RangeInclusive;

/// One write to one key.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub key: &'a [u8],
    pub version: u64,
    pub patch: &'a [u8],
}

#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    positions: Vec<[u8; 4]>,
}

impl Writer {
    pub fn push(&mut self, Record { key, version, patch }: Record<'_>) {
        self.positions.push((self.bytes.len() as u32).to_le_bytes());
        self.bytes.extend(version.to_le_bytes());
        write_sized(&mut self.bytes, key);
        write_sized(&mut self.bytes, patch);
    }

    pub fn len(&self) -> usize {
        self.bytes.len() + size_of_val(&*self.positions)
    }

    pub fn finish(self) -> Vec<u8> {
        let count = (self.positions.len() as u32).to_le_bytes();
        [&self.bytes, self.positions.as_flattened(), &count].concat()
    }
}

pub fn records(block: &[u8]) -> impl Iterator<Item = Record<'_>> {
    positions(block).iter().map(|position| record_at(block, position))
}

/// The key's patches that have these versions, newest first.
pub fn patches<'a>(
    block: &'a [u8],
    key: &[u8],
    versions: &RangeInclusive<u64>,
) -> impl Iterator<Item = &'a [u8]> {
    let positions = positions(block);
    let first = positions.partition_point(|position| record_at(block, position).key < key);
    (positions[first..].iter().map(|position| record_at(block, position)))
        .take_while(move |record| record.key == key)
        .filter(|record| versions.contains(&record.version))
        .map(|record| record.patch)
}

fn positions(block: &[u8]) -> &[[u8; 4]] {
    let (count, words) = block.as_rchunks().1.split_last().expect("a block ends in its count");
    &words[words.len() - u32::from_le_bytes(*count) as usize..]
}

fn record_at<'a>(block: &'a [u8], position: &[u8; 4]) -> Record<'a> {
    let mut bytes = &block[u32::from_le_bytes(*position) as usize..];
    let version = u64::from_le_bytes(read_array(&mut bytes));
    Record { version, key: read_sized(&mut bytes), patch: read_sized(&mut bytes) }
}

pub fn write_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u32).to_le_bytes());
    out.extend(bytes);
}

pub fn read_sized<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = u32::from_le_bytes(read_array(bytes)) as usize;
    bytes.split_off(..len).expect("a whole field")
}

pub fn read_array<const LEN: usize>(bytes: &mut &[u8]) -> [u8; LEN] {
    let array;
    (array, *bytes) = bytes.split_first_chunk().expect("a whole field");
    *array
}
