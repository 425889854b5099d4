//! Runs every kind of cache from many threads, for a long time, and checks every value read.
//!
//! Meanwhile tenants come and go, limits change, handles are leaked, and callbacks and destructors
//! panic. The run fails on a wrong or stale value, on any other panic, on a thread that stops, on an
//! object that is not dropped once, and on memory that grows or exceeds the budget.
//!
//! `cargo run --release --example soak -- --help`

mod delays;
mod engine;
mod faults;
mod host;
mod resident;
#[cfg(feature = "metrics")]
mod scrapes;
mod traffic;
mod versions;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Parser, value_parser};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use self::host::{Host, LARGE_TENANTS, MIB};
use self::resident::Peaks;

/// A thread that takes no step for this long is stuck.
const PATIENCE: Duration = Duration::from_secs(60);
/// The run is cut into so many periods, each with a line of progress.
const PERIODS: u32 = 20;

/// Runs every kind of cache under faults, and checks every value and the process's memory.
#[derive(Parser)]
struct Options {
    /// How long to run.
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(40..=1_000_000))]
    seconds: u64,
    /// Threads that read and write.
    #[arg(long, default_value_t = 16, value_parser = value_parser!(u64).range(1..=1024))]
    threads: u64,
    /// Tenants at a time. Four have every kind of cache, and each other adds 384 KiB to the budget.
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u64).range(LARGE_TENANTS as u64..=20_000))]
    tenants: u64,
    /// The size of a tier on disk in MiB, in the temporary folder.
    #[arg(long, value_parser = value_parser!(u64).range(4..=1 << 20))]
    disk: Option<u64>,
    /// Fixes each thread's choices, but not how the threads interleave.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Where to serve the pool's statistics to Prometheus, such as 127.0.0.1:9100.
    #[cfg(feature = "metrics")]
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<std::net::SocketAddr>,
}

/// A thread that repeats one step until it is told to stop.
struct Worker {
    thread: JoinHandle<()>,
    steps: Arc<AtomicU64>,
    last_seen: (u64, Instant),
}

static STOP: AtomicBool = AtomicBool::new(false);

impl Worker {
    fn start(
        host: &Arc<Host>,
        gate: &Arc<Barrier>,
        seed: u64,
        step: fn(&Host, &mut SmallRng),
    ) -> Self {
        let (host, steps) = (Arc::clone(host), Arc::new(AtomicU64::new(0)));
        let (counted, gate) = (Arc::clone(&steps), Arc::clone(gate));
        let thread = thread::spawn(move || {
            resident::touch_stack();
            // Memory is measured between the two.
            (0..2).for_each(|_| _ = gate.wait());
            let mut random = SmallRng::seed_from_u64(seed);
            while !STOP.load(Relaxed) {
                faults::survive(|| step(&host, &mut random));
                counted.fetch_add(1, Relaxed);
            }
        });
        Self { thread, steps, last_seen: (0, Instant::now()) }
    }

    fn check_progress(&mut self) -> Result<()> {
        let steps = self.steps.load(Relaxed);
        if steps != self.last_seen.0 {
            self.last_seen = (steps, Instant::now());
        }
        let is_stuck = self.last_seen.1.elapsed() > PATIENCE;
        ensure!(!is_stuck, "a thread has been in its step {steps} for {PATIENCE:?}");
        Ok(())
    }
}

fn main() -> Result<()> {
    let options = Options::parse();
    let Options { seconds, threads, tenants, disk, seed, .. } = options;
    faults::exit_on_real_panics();
    let folder = tempfile::tempdir()?;
    let disk = disk.map(|size| blockwash::Disk::new(folder.path(), size as usize * MIB));
    let host = Arc::new(Host::new(tenants as usize, disk)?);
    #[cfg(feature = "metrics")]
    if let Some(address) = options.metrics {
        scrapes::serve(host.pool.clone(), address)?;
    }
    let gate = Arc::new(Barrier::new(threads as usize + 3));
    let seed = |thread: u64| seed.rotate_left(32) ^ thread;
    let mut workers = vec![Worker::start(&host, &gate, seed(0), Host::administer)];
    workers.push(Worker::start(&host, &gate, 0, |_, _| delays::spin()));
    workers
        .extend((1..=threads).map(|thread| Worker::start(&host, &gate, seed(thread), Host::serve)));
    gate.wait();
    let own = resident::bytes()?.saturating_sub(host.pool_bytes());
    let mut peaks = Peaks::above(own);
    gate.wait();

    // This thread stays out of the pool, so that no deadlock there can keep it from reporting.
    let start = Instant::now();
    for period in 1..=PERIODS {
        let mut peak = resident::bytes()?;
        while start.elapsed() < Duration::from_secs(seconds) * period / PERIODS {
            thread::sleep(Duration::from_millis(100));
            peak = peak.max(resident::bytes()?);
            workers.iter_mut().try_for_each(Worker::check_progress)?;
        }
        peaks.push(peak);
        println!(
            "{:5} s {:11} values checked {:8} panics {:5} tenants {:7.1} MiB at most, {:7.1} in the process",
            start.elapsed().as_secs(),
            versions::checked(),
            faults::injected(),
            host.tenants_so_far(),
            peak as f64 / MIB as f64,
            resident::process_bytes()?.saturating_sub(own) as f64 / MIB as f64,
        );
    }

    STOP.store(true, Relaxed);
    for mut worker in workers {
        while !worker.thread.is_finished() {
            thread::sleep(Duration::from_millis(1));
            worker.check_progress()?;
        }
    }
    let (insert, scheduler) = (delays::INSERT.get(), delays::SCHEDULER.get());
    println!(
        "slowest insert: {} ms; the scheduler's own worst delay: {} ms",
        insert.as_millis(),
        scheduler.as_millis()
    );
    peaks.check(host.budget)?;
    host.close()?;
    println!("passed");
    Ok(())
}
