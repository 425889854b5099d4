//! Rows and partial updates.
//!
//! Both are *patches*: a byte of flags, and then each column that is set, after its length.

use std::array;

pub const COLUMNS: usize = 4;

/// The flag of a put or a delete. Bits 0 to 3 say which columns are set.
const HIDES_OLDER: u8 = 0x80;

/// The patch that deletes a row.
pub const TOMBSTONE: &[u8] = &[HIDES_OLDER];

/// `None` is a column that has not been written.
pub type Columns<'a> = [Option<&'a [u8]>; COLUMNS];

/// The patch that replaces a row.
pub fn put(columns: Columns<'_>) -> Vec<u8> {
    encode(HIDES_OLDER, columns)
}

/// The patch that sets some columns, and makes the row if there is none.
pub fn update(columns: Columns<'_>) -> Vec<u8> {
    encode(0, columns)
}

fn encode(flags: u8, columns: Columns<'_>) -> Vec<u8> {
    let mut patch = Vec::with_capacity(columns.iter().flatten().fold(1, |n, c| n + 2 + c.len()));
    patch.push(flags);
    for (number, column) in columns.into_iter().enumerate() {
        let Some(column) = column else { continue };
        patch[0] |= 1 << number;
        patch.extend(u16::try_from(column.len()).expect("a column under 64 KiB").to_le_bytes());
        patch.extend(column);
    }
    patch
}

pub fn columns(patch: &[u8]) -> Columns<'_> {
    let mut rest = &patch[1..];
    array::from_fn(|number| {
        (patch[0] & 1 << number != 0).then(|| {
            let len = usize::from(u16::from_le_bytes([rest[0], rest[1]]));
            let column;
            (column, rest) = rest[2..].split_at(len);
            column
        })
    })
}

/// Merges the patches of one key, from the newest to the oldest.
#[derive(Default)]
pub struct Merger(Option<Vec<u8>>);

impl Merger {
    pub fn add_older(&mut self, older: &[u8]) {
        if self.is_complete() {
            return;
        }
        self.0 = Some(self.0.as_deref().map_or_else(
            || older.to_vec(),
            |newer| {
                let (new, old) = (columns(newer), columns(older));
                encode(older[0] & HIDES_OLDER, array::from_fn(|at| new[at].or(old[at])))
            },
        ));
    }

    /// Whether older patches would change nothing.
    pub fn is_complete(&self) -> bool {
        self.0.as_ref().is_some_and(|patch| patch[0] & HIDES_OLDER != 0)
    }

    /// One patch with the effect of all, if there were any.
    pub fn into_patch(self) -> Option<Vec<u8>> {
        self.0
    }

    /// The row that the patches make of `base`.
    pub fn onto(mut self, base: Option<&[u8]>) -> Option<Vec<u8>> {
        base.inspect(|base| self.add_older(base));
        self.0.filter(|patch| patch != TOMBSTONE)
    }
}
