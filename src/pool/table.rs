//! A snapshot as a table of text.

use std::fmt;

use super::stats::PoolStats;
use super::usage::Usage;

const HEADINGS: [&str; 17] = [
    "tenant / cache",
    "priority",
    "min",
    "max",
    "bytes",
    "entries",
    "hits",
    "misses",
    "hit %",
    "inserts",
    "refused",
    "evicted",
    "expired",
    "rescued",
    "pinned",
    "outside",
    "miss % at 0.5, 2, 4 x",
];

/// A number of bytes, in the unit that suits it.
struct Size(u64);

impl fmt::Display for Size {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.checked_ilog(1024).unwrap_or(0) as usize {
            0 => write!(formatter, "{} B", self.0),
            power => {
                let unit = ["KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power - 1];
                write!(formatter, "{:.1} {unit}", self.0 as f64 / (1u64 << (10 * power)) as f64)
            }
        }
    }
}

fn size(bytes: usize) -> String {
    Size(bytes as u64).to_string()
}

/// Keeps a name on its line, whatever characters it has.
fn printable(name: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    name.chars().map(escape).collect()
}

fn row(
    start: [String; 4],
    usage: &Usage,
    hit_ratio: f64,
    rest: impl IntoIterator<Item = String>,
) -> Vec<String> {
    let figures = [
        size(usage.bytes),
        usage.entries.to_string(),
        usage.counts.hits.to_string(),
        usage.counts.misses.to_string(),
        format!("{:.1}", 100.0 * hit_ratio),
        usage.counts.inserts.to_string(),
        usage.counts.refusals.to_string(),
        usage.counts.evictions.to_string(),
        usage.counts.expiries.to_string(),
        Size(usage.counts.rescued_bytes).to_string(),
        size(usage.pinned_bytes),
    ];
    start.into_iter().chain(figures).chain(rest).collect()
}

pub fn write(stats: &PoolStats, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
    let mut rows = vec![Vec::from(HEADINGS.map(String::from))];
    for tenant in stats.tenants() {
        let (min, max) = (tenant.quota().min(), tenant.quota().max().min(stats.budget()));
        let start = [printable(tenant.name()), String::new(), size(min), size(max)];
        let curve = tenant.miss_curve().map(|it| {
            let [half, twice, four] =
                [it.at_half(), it.at_twice(), it.at_four_times()].map(|ratio| 100.0 * ratio);
            format!("{half:.1}, {twice:.1}, {four:.1}")
        });
        let rest = [size(tenant.outside_bytes())].into_iter().chain(curve);
        rows.push(row(start, &tenant.usage, tenant.hit_ratio(), rest));
        for cache in tenant.caches() {
            let name = format!("  {}", printable(cache.name()));
            let start = [name, cache.priority().to_string(), String::new(), String::new()];
            rows.push(row(start, &cache.usage, cache.hit_ratio(), None));
        }
    }
    let widths: [usize; HEADINGS.len()] = std::array::from_fn(|column| {
        // The formatter refuses widths beyond sixteen bits.
        rows.iter()
            .filter_map(|row| Some(row.get(column)?.chars().count()))
            .max()
            .unwrap_or(0)
            .min(80)
    });
    for row in &rows {
        write!(formatter, "{:<1$}", row[0], widths[0])?;
        for (cell, width) in row.iter().zip(widths).skip(1) {
            write!(formatter, "  {cell:>width$}")?;
        }
        writeln!(formatter)?;
    }
    let washer = stats.washer();
    write!(
        formatter,
        "pool: {} of {}, index {}; washed {} blocks ({} by writers), freed {}, rescued {}",
        size(stats.bytes()),
        size(stats.budget()),
        size(stats.index_bytes()),
        washer.blocks_washed(),
        washer.blocks_washed_by_writers(),
        Size(washer.freed_bytes()),
        Size(washer.rescued_bytes()),
    )?;
    let Some((disk_size, disk)) = stats.disk_size().map(|it| (it, stats.disk())) else {
        return Ok(());
    };
    write!(
        formatter,
        "\ndisk: {} of {}, {} entries; {} hits, wrote {}, dropped {}, {} errors",
        size(disk.bytes()),
        size(disk_size),
        disk.entries(),
        disk.hits(),
        Size(disk.written_bytes()),
        disk.drops(),
        disk.errors(),
    )
}
