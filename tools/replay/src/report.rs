//! What a run prints.

use std::io::{Result, Write};
use std::iter::{self, Sum};

use indicatif::HumanCount;
use serde_json::json;

use crate::peers::Peer;
use crate::player::Outcome;
use crate::size::Size;
use crate::survey::Survey;
use crate::table::Table;
use crate::tally::Tally;
use crate::workload::{Plan, TOTAL, Workload};

/// The results at one budget. Each inner list has one item for each workload.
pub struct Point {
    pub budget: Size,
    pub pool_bytes: usize,
    pub blockwash: Vec<Outcome>,
    pub peers: Vec<(Peer, Vec<Tally>)>,
    /// The bytes that each cache with a disk has written there.
    pub written: Vec<(String, u64)>,
}

impl Point {
    /// Every cache's name and tallies, blockwash first.
    pub fn caches(&self) -> Vec<(String, Vec<Tally>)> {
        let own = self.blockwash.iter().map(|outcome| outcome.tally).collect();
        let peers = self.peers.iter().map(|(peer, tallies)| (peer.to_string(), tallies.clone()));
        iter::once(("blockwash".to_owned(), own)).chain(peers).collect()
    }

    pub fn lru(&self) -> Option<&[Tally]> {
        let (_, tallies) = self.peers.iter().find(|(peer, _)| *peer == Peer::Lru)?;
        Some(tallies)
    }
}

/// Says how each trace was understood, so that a wrong guess is seen at once.
pub fn introduction(out: &mut impl Write, plan: &Plan, generated: bool) -> Result<()> {
    if generated {
        writeln!(out, "No trace was given, so this is a generated workload. See --help.\n")?;
    }
    for source in &plan.sources {
        let (trace, survey) = (&source.trace, &source.survey);
        writeln!(out, "{}: {} ({})", source.name, trace.origin(), trace.layout())?;
        for line in trace.details() {
            writeln!(out, "  {line}")?;
        }
        writeln!(out, "  {}", summary(survey))?;
        if survey.reads_that_insert_nothing > 0 {
            let reads = counted(survey.reads_that_insert_nothing, "read");
            writeln!(out, "  no insert on a miss, for want of a value or by a mark: {reads}")?;
        }
        if source.skipped > 0 {
            writeln!(out, "  skipped, or for no bytes: {}", counted(source.skipped, "row"))?;
        }
    }
    Ok(())
}

pub fn summary(survey: &Survey) -> String {
    let mut text = requests(survey.reads);
    if !survey.only_reads() {
        let counts = [(survey.reads, "read"), (survey.writes, "write"), (survey.deletes, "delete")];
        let [reads, writes, deletes] = counts.map(|(count, noun)| counted(count, noun));
        text = format!("{reads}, {writes} and {deletes}");
    }
    let Some(sizes) = survey.sizes else {
        return text;
    };
    let [smallest, largest, mean] = [sizes.smallest, sizes.largest, sizes.mean()]
        .map(|bytes| Size(bytes.try_into().unwrap_or(usize::MAX)));
    if smallest == largest {
        return format!("{text} for entries of {smallest}");
    }
    format!("{text} for entries of {smallest} to {largest}, {mean} on average")
}

