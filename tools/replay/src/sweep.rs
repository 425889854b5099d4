//! One replay for each budget, each reported as soon as it ends.

use std::io::{self, Write};

use anyhow::{Context, Result};
use blockwash::PoolStats;

use crate::chart::Charts;
use crate::options::Options;
use crate::peers::{self, Peer};
use crate::player::{Player, Setup};
use crate::report::{self, Point};
use crate::size::Size;
use crate::workload::{Plan, Workload};

/// `aside` gets the prose that would spoil `--json`.
pub fn run(options: &Options, out: &mut impl Write, aside: &mut impl Write) -> Result<()> {
    let prepare = |folder| Charts::prepare(folder, options).context("--charts");
    let charts = options.charts.as_deref().map(prepare).transpose()?;
    // A reader that leaves, as `head` does, ends the run unless there are charts to finish.
    let printed = |result: io::Result<()>| match result {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe && charts.is_some() => Ok(()),
        result => result,
    };

    let plan = Plan::new(options)?;
    let workloads = &plan.workloads;
    // A budget too small for the quotas should fail now, not an hour into the sweep.
    for &budget in &options.budget {
        Player::new(&plan, budget, Setup::default())?;
    }
    if options.json {
        // Nobody has to be listening there.
        let _ = report::introduction(aside, &plan, options.traces.is_empty());
    } else {
        printed(report::introduction(out, &plan, options.traces.is_empty()))?;
    }

    let setup = Setup {
        background_washer: !options.no_background_washer,
        objects: options.objects,
        disk: options.disk,
    };
    let mut points = Vec::new();
    for &budget in &options.budget {
        let mut player = Player::new(&plan, budget, setup)?;
        let (blockwash, timeline) = player.play()?;
        let stats = player.pool().stats();
        drop(player);

        let both = Size(budget.0.saturating_add(options.disk.map_or(0, |it| it.0)));
        let play = |peer: Peer| Ok((peer, peer.play(&plan, both)?));
        let mut peers: Vec<_> = options.peers().into_iter().map(play).collect::<Result<_>>()?;
        let mut written = Vec::from_iter(
            options.disk.map(|_| ("blockwash".to_owned(), stats.disk().written_bytes())),
        );
        if let Some(disk) = options.disk.filter(|_| !peers.is_empty()) {
            let (tallies, bytes) =
                peers::hybrid::play(&plan, budget, disk).context("foyer's hybrid cache")?;
            peers.push((Peer::FoyerHybrid, tallies));
            written.push((Peer::FoyerHybrid.to_string(), bytes));
        }
        let point = Point { budget, pool_bytes: stats.bytes(), blockwash, peers, written };
        printed(print_point(out, options, workloads, &point, &stats))?;
        points.push(point);
        if let Some(charts) = &charts {
            charts.memory(workloads, &points[points.len() - 1], &timeline)?;
            // After every budget, so that a sweep that is interrupted leaves what it has found.
            charts.miss_ratio(workloads, &points)?;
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
        run(&Options::try_parse_from(args)?, out, &mut io::sink())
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

    /// The output and the aside of a run on tables with the given names and contents.
    fn replay_tables(tables: &[(&str, &str)], flags: &str) -> Result<(String, String)> {
        let folder = tempfile::tempdir()?;
        let mut args = vec!["replay".into(), "--charts".into(), folder.path().into()];
        for (name, content) in tables {
            fs::write(folder.path().join(name), content)?;
            args.push(folder.path().join(name).into_os_string());
        }
        args.extend(flags.split_whitespace().map(Into::into));
        let (mut out, mut aside) = (Vec::new(), Vec::new());
        run(&Options::try_parse_from(args)?, &mut out, &mut aside)?;
        let chart = fs::read_to_string(folder.path().join("miss-ratio.svg"))?;
        assert!(!chart.contains("NaN") && !chart.contains(">inf"), "{chart}");
        Ok((String::from_utf8(out)?, String::from_utf8(aside)?))
    }

    #[test]
    fn column_of_tenants_shows_what_a_quota_would_do() {
        let app = |n| if n % 50 == 0 { ("loop", n / 50 % 100) } else { ("scan", n) };
        let rows = (0..20_000).map(app).map(|(app, key)| format!("{app},{key},noon\n"));
        let table = format!("app,key,when\n{}", String::from_iter(rows));
        let flags = "--tenant-column app -b 16MiB -e scan=16KiB -q loop=50%.. --compare=lru --json";
        let (output, aside) = replay_tables(&[("t.csv", &table)], flags).unwrap();
        assert_eq!(json_row(&output, "blockwash", "loop")["hits"], 300);
        assert_eq!(json_row(&output, "lru", "loop")["hits"], 0);
        assert!(aside.contains("tenant in `app`\n  ignored: `when`\n"), "{aside}");
    }

    #[test]
    fn tenants_of_several_traces_are_told_apart_by_their_files() {
        let tables = [("a.csv", "tenant,key\nx,1\ny,1\nx,1\n"), ("b.txt", "1\n")];
        let error = replay_tables(&tables, "-q x=1MiB..").unwrap_err();
        assert!(format!("{error:#}").ends_with("the tenants are a/x, a/y, b"), "{error:#}");
        let (output, _) = replay_tables(&tables, "--json").unwrap();
        let hits =
            ["a/x", "a/y", "b"].map(|name| json_row(&output, "blockwash", name)["hits"].clone());
        assert_eq!(hits, [1, 0, 0]);
        assert!(replay_tables(&tables[1..], "--tenant-column 1").is_err());
    }

    #[test]
    fn setting_that_names_a_file_makes_it_one_tenant() {
        let tables = [("web.csv", "tenant,key\nx,1\ny,1\nx,1\n")];
        for flags in ["-q web=25%.. --json", "-e web=100 --json"] {
            let (output, aside) = replay_tables(&tables, flags).unwrap();
            assert_eq!(json_row(&output, "blockwash", "web")["hits"], 2);
            assert!(aside.contains("ignored: `tenant`"), "{aside}");
        }
    }

    #[test]
    fn tenants_that_never_read_or_never_miss_get_sound_figures() {
        let tables = [("t.csv", "tenant,op,key\ntotal,set,1\nwarm,set,1\nwarm,get,1\n")];
        for budgets in ["16MiB", "16MiB,32MiB"] {
            let (output, _) =
                replay_tables(&tables, &format!("-b {budgets} --compare=lru")).unwrap();
            let output = Vec::from_iter(output.split_whitespace()).join(" ");
            for row in [
                "1 read, 2 writes and 0 deletes",
                "total-2 0 1 0 - - -",
                "lru warm 1.0000 0.0000 1.0000 1.000",
            ] {
                assert!(output.contains(row), "{output}");
            }
        }
    }

    #[test]
    fn estimate_for_twice_the_memory_sees_a_loop_fit() {
        let keys = String::from_iter((0..60_000).map(|n| format!("{}\n", n % 3000)));
        let flags = "-b 8MiB --no-background-washer --json";
        let (output, _) = replay_tables(&[("loop.txt", &keys)], flags).unwrap();
        let row = json_row(&output, "blockwash", "loop");
        let at = |memory: &str| row["estimated_miss_ratio"][memory].as_f64().unwrap();
        assert!(at("half") > 0.5 && at("twice") < 0.2 && at("four_times") < 0.2, "{row}");
    }

    #[test]
    fn dealing_keeps_each_key_with_one_tenant() {
        let keys = String::from_iter((0..3000).map(|n| format!("{}\n", n % 1000)));
        let (output, aside) = replay_tables(&[("t.txt", &keys)], "--deal 10 --json").unwrap();
        assert_eq!(json_row(&output, "blockwash", "total")["hits"], 2000);
        for tenant in 1..=10 {
            let hits =
                json_row(&output, "blockwash", &tenant.to_string())["hits"].as_u64().unwrap();
            assert!((140..260).contains(&hits), "{hits}");
        }
        assert!(aside.contains("dealt to 10 tenants"), "{aside}");
        let error = replay_tables(&[("t.csv", "tenant,key\nx,1\n")], "--deal 2").unwrap_err();
        assert!(error.to_string().ends_with("names its own tenants"), "{error}");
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
