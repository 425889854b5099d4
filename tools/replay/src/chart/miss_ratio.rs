//! Miss ratio against budget: curves for a sweep, and bars for one budget.

use std::path::Path;

use anyhow::Result;
use plotters::prelude::*;

use super::axis::Axis;
use super::bars::{self, Bar};
use super::sheet::{self, Area};
use super::{name, palette};
use crate::peers::Peer;
use crate::report::{self, Point};
use crate::size::Size;
use crate::tally::Tally;
use crate::workload::Workload;

const PEERS_NOTE: &str =
    "blockwash pays for its overhead out of the budget. The others do not, and have no quotas.";
const LEGEND_HEIGHT: u32 = 28;
const CURVES_HEIGHT: u32 = 310;

/// One tenant, or all of them together.
struct Subject {
    heading: String,
    remark: String,
    curves: Vec<Curve>,
}

/// A cache's name, and its tally at each budget.
type Curve = (String, Vec<Tally>);

pub fn write(path: &Path, workloads: &[Workload], points: &[Point], washer: &str) -> Result<()> {
    let mut points: Vec<_> = points.iter().collect();
    points.sort_by_key(|point| point.budget.0);
    points.dedup_by_key(|point| point.budget);
    let budgets: Vec<_> = points.iter().map(|point| point.budget).collect();
    let subjects = subjects(workloads, &points);

    let mut notes = vec![format!("Lower is better. From an empty cache, {washer}.")];
    if points[0].lru().is_some() {
        notes.push(PEERS_NOTE.into());
    }
    match budgets[..] {
        [budget] => write_bars(path, budget, &notes, &subjects),
        _ => write_curves(path, &budgets, &notes, &subjects),
    }
}

fn subjects(workloads: &[Workload], points: &[&Point]) -> Vec<Subject> {
    let results: Vec<_> = points.iter().map(|point| point.caches()).collect();
    let curves = |pick: &dyn Fn(&[Tally]) -> Tally| -> Vec<Curve> {
        let curve = |cache: usize| results.iter().map(|caches| pick(&caches[cache].1)).collect();
        results[0]
            .iter()
            .enumerate()
            .map(|(cache, (name, _))| (name.clone(), curve(cache)))
            .collect()
    };
    let requests: u64 = workloads.iter().map(|workload| workload.survey.requests()).sum();
    let together = (workloads.len() > 1).then(|| Subject {
        heading: format!("All {} tenants", workloads.len()),
        remark: report::requests(requests),
        curves: curves(&|tallies| tallies.iter().copied().sum()),
    });
    let each =
        workloads.iter().enumerate().map(|(tenant, Workload { name, survey, .. })| Subject {
            heading: name::heading(name),
            remark: report::summary(survey),
            curves: curves(&|tallies| tallies[tenant]),
        });
    together.into_iter().chain(each).collect()
}

fn write_bars(path: &Path, budget: Size, notes: &[String], subjects: &[Subject]) -> Result<()> {
    let grid @ (rows, _) = (subjects.len().div_ceil(2), subjects.len().min(2));
    let height = rows as u32 * bars::height(subjects[0].curves.len());
    sheet::write(path, &format!("Miss ratio at a budget of {budget}"), notes, height, |body| {
        for (panel, subject) in body.split_evenly(grid).iter().zip(subjects) {
            let bars: Vec<_> = (subject.curves.iter())
                .map(|(cache, tallies)| (cache, tallies[0].miss_ratio()))
                .map(|(cache, value)| Bar {
                    cache,
                    value: value.max(0.0),
                    label: report::ratio(value, 4),
                })
                .collect();
            let largest = bars.iter().map(|bar| bar.value).fold(0.0, f64::max);
            let largest = if largest > 0.0 { largest } else { 1.0 };
            let area = sheet::headed(panel, &subject.heading, Some(&subject.remark))?;
            bars::draw(&area, "miss ratio", largest, &bars)?;
        }
        Ok(())
    })
}

/// Good caches differ by a few percent, which only the panel of ratios to LRU can show.
fn write_curves(path: &Path, budgets: &[Size], notes: &[String], all: &[Subject]) -> Result<()> {
    let lru = all[0].curves.iter().position(|(cache, _)| *cache == Peer::Lru.to_string());
    let columns = if lru.is_some() { 1 } else { all.len().min(2) };
    let rows = all.len().div_ceil(columns);
    let height = LEGEND_HEIGHT + rows as u32 * CURVES_HEIGHT;
    sheet::write(path, "Miss ratio against budget", notes, height, |body| {
        let (top, panels) = body.split_vertically(LEGEND_HEIGHT);
        legend(&top, &all[0].curves)?;
        for (panel, subject) in panels.split_evenly((rows, columns)).iter().zip(all) {
            let curves = &subject.curves;
            let area = sheet::headed(panel, &subject.heading, Some(&subject.remark))?;
            let parts = area.split_evenly((1, 1 + usize::from(lru.is_some())));
            lines(&parts[0], budgets, curves, "miss ratio", 0.0, |_, tally| tally.miss_ratio())?;
            if let Some(lru) = lru {
                let ratio = |budget: usize, tally: Tally| tally.misses_over(curves[lru].1[budget]);
                lines(&parts[1], budgets, curves, "misses / LRU's misses", 1.0, ratio)?;
            }
        }
        Ok(())
    })
}

