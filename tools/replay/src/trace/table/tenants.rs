//! The values of a tenant column, numbered in order of appearance.

use ahash::AHashMap;
use anyhow::{Result, ensure};

/// More than any public trace has volumes. A column with more is probably the wrong one.
const MOST: usize = 10_000;

#[derive(Debug, Default)]
pub struct Tenants {
    numbers: AHashMap<Vec<u8>, usize>,
    names: Vec<String>,
}

impl Tenants {
    pub fn number(&mut self, field: &[u8]) -> Result<usize> {
        if let Some(&number) = self.numbers.get(field) {
            return Ok(number);
        }
        ensure!(
            self.numbers.len() < MOST,
            "there are more than {MOST} tenants: choose another column with --tenant-column, or \
             none with --ignore-column"
        );
        // Names that differ only in their kind of space would look alike in the report.
        let text = String::from_utf8_lossy(field).replace(char::is_control, " ");
        let name = Vec::from_iter(text.split_whitespace()).join(" ");
        let spelling = if str::from_utf8(field).is_ok() { name.as_bytes() } else { field };
        let number = *self.numbers.entry(spelling.to_vec()).or_insert(self.names.len());
        if number == self.names.len() {
            self.names.push(if name.is_empty() { "unnamed".into() } else { name });
        }
        self.numbers.insert(field.to_vec(), number);
        Ok(number)
    }

    pub fn name(&self, number: usize) -> Option<&str> {
        self.names.get(number).map(String::as_str)
    }
}
