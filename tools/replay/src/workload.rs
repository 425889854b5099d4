//! The traces of a run, and their tenants: names, entry sizes and quotas.

use std::collections::HashSet;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::options::{EntrySize, Options, PerTenant, QuotaRange};
use crate::progress;
use crate::survey::Survey;
use crate::trace::{
    Dealt, Generated, KEY_BYTES, Op, Request, Requests, STANDARD_INPUT, Trace, TraceFile,
};

/// The name of the report's last row, which no tenant can have.
pub const TOTAL: &str = "total";

/// One tenant's part in the run.
pub struct Workload {
    pub name: String,
    pub quota: QuotaRange,
    pub survey: Survey,
    entry_size: Option<EntrySize>,
}

impl Workload {
    /// The request with the size that its entry will have.
    fn resize(&self, request: Request) -> Request {
        let size = self.entry_size.map_or(request.size.max(KEY_BYTES), |fixed| fixed.0);
        Request { size, ..request }
    }
}

/// A trace, which has one tenant unless a column of it names them.
pub struct Source {
    pub name: String,
    pub trace: Box<dyn Trace>,
    pub tenants: Range<usize>,
    pub survey: Survey,
    /// Rows that stand for no request.
    pub skipped: u64,
}

/// Everything that is to be played. Each trace has been read once, so a broken line is found
/// before any replay has begun.
#[derive(Default)]
pub struct Plan {
    pub sources: Vec<Source>,
    pub workloads: Vec<Workload>,
    names: Names,
}

impl Plan {
    /// For the traces on the command line, or the generated ones.
    pub fn new(options: &Options) -> Result<Self> {
        let names = if options.traces.is_empty() {
            Generated::ALL.map(|trace| trace.name().to_owned()).into()
        } else {
            trace_names(&options.traces)
        };
        let open = |(at, name): (usize, &String)| -> Result<Box<dyn Trace>> {
            let needs_sizes = PerTenant::of(&options.entry_size, name).is_none();
            let Some(path) = options.traces.get(at) else {
                return Ok(Box::new(Generated::ALL[at]));
            };
            let mut file = TraceFile::open(path, &options.hints, needs_sizes)?;
            let is_called_a_tenant = PerTenant::any_names(&options.quota, name)
                || PerTenant::any_names(&options.entry_size, name);
            if is_called_a_tenant && options.hints.tenant_column.is_none() {
                file.ignore_tenants();
            }
            Ok(Box::new(file))
        };
        let deal = |trace: Box<dyn Trace>| -> Result<Box<dyn Trace>> {
            let Some(tenants) = options.deal else { return Ok(trace) };
            ensure!(!trace.has_tenants(), "--deal: {} names its own tenants", trace.origin());
            Ok(Box::new(Dealt { trace, tenants }))
        };
        let traces =
            names.iter().enumerate().map(|it| deal(open(it)?)).collect::<Result<Vec<_>>>()?;
        // If the tenants are known by now, a mistyped one should not cost a reading.
        if !traces.iter().any(|trace| trace.has_tenants()) {
            ensure!(options.hints.tenant_column.is_none(), "--tenant-column: no trace has columns");
            check_names(options, &names)?;
        }

        let (mut plan, is_alone) = (Self::default(), traces.len() == 1);
        for (name, trace) in names.into_iter().zip(traces) {
            let prefix = if is_alone { String::new() } else { format!("{name}/") };
            plan.add(name, &prefix, trace, options)?;
        }
        check_names(options, &Vec::from_iter(plan.workloads.iter().map(|each| each.name.clone())))?;
        Ok(plan)
    }

