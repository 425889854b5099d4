//! One replay for each budget, each reported as soon as it ends.

use std::io::{self, Write};

use anyhow::{Context, Result};
use blockwash::PoolStats;

use crate::chart::Charts;
use crate::options::Options;
use crate::peers::Peer;
use crate::player::Player;
use crate::report::{self, Point};
use crate::workload::Workload;

pub fn run(options: &Options, out: &mut impl Write) -> Result<()> {
    let prepare = |folder| Charts::prepare(folder, options).context("--charts");
    let charts = options.charts.as_deref().map(prepare).transpose()?;
    // A reader that leaves, as `head` does, ends the run unless there are charts to finish.
    let printed = |result: io::Result<()>| match result {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe && charts.is_some() => Ok(()),
        result => result,
    };

    let workloads = Workload::all(options)?;
    // A budget too small for the quotas should fail now, not an hour into the sweep.
    for &budget in &options.budget {
        Player::new(&workloads, budget, false)?;
    }
    if !options.json {
        printed(report::introduction(out, &workloads, options.traces.is_empty()))?;
    }

    let mut points = Vec::new();
    for &budget in &options.budget {
        let player = Player::new(&workloads, budget, !options.no_background_washer)?;
        let (blockwash, timeline) = player.play()?;
        let stats = player.pool().stats();
        drop(player);

        let play = |peer: Peer| Ok((peer, peer.play(&workloads, budget)?));
        let peers = options.peers().into_iter().map(play).collect::<Result<_>>()?;
        let point = Point { budget, pool_bytes: stats.bytes(), blockwash, peers };
        printed(print_point(out, options, &workloads, &point, &stats))?;
        points.push(point);
        if let Some(charts) = &charts {
            charts.memory(&workloads, &points[points.len() - 1], &timeline)?;
            // After every budget, so that a sweep that is interrupted leaves what it has found.
            charts.miss_ratio(&workloads, &points)?;
        }
    }
    if !options.json && points.len() > 1 {
        printed(report::miss_ratio_curve(out, &points))?;
    }
    Ok(printed(out.flush())?)
}

fn print_point(
    out: &mut impl Write,
    options: &Options,
    workloads: &[Workload],
    point: &Point,
    stats: &PoolStats,
) -> io::Result<()> {
    if options.json {
        return report::json_lines(out, workloads, point);
    }
    report::tables(out, workloads, point)?;
    if options.stats {
        writeln!(out, "\n{}", stats.to_string().trim_end())?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use clap::Parser;
    use serde_json::Value;

    use super::*;

    /// Replays `loop.txt`, 100 keys four times over, beside `scan.txt`, 20,000 keys once each.
    fn replay_to(out: &mut impl Write, flags: &str) -> Result<()> {
        let folder = tempfile::tempdir()?;
        let mut args = vec!["replay".into()];
        for (name, requests, keys) in [("loop.txt", 400, 100), ("scan.txt", 20_000, 20_000)] {
            let path = folder.path().join(name);
            let lines: String = (0..requests).map(|n| format!("{}\n", n % keys)).collect();
            fs::write(&path, lines)?;
            args.push(path.into_os_string());
        }
        args.extend(flags.split_whitespace().map(Into::into));
        run(&Options::try_parse_from(args)?, out)
    }

    fn replay(flags: &str) -> String {
        let mut out = Vec::new();
        replay_to(&mut out, flags).unwrap();
        String::from_utf8(out).unwrap()
    }

    fn json_row(output: &str, cache: &str, tenant: &str) -> Value {
        (output.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()))
            .find(|row| row["cache"] == cache && row["tenant"] == tenant)
            .unwrap()
    }

    #[test]
    fn sweep_prints_each_budget_and_then_the_curve() {
        let output = replay("-b 32MiB,64MiB -e 100 --compare=lru");
        let rows: Vec<Vec<_>> = output.lines().map(|l| l.split_whitespace().collect()).collect();
        let count = |start: &[&str]| rows.iter().filter(|row| row.starts_with(start)).count();
        assert_eq!(count(&["loop", "400", "0.7500", "0.2500", "0.7500"]), 2, "{output}");
        assert_eq!(count(&["lru", "total", "0.0147", "0.9853"]), 2, "{output}");
        assert_eq!(count(&["blockwash", "0.9853", "0.9853", "1.000"]), 1, "{output}");
    }

    #[test]
    fn minimum_shields_a_tenant_that_a_shared_lru_loses() {
        let output = replay("-b 16MiB -e scan=16KiB -q loop=50%.. --compare=lru --json");
        assert_eq!(json_row(&output, "blockwash", "loop")["hits"], 300);
        assert_eq!(json_row(&output, "lru", "loop")["hits"], 0);
    }

    #[test]
    fn maximum_caps_a_tenant() {
        let output = replay("-b 128MiB -q scan=..16MiB --json");
        let memory = json_row(&output, "blockwash", "scan")["memory_bytes"].as_u64().unwrap();
        assert!((1 << 20..=16 << 20).contains(&memory), "{memory}");
    }

    #[test]
    fn unworkable_budget_fails_before_any_replay() {
        let mut out = Vec::new();
        let error = replay_to(&mut out, "-b 64MiB,1KiB").unwrap_err();
        assert_eq!(error.to_string(), "--budget 1 KiB");
        assert!(out.is_empty());
    }

    #[test]
    fn closed_pipe_is_told_from_a_failure() {
        for flags in ["", "--json"] {
            let (reader, mut writer) = io::pipe().unwrap();
            drop(reader);
            assert!(crate::reader_has_left(&replay_to(&mut writer, flags).unwrap_err()));
        }
        assert!(!crate::reader_has_left(&replay_to(&mut io::sink(), "absent.txt").unwrap_err()));
    }
}
