//! The tenants of a run: their names, traces, entry sizes and quotas.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::options::{EntrySize, Options, PerTenant, QuotaRange};
use crate::progress;
use crate::trace::{Generated, KEY_BYTES, Request, Requests, STANDARD_INPUT, Trace, TraceFile};

/// One tenant's part in the run.
pub struct Workload {
    pub name: String,
    pub trace: Box<dyn Trace>,
    pub quota: QuotaRange,
    pub survey: Survey,
    entry_size: Option<EntrySize>,
}

/// What a first reading of a trace found. That reading also finds a broken line before any
/// replay has begun.
#[derive(Clone, Copy, Debug, Default)]
pub struct Survey {
    pub requests: u64,
    pub bytes: u64,
    pub smallest: u32,
    pub largest: u32,
}

impl Workload {
    /// One workload for each trace on the command line, or the generated ones.
    pub fn all(options: &Options) -> Result<Vec<Self>> {
        let names = if options.traces.is_empty() {
            Generated::ALL.map(|trace| trace.name().to_owned()).into()
        } else {
            tenant_names(&options.traces)
        };
        let quotas = PerTenant::resolve(&options.quota, &names).context("--quota")?;
        let sizes = PerTenant::resolve(&options.entry_size, &names).context("--entry-size")?;

        let load = |(tenant, name): (usize, String)| {
            let needs_sizes = sizes[tenant].is_none();
            let trace: Box<dyn Trace> = match options.traces.get(tenant) {
                Some(path) => Box::new(TraceFile::open(path, &options.hints, needs_sizes)?),
                None => Box::new(Generated::ALL[tenant]),
            };
            Self::new(name, trace, sizes[tenant], quotas[tenant].unwrap_or_default())
        };
        names.into_iter().enumerate().map(load).collect()
    }

    pub fn new(
        name: String,
        trace: Box<dyn Trace>,
        entry_size: Option<EntrySize>,
        quota: QuotaRange,
    ) -> Result<Self> {
        let survey = Survey::default();
        let mut workload = Self { name, trace, quota, survey, entry_size };
        workload.survey = workload.take_survey()?;
        Ok(workload)
    }

    /// The trace from its start, with the sizes that its entries will have.
    pub fn requests(&self) -> Result<Requests<'_>> {
        let resize = |Request { key, size }| Request {
            key,
            size: self.entry_size.map_or(size.max(KEY_BYTES), |fixed| fixed.0),
        };
        Ok(Box::new(self.trace.requests()?.map(move |request| request.map(resize))))
    }

    fn take_survey(&self) -> Result<Survey> {
        let counter = progress::counter(format!("reading {}", self.name));
        let mut survey = Survey { smallest: u32::MAX, ..Survey::default() };
        for request in self.requests()? {
            let size = request?.size;
            survey.requests += 1;
            survey.bytes += u64::from(size);
            survey.smallest = survey.smallest.min(size);
            survey.largest = survey.largest.max(size);
            if survey.requests.is_multiple_of(1 << 16) {
                counter.set_position(survey.requests);
            }
        }
        ensure!(survey.requests > 0, "{}: there are no requests in it", self.trace.origin());
        Ok(survey)
    }
}

/// Each file's name up to its first dot, numbered where two would be the same.
fn tenant_names(paths: &[PathBuf]) -> Vec<String> {
    let mut names = Vec::new();
    for path in paths {
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let stem = match file.split('.').find(|part| !part.is_empty()) {
            _ if path == Path::new(STANDARD_INPUT) => "stdin",
            // `total` is the name of the report's last row.
            Some("total") | None => "trace",
            Some(stem) => stem,
        };
        let mut name = stem.to_owned();
        for number in 2.. {
            if !names.contains(&name) {
                break;
            }
            name = format!("{stem}-{number}");
        }
        names.push(name);
    }
    names
}

#[cfg(test)]
impl Workload {
    /// A workload of the given keys and sizes.
    pub fn of(requests: impl IntoIterator<Item = (u64, u32)>) -> Self {
        struct Listed(Vec<Request>);
        impl Trace for Listed {
            fn origin(&self) -> String {
                "list".into()
            }
            fn layout(&self) -> String {
                "in memory".into()
            }
            fn requests(&self) -> Result<Requests<'_>> {
                Ok(Box::new(self.0.iter().copied().map(Ok)))
            }
        }
        let requests = requests.into_iter().map(|(key, size)| Request { key, size });
        let trace = Box::new(Listed(requests.collect()));
        Self::new("listed".into(), trace, None, QuotaRange::default()).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tenants_get_distinct_names_from_their_files() {
        let paths = ["x/a.lis.zst", "y/a.csv", "a-2", "-", ".b.txt", "total.csv"];
        assert_eq!(
            tenant_names(&paths.map(PathBuf::from)),
            ["a", "a-2", "a-2-2", "stdin", "b", "trace"]
        );
    }

    #[test]
    fn no_entry_is_smaller_than_its_key() {
        let survey = Workload::of([(1, 0), (2, 100)]).survey;
        assert_eq!((survey.smallest, survey.largest, survey.bytes), (8, 100, 108));
    }
}
