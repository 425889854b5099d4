//! The closing table as an SVG chart: a panel for each workload, each on a scale of its own.

#[path = "../root.rs"]
mod root;

use std::env;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use blockwash_replay::drawing::bars::{self, Bar};
use blockwash_replay::drawing::sheet::{self, Area};
use indicatif::HumanCount;
use plotters::style::RGBColor;

use crate::contenders::{Blockwash, Contender, KEY_BYTES, is_variant};
use crate::floor;
use crate::load::threads;
use crate::ratios::Ratios;
use crate::workload::{Mix, WORKLOADS, Workload};

const VARIABLE: &str = "THROUGHPUT_CHART";
const OURS: &str = <Blockwash>::NAME;
const COLUMNS: usize = 3;
const VERDICT_HEIGHT: u32 = 18;
const LOSS: RGBColor = RGBColor(0xc0, 0x30, 0x00);

pub struct Chart {
    path: PathBuf,
}

impl Chart {
    /// The chart that the environment asks for, once it is known that its file can be written.
    pub fn requested() -> Result<Option<Self>> {
        let Some(path) = env::var_os(VARIABLE).filter(|path| !path.is_empty()) else {
            return Ok(None);
        };
        let path = root::from_root(path);
        sheet::check_writable(&path).context(VARIABLE)?;
        Ok(Some(Self { path }))
    }

    /// Draws the workloads that have been run.
    pub fn draw(&self, ratios: &Ratios) -> Result<()> {
        let panels: Vec<_> = (WORKLOADS.iter())
            .map(|workload| {
                (
                    workload,
                    ratios
                        .rates(workload.name)
                        .filter(|it| !is_variant(it.0))
                        .map(bar)
                        .collect::<Vec<_>>(),
                )
            })
            .filter(|(_, bars)| !bars.is_empty())
            .collect();
        ensure!(!panels.is_empty(), "{VARIABLE}: no benchmark ran, so there is nothing to draw");

        let most_bars = panels.iter().map(|(_, bars)| bars.len()).max().unwrap_or(0);
        let rows = panels.len().div_ceil(COLUMNS);
        let height = rows as u32 * (VERDICT_HEIGHT + bars::height(most_bars));
        let threads = threads();
        let notes = [
            format!(
                "Longer is better. {threads} threads, keys of {KEY_BYTES} bytes. Each panel has \
                 its own scale, and a bar that ends in a point runs off it."
            ),
            "blockwash-inline has no background washer. The floor is the same memory traffic with \
             no cache around it."
                .into(),
            "Above each panel, blockwash is compared with the fastest peer in it.".into(),
        ];
        sheet::write(&self.path, "Throughput beside the peers", &notes, height, |body| {
            let areas = body.split_evenly((rows, COLUMNS));
            areas.iter().zip(&panels).try_for_each(|(area, (work, bars))| panel(area, work, bars))
        })
    }
}

fn bar((cache, operations_per_second): (&str, f64)) -> Bar<'_> {
    let value = operations_per_second / 1e6;
    let places = [1.0, 10.0, 100.0].into_iter().filter(|&limit| value < limit).count();
    Bar { cache, value, label: format!("{value:.places$}") }
}

fn panel(panel: &Area, workload: &Workload, bars: &[Bar]) -> Result<()> {
    let area = sheet::headed(panel, workload.name, Some(&description(workload)))?;
    let ours = bars.iter().find(|bar| bar.cache == OURS);
    let caches = || bars.iter().filter(|bar| bar.cache != floor::NAME);
    let best_peer = fastest(caches().filter(|bar| !bar.cache.starts_with(OURS)));
    if let (Some(ours), Some(peer)) = (ours, best_peer) {
        let ratio = ours.value / peer.value;
        let (verdict, style) = if ratio < 1.0 {
            ("behind", sheet::bold(12).color(&LOSS))
        } else {
            ("ahead", sheet::text(12))
        };
        area.draw_text(&format!("{verdict}: {ratio:.2} × {}", peer.cache), &style, (0, 4))?;
    }

    // The floor can be so far ahead that it would flatten all the rest.
    let fastest_cache = fastest(caches()).unwrap_or(&bars[0]).value;
    let in_reach = bars.iter().map(|bar| bar.value).filter(|&value| value <= 1.5 * fastest_cache);
    let largest = in_reach.fold(0.0, f64::max);
    bars::draw(&area.margin(VERDICT_HEIGHT, 0, 0, 0), "million operations a second", largest, bars)
}

fn fastest<'a, 'b>(bars: impl Iterator<Item = &'a Bar<'b>>) -> Option<&'a Bar<'b>> {
    bars.max_by(|a, b| a.value.total_cmp(&b.value))
}

fn description(workload: &Workload) -> String {
    let mix = match workload.mix {
        Mix::Gets => "Zipf gets".into(),
        Mix::BatchedGets => "Batched gets".into(),
        Mix::HotKey => "Gets of one key".into(),
        Mix::Misses => "Gets that miss".into(),
        Mix::Overwrites { one_in } => format!("{}% overwrites", 100 / one_in),
        Mix::EvictingInserts => "Inserts that evict".into(),
    };
    let [entries, bytes] = [workload.entries(), workload.value_bytes].map(|n| HumanCount(n as u64));
    format!("{mix}; {entries} values of {bytes} B")
}
