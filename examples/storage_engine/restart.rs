//! A run with a disk that is killed halfway, and the first gets after its restart.
//!
//! The same seed writes the same tables under the same ids, as if they had outlasted the crash.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use blockwash::lsm::Suite;
use blockwash::{Disk, Pool, Quota};

use crate::workload::{Client, ROUNDS, Role};

const MEMORY: usize = 8 << 20;
const DISK: usize = 8 * MEMORY;
/// Tells the run that is to be killed where its disk is.
const FOLDER: &str = "STORAGE_ENGINE_DISK";
const HALFWAY: &str = "halfway";
const FIRST_ROUNDS: u32 = 10;

fn open(disk: &Path, tables: &Path) -> Result<(Pool, Client)> {
    let pool = Pool::builder(MEMORY).disk(Disk::new(disk, DISK)).build()?;
    let tenant = pool.add_tenant("points", Quota::new(0, MEMORY))?;
    let caches = Suite::builder(&tenant, "lsm").on_disk("v1").create()?;
    Ok((pool, Client::load(Role::Points, tables, Some(caches))?))
}

pub fn main() -> Result<()> {
    if let Some(disk) = std::env::var_os(FOLDER) {
        let (_pool, mut client) = open(disk.as_ref(), &std::env::temp_dir())?;
        for round in 0..ROUNDS {
            client.play(round)?;
            (round == ROUNDS / 2).then(|| println!("{HALFWAY}"));
        }
        return Ok(());
    }
    let [killed, empty] = [tempfile::tempdir()?, tempfile::tempdir()?];
    println!(
        "A tenant reads through {} MiB of memory and {} MiB of disk ...",
        MEMORY >> 20,
        DISK >> 20
    );
    let mut command = Command::new(std::env::current_exe()?);
    let mut child =
        command.arg("--restart").env(FOLDER, killed.path()).stdout(Stdio::piped()).spawn()?;
    let line = BufReader::new(child.stdout.as_mut().context("its output")?).lines().next();
    child.kill()?;
    child.wait()?;
    ensure!(line.transpose()?.as_deref() == Some(HALFWAY), "the first run has failed");
    let mut tallies = Vec::new();
    for (name, folder) in [("killed halfway", killed), ("empty", empty)] {
        let (pool, mut client) = open(folder.path(), &std::env::temp_dir())?;
        (0..FIRST_ROUNDS).try_for_each(|round| client.play(round))?;
        println!("\nOn the disk that was {name}: {}", pool.recovery().context("a disk")?);
        println!(
            "  the first {} gets read a file {} times",
            client.tally.reads, client.tally.file_reads
        );
        tallies.push(client.tally);
    }
    ensure!(tallies[0].has_same_answers_as(&tallies[1]), "the restart changed an answer");
    println!("\nEvery answer was the same.");
    Ok(())
}
