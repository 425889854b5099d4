//! Chooses the columns of a table that hold the key and the size.

use anyhow::{Context, Result, bail, ensure};

use super::hints::{Column, Hints};
use super::lines::excerpt;

/// The usual names, best first. A bare `id` often numbers the rows, so it is the last resort.
const KEY_NAMES: &[&[&str]] = &[
    &["key", "keys", "cachekey", "anonymizedkey", "keyid", "objid", "objectid"],
    &[
        "obj",
        "object",
        "item",
        "itemid",
        "url",
        "uri",
        "path",
        "hash",
        "lbn",
        "lba",
        "block",
        "blockid",
        "blocknumber",
        "page",
        "pageid",
        "sector",
        "offset",
        "address",
    ],
    &["id"],
];

const SIZE_NAMES: &[&[&str]] = &[&[
    "size",
    "sizebytes",
    "sizeinbytes",
    "bytes",
    "length",
    "len",
    "objsize",
    "objectsize",
    "valuesize",
    "valsize",
    "itemsize",
    "entrysize",
    "blocksize",
    "iosize",
    "requestsize",
    "contentlength",
]];

#[derive(Clone, Debug)]
pub struct Columns {
    /// The header's fields; none if the table has no header.
    pub header: Vec<Vec<u8>>,
    pub width: usize,
    pub key: Vec<usize>,
    pub size: Option<usize>,
}

impl Columns {
    pub fn choose(
        header: Vec<Vec<u8>>,
        width: usize,
        hints: &Hints,
        needs_sizes: bool,
    ) -> Result<Self> {
        let mut columns = Self { header, width, key: Vec::new(), size: None };
        columns.key = match &hints.key_column[..] {
            [] => vec![columns.usual_key()?],
            given => (given.iter().map(|column| columns.find(column)))
                .collect::<Result<_>>()
                .context("--key-column")?,
        };
        if needs_sizes {
            columns.size = match &hints.size_column {
                None => columns.usual_size()?,
                Some(column) => Some(columns.find(column).context("--size-column")?),
            };
        }
        Ok(columns)
    }

    /// Columns as a message names them.
    pub fn labels(&self, indexes: impl IntoIterator<Item = usize>) -> String {
        let label = |index: usize| match self.header.get(index) {
            Some(name) if !name.is_empty() => excerpt(name),
            _ => format!("column {}", index + 1),
        };
        indexes.into_iter().map(label).collect::<Vec<_>>().join(", ")
    }

    fn find(&self, column: &Column) -> Result<usize> {
        let name = match column {
            Column::Index(index) => {
                let (number, width) = (index + 1, self.width);
                ensure!(number <= width, "there is no column {number}, only {width} columns");
                return Ok(*index);
            }
            Column::Name(name) => name,
        };
        ensure!(!self.header.is_empty(), "no header has a column `{name}`; give its number");
        match self.matching(|field| field == simplified(name.as_bytes()))[..] {
            [index] => Ok(index),
            [] => bail!("there is no column `{name}` among {}", self.labels(0..self.width)),
            _ => bail!("several columns are called `{name}`; give the number of one"),
        }
    }

    fn usual_key(&self) -> Result<usize> {
        match &self.best_named(KEY_NAMES)[..] {
            [index] => Ok(*index),
            [] if self.width == 1 => Ok(0),
            [] if self.header.is_empty() => bail!(
                "there are {} columns and no header: number the key's with --key-column, or pass \
                 --format keys if each line is one key",
                self.width
            ),
            [] => bail!(
                "none of {} is a usual name for a key: choose with --key-column",
                self.labels(0..self.width)
            ),
            several => bail!(
                "any of {} could be the key: choose with --key-column",
                self.labels(several.iter().copied())
            ),
        }
    }

    fn usual_size(&self) -> Result<Option<usize>> {
        let mut candidates = self.best_named(SIZE_NAMES);
        if let [index] = candidates[..] {
            return Ok(Some(index));
        }
        if candidates.is_empty() {
            // `size_kb` must be neither taken for bytes nor passed over in silence.
            candidates = self.matching(|name| name.contains("size") && name != "keysize");
        }
        ensure!(
            candidates.is_empty(),
            "the size in bytes might be in {}: choose with --size-column, or set --entry-size",
            self.labels(candidates)
        );
        Ok(None)
    }

    fn best_named(&self, ranks: &[&[&str]]) -> Vec<usize> {
        let mut by_rank = ranks.iter().map(|names| self.matching(|name| names.contains(&name)));
        by_rank.find(|found| !found.is_empty()).unwrap_or_default()
    }

    fn matching(&self, wanted: impl Fn(&str) -> bool) -> Vec<usize> {
        (0..self.header.len()).filter(|&index| wanted(&simplified(&self.header[index]))).collect()
    }
}

/// Whether a field is a name that the key's column usually has, or one that the user gave.
pub fn names_the_key(field: &[u8], hints: &Hints) -> bool {
    let name = simplified(field);
    let is_given = |column: &Column| matches!(column, Column::Name(given) if simplified(given.as_bytes()) == name);
    hints.key_column.iter().any(is_given) || KEY_NAMES.iter().any(|names| names.contains(&&*name))
}

/// Makes `Object ID`, `object_id` and `# objectId` the same name.
fn simplified(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}
