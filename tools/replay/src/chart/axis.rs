//! An axis with a title and labelled ticks.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

#[derive(Clone, Debug)]
pub struct Axis {
    pub title: String,
    pub range: Range<f64>,
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    /// Has ticks at round values, which divide `range` into about `steps` parts at most.
    pub fn linear(title: impl Into<String>, range: Range<f64>, steps: u32) -> Self {
        let least = (range.end - range.start) / f64::from(steps);
        let power = 10f64.powf(least.log10().floor());
        let mut round_steps = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power);
        let step = round_steps.find(|&step| step >= least).unwrap_or(10.0 * power);
        let places = (-step.log10()).ceil().max(0.0) as usize;
        let multiples = (range.start / step).ceil() as i64..=(range.end / step).floor() as i64;
        let values = multiples.map(|multiple| multiple as f64 * step);
        let ticks = values.map(|value| (value, format!("{value:.places$}"))).collect();
        Self { title: title.into(), range, ticks }
    }
}

impl Ranged for Axis {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let share = (value - self.range.start) / (self.range.end - self.range.start);
        first + (share * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.iter().map(|&(value, _)| value).collect()
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

impl ValueFormatter<f64> for Axis {
    fn format_ext(&self, value: &f64) -> String {
        let tick = self.ticks.iter().find(|(tick, _)| tick == value);
        tick.map(|(_, label)| label.clone()).unwrap_or_default()
    }
}
