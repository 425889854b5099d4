//! Several processes cache one table of a SQLite file. One of them writes, and one is killed.
//!
//! Every read that a process reports is checked against the file's history at the end.
//!
//! ```text
//! cargo run --release --example leased_table
//! ```

mod database;
mod node;
mod report;

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use blockwash::Clock;
use clap::Parser;

use crate::database::{Database, SystemClock, decode_value};
use crate::report::{Event, Reads};

const KILL_AFTER: Duration = Duration::from_secs(3);
const WRITE_AFTER: Duration = Duration::from_secs(5);
const HALF_LEASE: Duration = Duration::from_millis(1500);

/// Caches a SQLite table in several processes, and checks every read.
#[derive(Parser)]
struct Args {
    /// How many processes to run.
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u8).range(2..=64))]
    processes: u8,
    /// How long to run.
    #[arg(long, default_value_t = 18, value_parser = clap::value_parser!(u16).range(10..))]
    seconds: u16,
    /// Be one of the processes, on this file.
    #[arg(long, hide = true)]
    node: Option<PathBuf>,
    #[arg(long, hide = true)]
    writer: bool,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let length = Duration::from_secs(args.seconds.into());
    if let Some(path) = &args.node {
        return node::run(path, length, args.writer.then_some(WRITE_AFTER));
    }
    let directory = tempfile::tempdir()?;
    let path = directory.path().join("rates.sqlite");
    let database = Database::create(&path)?;

    let start = SystemClock.now();
    let events = run_cluster(&args, &path)?;
    print_timeline(&events, start, length);
    let mut checked = 0;
    for event in &events {
        if let Event::Reads(reads) = event {
            check(&database, reads)?;
            checked += reads.from_memory + reads.from_storage;
        }
    }
    println!("{checked} reads checked, none stale");
    Ok(())
}

fn run_cluster(args: &Args, path: &Path) -> Result<Vec<Event>> {
    let spawn = |number| Process::spawn(args, path, number == 0);
    let mut processes = (0..args.processes).map(spawn).collect::<Result<Vec<_>>>()?;
    println!("{} processes; one is killed after {KILL_AFTER:?}", args.processes);
    println!("and one starts to write after {WRITE_AFTER:?}\n");

    thread::sleep(KILL_AFTER);
    let mut victim = processes.pop().context("there are no processes")?;
    ensure!(victim.child.try_wait()?.is_none(), "a process ended early");
    victim.child.kill()?;
    let (mut events, _) = victim.finish()?;
    for process in processes {
        let (more, succeeded) = process.finish()?;
        ensure!(succeeded, "a process failed");
        events.extend(more);
    }
    Ok(events)
}

struct Process {
    child: Child,
    listener: JoinHandle<Result<Vec<Event>>>,
}

impl Process {
    fn spawn(args: &Args, path: &Path, writer: bool) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg("--node").arg(path).args(["--seconds", &args.seconds.to_string()]);
        let mut child =
            command.args(writer.then_some("--writer")).stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(child.stdout.take().context("no pipe")?).lines();
        let listen = || lines.map(|line| Ok(serde_json::from_str(&line?)?)).collect();
        Ok(Self { child, listener: thread::spawn(listen) })
    }

    fn finish(mut self) -> Result<(Vec<Event>, bool)> {
        let succeeded = self.child.wait()?.success();
        Ok((self.listener.join().expect("the listener has panicked")?, succeeded))
    }
}

fn check(database: &Database, reads: &Reads) -> Result<()> {
    for timestamp in [reads.first, reads.last] {
        let value = database.get(&0_u32.to_be_bytes(), timestamp)?;
        let (_, version) = decode_value(&value).context("a malformed value")?;
        let seen = reads.version;
        ensure!(seen == version, "a read at {timestamp:?} saw version {seen}, not {version}");
    }
    Ok(())
}

#[derive(Default)]
struct Second {
    from_memory: u64,
    from_storage: u64,
    metadata_writes: u32,
    commits: u32,
}

fn print_timeline(events: &[Event], start: Duration, length: Duration) {
    let mut seconds = BTreeMap::<u64, Second>::new();
    for event in events {
        let (Event::Reads(Reads { first: at, .. })
        | Event::MetadataWrite { at }
        | Event::Commit { at }) = event;
        let second = seconds.entry(at.saturating_sub(start).as_secs()).or_default();
        match event {
            Event::Reads(reads) => {
                second.from_memory += reads.from_memory;
                second.from_storage += reads.from_storage;
            }
            Event::MetadataWrite { .. } => second.metadata_writes += 1,
            Event::Commit { .. } => second.commits += 1,
        }
    }
    println!("second  reads from memory  reads from SQLite  metadata writes  commits");
    for (at, second) in seconds.range(..length.as_secs()) {
        let Second { from_memory, from_storage, metadata_writes, commits } = second;
        println!("{at:6}  {from_memory:17}  {from_storage:17}  {metadata_writes:15}  {commits:7}");
    }
    let writes: u32 = seconds.values().map(|second| second.metadata_writes).sum();
    let rate = f64::from(writes) / length.div_duration_f64(HALF_LEASE);
    println!("\n{writes} metadata write attempts, the writer's included: {rate:.2} per half-lease");
}
