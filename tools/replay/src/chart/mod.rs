//! The SVG charts of a run.

mod axis;
pub mod bars;
mod memory;
mod miss_ratio;
mod name;
mod palette;
pub mod sheet;
#[cfg(test)]
mod tests;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::options::Options;
use crate::report::Point;
use crate::size::Size;
use crate::timeline::Timeline;
use crate::workload::Workload;

/// A folder in which every chart of the run can be written.
pub struct Charts<'a> {
    folder: &'a Path,
    washer: &'static str,
}

impl<'a> Charts<'a> {
    /// Makes the folder if it is missing. What would fail after the replay fails here.
    pub fn prepare(folder: &'a Path, options: &Options) -> Result<Self> {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the folder {}", folder.display()))?;
        let washer = if options.no_background_washer {
            "without the background washer"
        } else {
            "with the background washer"
        };
        let charts = Self { folder, washer };
        sheet::check_writable(&charts.miss_ratio_path())?;
        for &budget in &options.budget {
            sheet::check_writable(&charts.memory_path(budget))?;
        }
        Ok(charts)
    }

    pub fn miss_ratio(&self, workloads: &[Workload], points: &[Point]) -> Result<()> {
        miss_ratio::write(&self.miss_ratio_path(), workloads, points, self.washer)
    }

    pub fn memory(&self, workloads: &[Workload], point: &Point, timeline: &Timeline) -> Result<()> {
        memory::write(&self.memory_path(point.budget), workloads, point, timeline, self.washer)
    }

    fn miss_ratio_path(&self) -> PathBuf {
        self.folder.join("miss-ratio.svg")
    }

    fn memory_path(&self, budget: Size) -> PathBuf {
        self.folder.join(format!("memory-{}.svg", budget.exact()))
    }
}