    /// `prefix` goes before the tenants that the trace names.
    fn add(
        &mut self,
        name: String,
        prefix: &str,
        trace: Box<dyn Trace>,
        options: &Options,
    ) -> Result<()> {
        let counter = progress::counter(format!("reading {name}"));
        let (first, mut survey, mut skipped) = (self.workloads.len(), Survey::default(), 0);
        for request in trace.requests()? {
            let request = request?;
            if request.op == Op::Skip {
                skipped += 1;
                continue;
            }
            if first + request.tenant == self.workloads.len() {
                let named = trace.tenant(request.tenant).map(|tenant| format!("{prefix}{tenant}"));
                let name = self.names.claim(named.as_ref().unwrap_or(&name));
                self.workloads.push(Workload {
                    quota: PerTenant::of(&options.quota, &name).unwrap_or_default(),
                    entry_size: PerTenant::of(&options.entry_size, &name),
                    survey: Survey::default(),
                    name,
                });
            }
            let workload = &mut self.workloads[first + request.tenant];
            let request = workload.resize(request);
            workload.survey.record(request);
            survey.record(request);
            if survey.requests().is_multiple_of(1 << 16) {
                counter.set_position(survey.requests());
            }
        }
        ensure!(survey.requests() > 0, "{}: there are no requests in it", trace.origin());
        let tenants = first..self.workloads.len();
        self.sources.push(Source { name, trace, tenants, survey, skipped });
        Ok(())
    }

    /// Exactly the requests that the first reading found, with the run's numbers for their tenants
    /// and the sizes that their entries will have.
    pub fn requests<'a>(&'a self, source: &'a Source) -> Result<Requests<'a>> {
        let is_skipped =
            |request: &Result<Request>| request.as_ref().is_ok_and(|r| r.op == Op::Skip);
        let mut requests = source.trace.requests()?.filter(move |request| !is_skipped(request));
        let next = move |_| {
            let request = (requests.next().transpose()?)
                .filter(|request| request.tenant < source.tenants.len())
                .with_context(|| format!("{}: it changed during the run", source.trace.origin()))?;
            let tenant = source.tenants.start + request.tenant;
            Ok(self.workloads[tenant].resize(Request { tenant, ..request }))
        };
        Ok(Box::new((0..source.survey.requests()).map(next)))
    }

    /// All traces together.
    pub fn survey(&self) -> Survey {
        self.sources.iter().map(|source| source.survey).sum()
    }
}

fn check_names(options: &Options, tenants: &[String]) -> Result<()> {
    PerTenant::check(&options.quota, tenants).context("--quota")?;
    PerTenant::check(&options.entry_size, tenants).context("--entry-size")
}

/// Keeps names distinct, by numbering those that are taken.
#[derive(Default)]
struct Names(HashSet<String>);

impl Names {
    fn claim(&mut self, wanted: &str) -> String {
        let (mut name, mut number) = (wanted.to_owned(), 1);
        while name == TOTAL || !self.0.insert(name.clone()) {
            number += 1;
            name = format!("{wanted}-{number}");
        }
        name
    }
}

/// Each file's name up to its first dot.
fn trace_names(paths: &[PathBuf]) -> Vec<String> {
    let mut names = Names::default();
    let name = |path: &PathBuf| {
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        names.claim(match file.split('.').find(|part| !part.is_empty()) {
            _ if path == Path::new(STANDARD_INPUT) => "stdin",
            Some(TOTAL) | None => "trace",
            Some(stem) => stem,
        })
    };
    paths.iter().map(name).collect()
}

#[cfg(test)]
impl Plan {
    /// A plan with a trace for each list of requests.
    pub fn listed(traces: impl IntoIterator<Item = Vec<Request>>) -> Self {
        use clap::Parser;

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
        let (mut plan, options) = (Self::default(), Options::parse_from(["replay"]));
        for requests in traces {
            plan.add("listed".into(), "", Box::new(Listed(requests)), &options).unwrap();
        }
        plan
    }

    /// A plan that reads the given keys and sizes.
    pub fn of(reads: impl IntoIterator<Item = (u64, u64)>) -> Self {
        Self::listed([reads.into_iter().map(|(key, size)| Request::read(key, size)).collect()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tenants_get_distinct_names_from_their_files() {
        let paths = ["x/a.lis.zst", "y/a.csv", "a-2", "-", ".b.txt", "total.csv"];
        assert_eq!(
            trace_names(&paths.map(PathBuf::from)),
            ["a", "a-2", "a-2-2", "stdin", "b", "trace"]
        );
    }

    #[test]
    fn no_entry_is_smaller_than_its_key() {
        let sizes = Plan::of([(1, 0), (2, 100)]).survey().sizes.unwrap();
        assert_eq!((sizes.smallest, sizes.largest, sizes.mean()), (8, 100, 54));
    }
}
