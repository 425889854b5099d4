//! A trace in a file, in any of the formats.

use std::path::Path;

use anyhow::{Context, Result};

use super::detect::{Layout, detect};
use super::input::{Input, STANDARD_INPUT};
use super::{Hints, Requests, Trace, arc, delimited, keys, oracle};

/// Every error from it begins with the file's name.
pub struct TraceFile {
    origin: String,
    input: Input,
    layout: Layout,
}

impl TraceFile {
    /// Without `needs_sizes`, a table's size column is neither looked for nor checked.
    pub fn open(path: &Path, hints: &Hints, needs_sizes: bool) -> Result<Self> {
        let origin = if path == Path::new(STANDARD_INPUT) {
            "standard input".to_owned()
        } else {
            path.display().to_string()
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let input = Input::open(path).context(origin.clone())?;
        let layout = detect(&input, &name, hints, needs_sizes).context(origin.clone())?;
        Ok(Self { origin, input, layout })
    }

    fn read(&self) -> Result<Requests<'_>> {
        Ok(match &self.layout {
            Layout::OracleGeneral => oracle::requests(self.input.bytes()?),
            Layout::Arc { skip } => arc::requests(self.input.lines(*skip)?),
            Layout::Keys { skip } => keys::requests(self.input.lines(*skip)?),
            Layout::Delimited { skip, delimiter, columns } => {
                delimited::requests(self.input.lines(*skip)?, *delimiter, columns)
            }
        })
    }
}

impl Trace for TraceFile {
    fn origin(&self) -> String {
        self.origin.clone()
    }

    fn layout(&self) -> String {
        match &self.layout {
            Layout::OracleGeneral => "oracleGeneral".into(),
            Layout::Arc { .. } => "ARC".into(),
            Layout::Keys { .. } => "one key a line".into(),
            Layout::Delimited { delimiter, columns, .. } => {
                let key = columns.labels(columns.key.iter().copied());
                let size = columns.size.map(|at| format!(", size in {}", columns.labels([at])));
                format!("CSV split by {delimiter}, key in {key}{}", size.unwrap_or_default())
            }
        }
    }

    fn requests(&self) -> Result<Requests<'_>> {
        let requests = self.read().with_context(|| self.origin())?;
        Ok(Box::new(requests.map(|request| request.with_context(|| self.origin()))))
    }
}
