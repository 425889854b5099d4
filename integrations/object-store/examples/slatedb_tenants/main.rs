//! Three SlateDB databases in one process: one serves point reads, one scans, and one is idle.
//! Compares ways to give them the same amount of cache memory.
//!
//! ```text
//! cargo run --release -p blockwash-object-store --example slatedb_tenants -- --help
//! ```
//!
//! `setup.rs` and `policy.rs` show both ways to put SlateDB on blockwash: as its own cache, and as
//! a cache of its store.

mod delayed;
mod hybrid;
mod policy;
mod setup;
mod tables;
mod workload;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum, value_parser};

use crate::setup::Setup;

/// Compares caches under three SlateDB databases on local files.
#[derive(Clone, Debug, Parser)]
struct Args {
    /// Cache memory for all three databases, in MiB.
    #[arg(long, default_value_t = 32, value_parser = value_parser!(u64).range(8..=1 << 20))]
    memory: u64,
    /// The disk of the setups that have one, in MiB [default: eight times the memory].
    #[arg(long, value_parser = value_parser!(u64).range(16..=1 << 24))]
    disk: Option<u64>,
    /// Rows of 1,000 bytes in each of the two busy databases.
    #[arg(long, default_value_t = 128_000, value_parser = value_parser!(u64).range(1000..1 << 31))]
    rows: u64,
    /// Point reads to measure.
    #[arg(long, default_value_t = 80_000, value_parser = value_parser!(u64).range(1000..1 << 40))]
    reads: u64,
    /// Point reads that warm the caches first [default: as many as are measured].
    #[arg(long, value_parser = value_parser!(u64).range(..1 << 40))]
    warm_up: Option<u64>,
    /// Close the databases and their caches after the warm-up, and open them again.
    #[arg(long)]
    restart: bool,
    /// The delay added to each read request to the store, in milliseconds.
    #[arg(long, default_value_t = 2)]
    delay: u64,
    /// The adapter's part size, in bytes.
    #[arg(long, default_value_t = 1024)]
    part_size: usize,
    /// The memory that each blockwash tenant is guaranteed, in KiB.
    #[arg(long, default_value_t = 512)]
    minimum: u32,
    /// Make neighbouring keys equally popular, as recent ones are in a time series.
    #[arg(long)]
    clustered: bool,
    /// Let scans fill every cache as point reads do. SlateDB's default is that they do not.
    #[arg(long)]
    cache_scans: bool,
    /// Print each tenant's statistics at the end.
    #[arg(long)]
    stats: bool,
    /// Which setups to run [default: all].
    #[arg(long, value_delimiter = ',')]
    setups: Vec<Setup>,
    /// Run only this setup, on the databases in `directory`.
    #[arg(long, hide = true, requires = "directory")]
    child: Option<Setup>,
    #[arg(long, hide = true, requires = "child")]
    directory: Option<PathBuf>,
}

#[tokio::main]
async fn main() -> Result<()> {
    let args = Args::parse();
    if let (Some(setup), Some(directory)) = (args.child, &args.directory) {
        return measure(&args, setup, directory).await;
    }
    let directory = tempfile::tempdir()?;
    tables::create(directory.path(), args.rows).await?;
    let Args { memory, rows, reads, delay, .. } = args;
    println!(
        "{memory} MiB of cache, {rows} rows of 1 kB in each busy database, {reads} point reads"
    );
    println!("local files, with {delay} ms added to each read request\n");
    println!("{:18}{:^48}{:^12}", "", "point reader", "scanner");
    let headings =
        ["requests", "MiB read", "p50 µs", "p99 µs", "requests", "peak MiB", "MiB written"];
    print_row("setup", headings);

    let setups = if args.setups.is_empty() { Setup::value_variants() } else { &args.setups };
    for setup in setups {
        // A process of its own, so that its peak memory is its own.
        let mut child = Command::new(std::env::current_exe()?);
        child.args(std::env::args_os().skip(1)).args(["--child", &setup.to_string()]);
        let status = child.arg("--directory").arg(directory.path()).status()?;
        ensure!(status.success(), "the setup {setup} failed");
    }
    Ok(())
}

async fn measure(args: &Args, setup: Setup, directory: &Path) -> Result<()> {
    let disk = tempfile::tempdir()?;
    let mut node = setup.open(args, directory, disk.path()).await?;
    let warm_up = if setup == Setup::NoCache { 0 } else { args.warm_up.unwrap_or(args.reads) };
    workload::warm_up(&Args { reads: warm_up, ..args.clone() }, &node.databases).await?;
    if args.restart {
        node.close().await?;
        node = setup.open(args, directory, disk.path()).await?;
    }
    let outcome = workload::measure(args, &node.databases).await?;
    let show = |figure: Option<u64>| figure.map_or("unknown".to_owned(), |it| it.to_string());
    let micros =
        |quantile| format!("{:.0}", outcome.nanos.value_at_quantile(quantile) as f64 / 1e3);
    let columns = [
        outcome.points.requests.to_string(),
        (outcome.points.bytes >> 20).to_string(),
        micros(0.5),
        micros(0.99),
        outcome.scans.requests.to_string(),
        show(process_figure("status", "VmHWM:").map(|kib| kib >> 10)),
        show(process_figure("io", "write_bytes:").map(|bytes| bytes >> 20)),
    ];
    print_row(&setup.to_string(), columns.each_ref().map(String::as_str));
    for tenant in node.databases.iter().filter_map(|it| it.tenant.as_ref()).filter(|_| args.stats) {
        println!("{:?}", tenant.stats());
    }
    node.close().await
}

fn print_row(name: &str, columns: [&str; 7]) {
    println!("{name:18}{}", columns.map(|column| format!("{column:>12}")).concat());
}

/// Only Linux has these files.
fn process_figure(file: &str, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(Path::new("/proc/self").join(file)).ok()?;
    let field = text.lines().find_map(|line| line.strip_prefix(label))?;
    field.trim_end_matches("kB").trim().parse().ok()
}