pub fn requests(count: u64) -> String {
    counted(count, "request")
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// A dash where there is nothing to divide by.
pub fn ratio(value: f64, places: usize) -> String {
    if value.is_finite() { format!("{value:.places$}") } else { "-".into() }
}

pub fn tables(out: &mut impl Write, workloads: &[Workload], point: &Point) -> Result<()> {
    writeln!(out, "\nBudget {}, {} in use at the end", point.budget, Size(point.pool_bytes))?;
    write!(out, "{}", tenant_table(workloads, point))?;
    if point.blockwash.iter().any(|outcome| outcome.curve.is_some()) {
        writeln!(
            out,
            "\n  The pool's estimate of the miss ratio, had a tenant had another amount of memory"
        )?;
        write!(out, "{}", estimate_table(workloads, point))?;
    }
    if let Some(lru) = point.lru() {
        write!(out, "\n{}", comparison_table(workloads, point, lru))?;
    }
    if !point.written.is_empty() {
        let mut table = Table::new(1, ["cache", "written to disk"]);
        point.written.iter().for_each(|(cache, bytes)| {
            table.push([cache.clone(), Size(*bytes as usize).to_string()])
        });
        write!(out, "\n{table}")?;
    }
    Ok(())
}

const RATIOS: [&str; 3] = ["hit ratio", "miss ratio", "byte hit ratio"];

fn ratios(tally: Tally) -> [String; 3] {
    [tally.hit_ratio(), tally.miss_ratio(), tally.byte_hit_ratio()].map(|each| ratio(each, 4))
}

fn tenant_table(workloads: &[Workload], point: &Point) -> Table {
    let usage = ["memory", "entries", "refused", "M requests/s"];
    let only_reads = workloads.iter().all(|workload| workload.survey.only_reads());
    let kinds = if only_reads { &["requests"][..] } else { &["reads", "writes", "deletes"] };
    let mut table = Table::new(1, [&["tenant"][..], kinds, &RATIOS, &usage].concat());
    for (tenant, outcome) in rows(workloads, &point.blockwash) {
        let counts = [outcome.tally.reads, outcome.tally.writes, outcome.tally.deletes];
        let mut row = vec![tenant.to_owned()];
        row.extend(counts[..kinds.len()].iter().map(|&count| HumanCount(count).to_string()));
        row.extend(ratios(outcome.tally));
        row.extend([
            Size(outcome.memory).to_string(),
            HumanCount(outcome.entries).to_string(),
            HumanCount(outcome.tally.refused).to_string(),
            format!("{:.2}", outcome.requests_per_second() / 1e6),
        ]);
        table.push(row);
    }
    table
}

fn estimate_table(workloads: &[Workload], point: &Point) -> Table {
    let mut table = Table::new(1, ["tenant", "half", "twice", "four times"]);
    for (workload, outcome) in workloads.iter().zip(&point.blockwash) {
        if let Some(curve) = outcome.curve {
            let ratios = [curve.at_half(), curve.at_twice(), curve.at_four_times()];
            table.push(iter::once(workload.name.clone()).chain(ratios.map(|each| ratio(each, 4))));
        }
    }
    table
}

fn comparison_table(workloads: &[Workload], point: &Point, lru: &[Tally]) -> Table {
    let mut table = Table::new(2, [&["cache", "tenant"][..], &RATIOS, &["misses / LRU"]].concat());
    for (cache, tallies) in point.caches() {
        for ((tenant, tally), (_, lru)) in rows(workloads, &tallies).zip(rows(workloads, lru)) {
            let mut row = vec![cache.clone(), tenant.to_owned()];
            row.extend(ratios(tally));
            row.push(ratio(tally.misses_over(lru), 3));
            table.push(row);
        }
    }
    table
}

/// Each tenant's name and result, and then their total if there are several.
fn rows<'a, T: Copy + Sum>(
    workloads: &'a [Workload],
    results: &'a [T],
) -> impl Iterator<Item = (&'a str, T)> {
    let names = workloads.iter().map(|workload| workload.name.as_str());
    let last = (results.len() > 1).then(|| (TOTAL, total(results)));
    names.zip(results.iter().copied()).chain(last)
}

fn total<T: Copy + Sum>(results: &[T]) -> T {
    results.iter().copied().sum()
}

pub fn miss_ratio_curve(out: &mut impl Write, points: &[Point]) -> Result<()> {
    let lru: Option<Vec<Tally>> = points.iter().map(|point| point.lru().map(total)).collect();
    let mut header = vec!["cache".to_owned()];
    header.extend(points.iter().map(|point| point.budget.to_string()));
    header.extend(lru.is_some().then(|| "misses / LRU, geometric mean".to_owned()));

    let mut table = Table::new(1, header);
    for (cache, (name, _)) in points[0].caches().into_iter().enumerate() {
        let curve: Vec<_> = points.iter().map(|point| total(&point.caches()[cache].1)).collect();
        let mut row = vec![name];
        row.extend(curve.iter().map(|tally| ratio(tally.miss_ratio(), 4)));
        if let Some(lru) = &lru {
            let logs = curve.iter().zip(lru).map(|(tally, lru)| tally.misses_over(*lru).ln());
            row.push(ratio((logs.sum::<f64>() / points.len() as f64).exp(), 3));
        }
        table.push(row);
    }
    write!(out, "\nMiss ratio by budget\n{table}")
}

pub fn json_lines(out: &mut impl Write, workloads: &[Workload], point: &Point) -> Result<()> {
    let object = |cache: &str, tenant: &str, tally: Tally| {
        let mut object = json!({
            "budget_bytes": point.budget.0,
            "cache": cache,
            "tenant": tenant,
            "requests": tally.reads,
            "writes": tally.writes,
            "deletes": tally.deletes,
            "refused": tally.refused,
            "hits": tally.hits,
            "hit_ratio": tally.hit_ratio(),
            "miss_ratio": tally.miss_ratio(),
            "byte_hit_ratio": tally.byte_hit_ratio(),
        });
        if let Some((_, bytes)) = point.written.iter().find(|it| it.0 == cache) {
            object["cache_written_bytes"] = (*bytes).into();
        }
        object
    };
    for (tenant, outcome) in rows(workloads, &point.blockwash) {
        let mut line = object("blockwash", tenant, outcome.tally);
        line["memory_bytes"] = outcome.memory.into();
        line["entries"] = outcome.entries.into();
        line["requests_per_second"] = outcome.requests_per_second().round().into();
        if let Some(curve) = outcome.curve {
            line["estimated_miss_ratio"] = json!({
                "half": curve.at_half(),
                "twice": curve.at_twice(),
                "four_times": curve.at_four_times(),
            });
        }
        writeln!(out, "{line}")?;
    }
    for (peer, tallies) in &point.peers {
        for (tenant, tally) in rows(workloads, tallies) {
            writeln!(out, "{}", object(&peer.to_string(), tenant, tally))?;
        }
    }
    Ok(())
}
