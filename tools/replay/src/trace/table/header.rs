//! A table's columns, found by name or number.

use anyhow::{Result, bail, ensure};

use super::names::simplified;
use crate::trace::hints::Column;
use crate::trace::lines::excerpt;

#[derive(Clone, Debug)]
pub struct Header {
    /// From the file, or else from its published format; none if it has neither.
    pub names: Vec<Vec<u8>>,
    pub width: usize,
}

impl Header {
    /// Empty for a column without a name.
    pub fn simple_name(&self, index: usize) -> String {
        self.names.get(index).map(|name| simplified(name)).unwrap_or_default()
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.all_called(name).first().copied()
    }

    pub fn find(&self, column: &Column) -> Result<usize> {
        let name = match column {
            Column::Index(index) => {
                let (number, width) = (index + 1, self.width);
                ensure!(number <= width, "there is no column {number}, only {width} columns");
                return Ok(*index);
            }
            Column::Name(name) => name,
        };
        ensure!(!self.names.is_empty(), "no header has a column `{name}`; give its number");
        match self.all_called(name)[..] {
            [index] => Ok(index),
            [] => bail!("there is no column `{name}` among {}", self.labels(0..self.width)),
            _ => bail!("several columns are called `{name}`; give the number of one"),
        }
    }

    /// Columns as a message names them.
    pub fn labels(&self, indexes: impl IntoIterator<Item = usize>) -> String {
        let label = |index: usize| match self.names.get(index) {
            Some(name) if !name.is_empty() => excerpt(name),
            _ => format!("column {}", index + 1),
        };
        indexes.into_iter().map(label).collect::<Vec<_>>().join(", ")
    }

    fn all_called(&self, name: &str) -> Vec<usize> {
        let name = simplified(name.as_bytes());
        (0..self.names.len()).filter(|&index| self.simple_name(index) == name).collect()
    }
}
