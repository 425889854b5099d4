//! What a run prints.

use std::io::{Result, Write};
use std::iter::{self, Sum};

use indicatif::HumanCount;
use serde_json::json;

use crate::peers::Peer;
use crate::player::Outcome;
use crate::size::Size;
use crate::table::Table;
use crate::tally::Tally;
use crate::workload::{Survey, Workload};

/// The results at one budget. Each inner list has one item for each workload.
pub struct Point {
    pub budget: Size,
    pub pool_bytes: usize,
    pub blockwash: Vec<Outcome>,
    pub peers: Vec<(Peer, Vec<Tally>)>,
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
pub fn introduction(out: &mut impl Write, workloads: &[Workload], generated: bool) -> Result<()> {
    if generated {
        writeln!(out, "No trace was given, so this is a generated workload. See --help.\n")?;
    }
    for Workload { name, trace, survey, .. } in workloads {
        writeln!(out, "{name}: {} ({})", trace.origin(), trace.layout())?;
        writeln!(out, "  {}", summary(survey))?;
    }
    Ok(())
}

pub fn summary(survey: &Survey) -> String {
    format!("{} for entries of {}", requests(survey.requests), entry_sizes(survey))
}

pub fn requests(count: u64) -> String {
    format!("{} request{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

fn entry_sizes(survey: &Survey) -> String {
    let [smallest, largest] = [survey.smallest, survey.largest].map(|bytes| Size(bytes as usize));
    if smallest == largest {
        return smallest.to_string();
    }
    let mean = Size((survey.bytes / survey.requests) as usize);
    format!("{smallest} to {largest}, {mean} on average")
}

pub fn tables(out: &mut impl Write, workloads: &[Workload], point: &Point) -> Result<()> {
    writeln!(out, "\nBudget {}, {} in use at the end", point.budget, Size(point.pool_bytes))?;
    write!(out, "{}", tenant_table(workloads, point))?;
    if let Some(lru) = point.lru() {
        write!(out, "\n{}", comparison_table(workloads, point, lru))?;
    }
    Ok(())
}

const RATIOS: [&str; 3] = ["hit ratio", "miss ratio", "byte hit ratio"];

fn ratios(tally: Tally) -> [String; 3] {
    [tally.hit_ratio(), tally.miss_ratio(), tally.byte_hit_ratio()].map(|r| format!("{r:.4}"))
}

fn tenant_table(workloads: &[Workload], point: &Point) -> Table {
    let usage = ["memory", "entries", "refused", "M requests/s"];
    let mut table = Table::new(1, [&["tenant", "requests"][..], &RATIOS, &usage].concat());
    for (tenant, outcome) in rows(workloads, &point.blockwash) {
        let mut row = vec![tenant.to_owned(), HumanCount(outcome.tally.requests).to_string()];
        row.extend(ratios(outcome.tally));
        row.extend([
            Size(outcome.memory).to_string(),
            HumanCount(outcome.entries).to_string(),
            HumanCount(outcome.refused).to_string(),
            format!("{:.2}", outcome.requests_per_second() / 1e6),
        ]);
        table.push(row);
    }
    table
}

fn comparison_table(workloads: &[Workload], point: &Point, lru: &[Tally]) -> Table {
    let mut table = Table::new(2, [&["cache", "tenant"][..], &RATIOS, &["misses / LRU"]].concat());
    for (cache, tallies) in point.caches() {
        for ((tenant, tally), (_, lru)) in rows(workloads, &tallies).zip(rows(workloads, lru)) {
            let mut row = vec![cache.clone(), tenant.to_owned()];
            row.extend(ratios(tally));
            row.push(format!("{:.3}", tally.misses_over(lru)));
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
    let last = (results.len() > 1).then(|| ("total", total(results)));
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
        row.extend(curve.iter().map(|tally| format!("{:.4}", tally.miss_ratio())));
        if let Some(lru) = &lru {
            let logs = curve.iter().zip(lru).map(|(tally, lru)| tally.misses_over(*lru).ln());
            row.push(format!("{:.3}", (logs.sum::<f64>() / points.len() as f64).exp()));
        }
        table.push(row);
    }
    write!(out, "\nMiss ratio by budget\n{table}")
}

pub fn json_lines(out: &mut impl Write, workloads: &[Workload], point: &Point) -> Result<()> {
    let object = |cache: &str, tenant: &str, tally: Tally| {
        json!({
            "budget_bytes": point.budget.0,
            "cache": cache,
            "tenant": tenant,
            "requests": tally.requests,
            "hits": tally.hits,
            "hit_ratio": tally.hit_ratio(),
            "miss_ratio": tally.miss_ratio(),
            "byte_hit_ratio": tally.byte_hit_ratio(),
        })
    };
    for (tenant, outcome) in rows(workloads, &point.blockwash) {
        let mut line = object("blockwash", tenant, outcome.tally);
        line["memory_bytes"] = outcome.memory.into();
        line["entries"] = outcome.entries.into();
        line["refused"] = outcome.refused.into();
        line["requests_per_second"] = outcome.requests_per_second().round().into();
        writeln!(out, "{line}")?;
    }
    for (peer, tallies) in &point.peers {
        for (tenant, tally) in rows(workloads, tallies) {
            writeln!(out, "{}", object(&peer.to_string(), tenant, tally))?;
        }
    }
    Ok(())
}