fn legend(area: &Area, curves: &[Curve]) -> Result<()> {
    for (number, (cache, _)) in curves.iter().enumerate() {
        let (x, y) = (number as i32 * 124, 10);
        area.draw(&PathElement::new([(x, y), (x + 24, y)], stroke(cache)))?;
        area.draw(&marker(cache, (x + 12, y)))?;
        area.draw_text(cache, &sheet::text(12), (x + 30, y))?;
    }
    Ok(())
}

/// Plots `figure` of every tally, on a scale that includes `base`.
fn lines(
    area: &Area,
    budgets: &[Size],
    curves: &[Curve],
    title: &str,
    base: f64,
    figure: impl Fn(usize, Tally) -> f64,
) -> Result<()> {
    let points = |tallies: &[Tally]| -> Vec<(f64, f64)> {
        let all = (0..budgets.len()).map(|at| (position(budgets[at]), figure(at, tallies[at])));
        all.filter(|(_, y)| y.is_finite()).collect()
    };
    let figures = curves.iter().flat_map(|(_, tallies)| points(tallies)).map(|(_, y)| y);
    let (low, high) = figures.fold((base, base), |(low, high), y| (low.min(y), high.max(y)));
    let spare = if high > 0.0 { ((high - low) * 0.06).max(high * 0.01) } else { 1.0 };
    let y = Axis::linear(title, (low - spare).max(0.0)..high + spare, 8);
    let plot = sheet::plot(area, budget_axis(budgets), y, 56)?;

    // Backwards, so that blockwash is not hidden.
    for (cache, tallies) in curves.iter().rev() {
        plot.plotting_area().draw(&PathElement::new(points(tallies), stroke(cache)))?;
        let pixels = area.get_base_pixel();
        for point in points(tallies) {
            let (x, y) = plot.backend_coord(&point);
            area.draw(&marker(cache, (x - pixels.0, y - pixels.1)))?;
        }
    }
    Ok(())
}

fn position(budget: Size) -> f64 {
    (budget.0 as f64).log2()
}

/// Has a tick at each budget, except where its label would touch the one before.
fn budget_axis(budgets: &[Size]) -> Axis {
    let (first, last) = (position(budgets[0]), position(budgets[budgets.len() - 1]));
    let span = last - first;
    let mut ticks: Vec<_> = budgets.iter().map(|&at| (position(at), at.to_string())).collect();
    ticks.dedup_by(|(next, _), (kept, _)| *next - *kept < span * 0.19);
    let range = first - span * 0.04..last + span * 0.04;
    Axis { title: "budget (log scale)".into(), range, ticks }
}

fn stroke(cache: &str) -> ShapeStyle {
    palette::cache(cache).stroke_width(if cache == "blockwash" { 3 } else { 1 })
}

/// Seven colours are too many to rely on, so each cache has a shape as well.
fn marker(cache: &str, (x, y): (i32, i32)) -> Polygon<(i32, i32)> {
    let corners: &[(i32, i32)] = match cache {
        "blockwash" => &[(-2, -4), (2, -4), (4, -2), (4, 2), (2, 4), (-2, 4), (-4, 2), (-4, -2)],
        "quick_cache" => &[(-3, -3), (3, -3), (3, 3), (-3, 3)],
        "moka" => &[(0, -5), (4, 0), (0, 5), (-4, 0)],
        "foyer-s3fifo" => &[(0, -5), (4, 3), (-4, 3)],
        "foyer-tinylfu" => &[(0, 5), (4, -3), (-4, -3)],
        "foyer-sieve" => &[(-4, -4), (4, -4), (-4, 4), (4, 4)],
        _ => &[(-1, -4), (1, -4), (1, 4), (-1, 4)],
    };
    let outline: Vec<_> = corners.iter().map(|(right, down)| (x + right, y + down)).collect();
    Polygon::new(outline, palette::cache(cache).filled())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn crowded_budgets_lose_their_labels() {
        let axis = budget_axis(&[16, 17, 18, 64, 65, 256].map(|mib| Size(mib << 20)));
        let labels: Vec<_> = axis.ticks.iter().map(|(_, label)| label).collect();
        assert_eq!(labels, ["16 MiB", "64 MiB", "256 MiB"]);
    }
}
