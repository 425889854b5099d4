//! One figure for each cache, as labelled bars.

use anyhow::Result;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::palette;
use super::sheet::{self, Area};

/// One cache's figure.
#[derive(Debug)]
pub struct Bar<'a> {
    /// Its name, which also decides the colour.
    pub cache: &'a str,
    /// The bar's length.
    pub value: f64,
    /// Written at the bar's end.
    pub label: String,
}

/// The height of a panel with so many bars, a heading and a remark.
pub fn height(bars: usize) -> u32 {
    104 + 18 * bars as u32
}

/// The scale runs from zero to a little above `largest`. A bar beyond it ends in a point.
pub fn draw(area: &Area, unit: &str, largest: f64, bars: &[Bar]) -> Result<()> {
    // The rest of the scale is for the longest bar's label.
    let end = largest * 1.3;
    let middle = |row: usize| (bars.len() - row) as f64 - 0.5;
    let ticks = bars.iter().enumerate().map(|(row, bar)| (middle(row), bar.cache.into())).collect();
    let names = Axis { title: String::new(), range: 0.0..bars.len() as f64, ticks };
    let plot = sheet::plot(area, Axis::linear(unit, 0.0..end, 5), names, 100)?;
    let canvas = plot.plotting_area();

    for (row, Bar { cache, value, label }) in bars.iter().enumerate() {
        let (y, colour) = (middle(row), palette::cache(cache).filled());
        let (top, bottom) = (y + 0.38, y - 0.38);
        let (x, side) = if *value <= largest {
            canvas.draw(&Rectangle::new([(0.0, top), (*value, bottom)], colour))?;
            (value + end * 0.02, HPos::Left)
        } else {
            let neck = end * 0.95;
            let outline = [(0.0, top), (neck, top), (end, y), (neck, bottom), (0.0, bottom)];
            canvas.draw(&Polygon::new(outline, colour))?;
            (neck, HPos::Right)
        };
        let style = sheet::text(11).pos(Pos::new(side, VPos::Center));
        canvas.draw(&Text::new(label.as_str(), (x, y), style))?;
    }
    Ok(())
}
