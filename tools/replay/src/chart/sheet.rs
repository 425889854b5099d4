//! What all charts have: a file, a white page, headings, and axes.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::axis::Axis;
use super::palette::{FAINT_INK, GRID, INK};

/// A rectangle of a page.
pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub(super) type Plot<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<Axis, Axis>>;

/// In pixels, like every length here.
const WIDTH: u32 = 900;
const MARGIN: i32 = 16;
const LINE: u32 = 18;

/// Finds out now what would otherwise be found out after a long run. Changes nothing.
pub fn check_writable(path: &Path) -> Result<()> {
    let opened = if path.exists() {
        File::options().append(true).open(path)
    } else {
        File::create_new(path).and_then(|file| fs::remove_file(path).map(|()| file))
    };
    opened.map(drop).with_context(|| format!("cannot write {}", path.display()))
}

/// Writes a page with a title and notes. `draw` fills the `height` below them.
pub fn write(
    path: &Path,
    title: &str,
    notes: &[String],
    height: u32,
    draw: impl FnOnce(&Area) -> Result<()>,
) -> Result<()> {
    let top = 48 + LINE * notes.len() as u32;
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, top + height)).into_drawing_area();
        // Without this, dark text would be lost on a dark page.
        page.fill(&WHITE)?;
        page.draw_text(title, &bold(18), (MARGIN, 24))?;
        for (note, y) in notes.iter().zip((48..).step_by(LINE as usize)) {
            page.draw_text(note, &text(12).color(&FAINT_INK), (MARGIN, y))?;
        }
        draw(&page.margin(top, 0, MARGIN, 0))?;
        page.present()?;
    }
    fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))
}

/// Text that begins at its position, and is centred on it vertically.
pub fn text(pixels: u32) -> TextStyle<'static> {
    styled(pixels, FontStyle::Normal)
}

/// Like [`text`], in bold.
pub fn bold(pixels: u32) -> TextStyle<'static> {
    styled(pixels, FontStyle::Bold)
}

fn styled(pixels: u32, style: FontStyle) -> TextStyle<'static> {
    // The SVG backend divides every size by this.
    let size = f64::from(pixels) * 1.24;
    let family = FontFamily::Name("Helvetica, Arial, sans-serif");
    FontDesc::new(family, size, style).color(&INK).pos(Pos::new(HPos::Left, VPos::Center))
}

/// Writes a panel's heading and, if there is one, a remark. Returns the area below them.
pub fn headed<'a>(panel: &Area<'a>, heading: &str, remark: Option<&str>) -> Result<Area<'a>> {
    panel.draw_text(heading, &bold(13), (0, 12))?;
    if let Some(remark) = remark {
        panel.draw_text(remark, &text(12).color(&FAINT_INK), (0, 12 + LINE as i32))?;
    }
    Ok(panel.margin(26 + LINE * u32::from(remark.is_some()), 0, 0, 0))
}

/// Draws the axes and the grid. `left` is the room for the labels of `y`.
pub(super) fn plot<'a, 'b>(
    area: &'a Area<'b>,
    x: Axis,
    y: Axis,
    left: u32,
) -> Result<Plot<'a, 'b>> {
    let (x_title, y_title) = (x.title.clone(), y.title.clone());
    let mut plot = ChartBuilder::on(area)
        .margin_top(4)
        .margin_right(24)
        .margin_bottom(14)
        .x_label_area_size(38)
        .y_label_area_size(left)
        .build_cartesian_2d(x, y)?;
    let mut mesh = plot.configure_mesh();
    mesh.light_line_style(TRANSPARENT).bold_line_style(GRID).axis_style(FAINT_INK);
    mesh.label_style(text(12)).axis_desc_style(text(12)).set_all_tick_mark_size(3);
    mesh.disable_x_mesh();
    // An axis without a title has names on it, not figures to be read off a grid.
    if y_title.is_empty() {
        mesh.disable_y_mesh();
    } else {
        mesh.y_desc(y_title);
    }
    mesh.x_desc(x_title).draw()?;
    Ok(plot)
}
