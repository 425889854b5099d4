//! Each tenant's memory over time: all of them stacked under the budget, then each with its quota.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::sheet::{self, Area, Plot};
use super::{name, palette};
use crate::report::{self, Point};
use crate::size::Size;
use crate::timeline::Timeline;
use crate::workload::Workload;

const STACK_HEIGHT: u32 = 290;
const TENANT_HEIGHT: u32 = 240;

pub fn write(
    path: &Path,
    workloads: &[Workload],
    point: &Point,
    timeline: &Timeline,
    washer: &str,
) -> Result<()> {
    let (tenants, budget) = (workloads.len(), point.budget);
    let columns = if tenants == 4 { 2 } else { tenants.min(3) };
    let rows = tenants.div_ceil(columns);
    let stack_height = if tenants > 1 { STACK_HEIGHT } else { 0 };
    let title = format!("Each tenant's memory in a pool of {budget}");
    let notes =
        [format!("All that counts against a tenant's quota. From an empty pool, {washer}.")];

    sheet::write(path, &title, &notes, stack_height + rows as u32 * TENANT_HEIGHT, |body| {
        let (top, rest) = body.split_vertically(stack_height);
        if tenants > 1 {
            stack(&top, tenants, budget, timeline)?;
        }
        let panels = rest.split_evenly((rows, columns));
        (0..tenants).try_for_each(|at| tenant(&panels[at], workloads, at, point, timeline))
    })
}

fn stack(panel: &Area, tenants: usize, budget: Size, timeline: &Timeline) -> Result<()> {
    let area = sheet::headed(panel, "All tenants, stacked", None)?;
    let scale = Scale::new(timeline, budget.0);
    let plot = scale.plot(&area, 10)?;
    // Each band is painted over the lower part of the one above it.
    for tenant in (0..tenants).rev() {
        let top = scale.points(timeline, |bytes| bytes[..=tenant].iter().sum());
        fill(&plot, top, palette::tenant(tenant))?;
    }
    scale.mark(&plot, "budget", budget.0, HPos::Left)
}

fn tenant(
    panel: &Area,
    workloads: &[Workload],
    tenant: usize,
    point: &Point,
    timeline: &Timeline,
) -> Result<()> {
    let (budget, tally) = (point.budget, point.blockwash[tenant].tally);
    let quota = workloads[tenant].quota.at(budget);
    let ceiling = match quota.max() {
        max if max < budget.0 => Some(("maximum", max)),
        _ => (workloads.len() == 1).then_some(("budget", budget.0)),
    };
    let peak = timeline.samples().iter().map(|sample| sample.bytes[tenant]).max().unwrap_or(0);
    // A scale of at least an equal share keeps a tenant that got little from looking large.
    let reach = ceiling.map_or(budget.0 / workloads.len(), |(_, bytes)| bytes);
    let scale = Scale::new(timeline, peak.max(quota.min()).max(reach));

    let remark = format!(
        "{}, miss ratio {}",
        report::requests(tally.requests()),
        report::ratio(tally.miss_ratio(), 2)
    );
    let area = sheet::headed(panel, &name::heading(&workloads[tenant].name), Some(&remark))?;
    let plot = scale.plot(&area, 5)?;
    fill(&plot, scale.points(timeline, |bytes| bytes[tenant]), palette::tenant(tenant))?;
    if quota.min() > 0 {
        scale.mark(&plot, "minimum", quota.min(), HPos::Right)?;
    }
    ceiling.map_or(Ok(()), |(what, bytes)| scale.mark(&plot, what, bytes, HPos::Left))
}

fn fill(plot: &Plot, mut top: Vec<(f64, f64)>, colour: RGBColor) -> Result<()> {
    top.extend([(plot.x_range().end, 0.0), (0.0, 0.0)]);
    Ok(plot.plotting_area().draw(&Polygon::new(top, colour.filled()))?)
}

/// A unit's name, and how many requests or bytes it stands for.
type Unit = (&'static str, f64);

/// A panel's extent, and units that keep its labels short.
struct Scale {
    requests: f64,
    bytes: f64,
    x: Unit,
    y: Unit,
}

impl Scale {
    fn new(timeline: &Timeline, bytes: usize) -> Self {
        let (requests, bytes) = (timeline.requests() as f64, bytes as f64);
        let x = match requests {
            ..2e3 => ("requests", 1.0),
            ..2e6 => ("thousand requests", 1e3),
            ..2e9 => ("million requests", 1e6),
            _ => ("billion requests", 1e9),
        };
        let [mib, gib] = [20, 30].map(|bits| 2f64.powi(bits));
        let y = if bytes < 4.0 * gib { ("MiB", mib) } else { ("GiB", gib) };
        Self { requests, bytes, x, y }
    }

    fn plot<'a, 'b>(&self, area: &'a Area<'b>, steps: u32) -> Result<Plot<'a, 'b>> {
        // Half a request is no place for a tick.
        let steps = steps.min(self.requests as u32);
        let title = format!("{} of all tenants", self.x.0);
        let x = Axis::linear(title, 0.0..self.requests / self.x.1, steps);
        // With room above the highest line for its label.
        let y = Axis::linear(format!("memory, {}", self.y.0), 0.0..self.bytes / self.y.1 * 1.14, 7);
        sheet::plot(area, x, y, 50)
    }

    fn points(&self, timeline: &Timeline, bytes: impl Fn(&[usize]) -> usize) -> Vec<(f64, f64)> {
        (timeline.samples().iter())
            .map(|at| (at.requests as f64 / self.x.1, bytes(&at.bytes) as f64 / self.y.1))
            .collect()
    }

    /// Draws a limit as a line, with its label above one end.
    fn mark(&self, plot: &Plot, what: &str, bytes: usize, side: HPos) -> Result<()> {
        let (end, y) = (plot.x_range().end, bytes as f64 / self.y.1);
        plot.plotting_area().draw(&PathElement::new([(0.0, y), (end, y)], palette::INK))?;
        let x = end * if matches!(side, HPos::Left) { 0.015 } else { 0.985 };
        let style = sheet::text(11).pos(Pos::new(side, VPos::Center));
        let label = Text::new(format!("{what} {}", Size(bytes)), (0, -8), style);
        Ok(plot.plotting_area().draw(&(EmptyElement::at((x, y)) + label))?)
    }
}
