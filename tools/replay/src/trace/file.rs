//! A trace in a file, in any of the formats.

use std::cell::RefCell;
use std::path::Path;

use anyhow::{Context, Result};

use super::detect::{Layout, detect};
use super::input::{Input, STANDARD_INPUT};
use super::lines::Lines;
use super::passed::{PassedOver, Reason};
use super::table::{self, Tenants};
use super::{Hints, Requests, Trace, arc, keys, oracle};

/// Every error from it begins with the file's name.
pub struct TraceFile {
    origin: String,
    input: Input,
    layout: Layout,
    tenants: RefCell<Tenants>,
    /// In its last reading.
    passed_over: RefCell<PassedOver>,
}

impl TraceFile {
    /// Without `needs_sizes`, a table's sizes may be missing or make no sense.
    pub fn open(path: &Path, hints: &Hints, needs_sizes: bool) -> Result<Self> {
        let origin = if path == Path::new(STANDARD_INPUT) {
            "standard input".to_owned()
        } else {
            path.display().to_string()
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let input = Input::open(path).context(origin.clone())?;
        let layout = detect(&input, &name, hints, needs_sizes).context(origin.clone())?;
        Ok(Self {
            origin,
            input,
            layout,
            tenants: RefCell::default(),
            passed_over: RefCell::default(),
        })
    }

    /// Makes all of it one tenant, whatever a column says.
    pub fn ignore_tenants(&mut self) {
        if let Layout::Table { schema, .. } = &mut self.layout {
            schema.ignore_tenants();
        }
    }

    /// The lines after the first `skip`, of which the last may be a header.
    fn lines(&self, skip: u64, has_header: bool) -> Result<Lines> {
        let lines = self.input.lines(skip)?;
        lines.passed_over.add(Reason::Top, skip - u64::from(has_header));
        self.passed_over.replace(lines.passed_over.clone());
        Ok(lines)
    }

    fn read(&self) -> Result<Requests<'_>> {
        Ok(match &self.layout {
            Layout::OracleGeneral => oracle::requests(self.input.bytes()?),
            Layout::Arc { skip } => arc::requests(self.lines(*skip, false)?),
            Layout::Keys { skip, has_stars } => {
                keys::requests(self.lines(*skip, false)?, *has_stars)
            }
            Layout::Table { skip, has_header, delimiter, schema } => {
                table::requests(self.lines(*skip, *has_header)?, *delimiter, schema, &self.tenants)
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
            Layout::Keys { has_stars: true, .. } => "one key a line, where `*` is none".into(),
            Layout::Keys { .. } => "one key a line".into(),
            Layout::Table { delimiter, schema, .. } => schema.summary(*delimiter),
        }
    }

    fn details(&self) -> Vec<String> {
        let mut lines = match &self.layout {
            Layout::Table { schema, .. } => schema.details(),
            _ => Vec::new(),
        };
        lines.extend(self.passed_over.borrow().describe());
        lines
    }

    fn has_tenants(&self) -> bool {
        matches!(&self.layout, Layout::Table { schema, .. } if schema.has_tenants())
    }

    fn tenant(&self, number: usize) -> Option<String> {
        self.tenants.borrow().name(number).map(str::to_owned)
    }

    fn requests(&self) -> Result<Requests<'_>> {
        let requests = self.read().with_context(|| self.origin())?;
        Ok(Box::new(requests.map(|request| request.with_context(|| self.origin()))))
    }
}
