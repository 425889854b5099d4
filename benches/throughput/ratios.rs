//! The closing table. On a noisy machine, ratios within one run hold up better than rates.

use crate::contenders::{Blockwash, Contender, QuickCache, is_variant};
use crate::crew::Score;
use crate::load::threads;

const COLUMN: usize = 18;

#[derive(Default)]
pub struct Ratios {
    workloads: Vec<&'static str>,
    contenders: Vec<&'static str>,
    scores: Vec<(&'static str, &'static str, Score)>,
}

impl Ratios {
    pub fn record(&mut self, workload: &'static str, contender: &'static str, score: Score) {
        for (names, name) in [(&mut self.workloads, workload), (&mut self.contenders, contender)] {
            if !names.contains(&name) {
                names.push(name);
            }
        }
        self.scores.push((workload, contender, score));
    }

    /// Each contender that ran this workload, with its operations a second.
    pub fn rates(&self, workload: &str) -> impl Iterator<Item = (&'static str, f64)> {
        let scores = self.scores.iter().filter(move |(name, ..)| *name == workload);
        scores.map(|(_, contender, score)| (*contender, score.operations_per_second))
    }

    pub fn print(&self) {
        if self.scores.is_empty() {
            return;
        }
        println!(
            "\nMillion operations a second on {} threads (and times quick_cache's)",
            threads()
        );
        let contenders = || self.contenders.iter().filter(|name| !is_variant(name));
        print_row("", contenders().map(|name| name.to_string()));
        for workload in &self.workloads {
            print_row(workload, contenders().map(|name| self.cell(workload, name)));
        }
        for &(workload, contender, score) in self.scores.iter().filter(|it| is_variant(it.1)) {
            let rate = score.operations_per_second;
            let plain = self.rate(workload, <Blockwash>::NAME);
            let ratio = plain.map(|plain| format!(" ({:.2}x plain entries)", rate / plain));
            println!("{workload}/{contender}: {:.2}{}", rate / 1e6, ratio.unwrap_or_default());
        }
        for (workload, contender, score) in &self.scores {
            if score.failed_share > 0.0 {
                let percent = score.failed_share * 100.0;
                println!("{workload}/{contender}: {percent:.3}% missed or were refused");
            }
        }
    }

    fn cell(&self, workload: &str, contender: &str) -> String {
        match (self.rate(workload, contender), self.rate(workload, QuickCache::NAME)) {
            (Some(rate), Some(base)) => format!("{:.2} ({:.2}x)", rate / 1e6, rate / base),
            (Some(rate), None) => format!("{:.2}", rate / 1e6),
            (None, _) => "-".to_owned(),
        }
    }

    fn rate(&self, workload: &str, contender: &str) -> Option<f64> {
        self.rates(workload).find(|(name, _)| *name == contender).map(|(_, rate)| rate)
    }
}

fn print_row(label: &str, cells: impl Iterator<Item = String>) {
    let cells: String = cells.map(|cell| format!("{cell:>COLUMN$}")).collect();
    println!("{label:<12}{cells}");
}
