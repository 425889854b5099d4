//! Whole runs with `--charts`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::{fs, iter};

use anyhow::Result;
use clap::Parser;
use tempfile::TempDir;

use super::axis::Axis;
use crate::options::Options;
use crate::sweep;

/// A folder of traces, each of which asks for three keys in turn.
struct Run {
    folder: TempDir,
    traces: Vec<OsString>,
}

impl Run {
    fn new(names: impl IntoIterator<Item: AsRef<str>>, requests: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let lines: String = (0..requests).map(|n| format!("{}\n", n % 3)).collect();
        let paths = names.into_iter().map(|name| folder.path().join(name.as_ref()));
        let traces =
            paths.inspect(|path| fs::write(path, &lines).unwrap()).map(Into::into).collect();
        Self { folder, traces }
    }

    fn replay(&self, flags: &str, out: &mut impl Write) -> Result<()> {
        let args = iter::once("replay").chain(flags.split_whitespace()).map(OsString::from);
        let charts = ["--charts".into(), self.folder.path().join("new/charts").into()];
        sweep::run(
            &Options::try_parse_from(args.chain(charts).chain(self.traces.clone()))?,
            out,
            &mut io::sink(),
        )
    }

    fn files(&self) -> Vec<OsString> {
        let entries = fs::read_dir(self.folder.path().join("new/charts")).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
        names.sort();
        names
    }

    /// Every piece of text in a chart, still escaped.
    fn texts(&self, chart: &str) -> Vec<String> {
        let svg = fs::read_to_string(self.folder.path().join("new/charts").join(chart)).unwrap();
        assert!(svg.trim_end().ends_with("</svg>") && !svg.contains("NaN"), "{svg}");
        let content = |element: &str| Some(element.split(['>', '<']).nth(1)?.trim().to_owned());
        svg.split("<text").skip(1).filter_map(content).collect()
    }

    #[track_caller]
    fn assert_shows(&self, chart: &str, wanted: &[&str]) {
        let texts = self.texts(chart);
        for wanted in wanted {
            assert!(texts.iter().any(|text| text == wanted), "no `{wanted}` in {texts:?}");
        }
    }
}

#[test]
fn sweep_draws_curves_and_the_memory_at_each_budget() {
    let run = Run::new(["a", "b"], 300);
    run.replay("-b 32MiB,16MiB,32MiB -q a=25%..50% --compare=lru", &mut io::sink()).unwrap();
    assert_eq!(run.files(), ["memory-16MiB.svg", "memory-32MiB.svg", "miss-ratio.svg"]);
    run.assert_shows("miss-ratio.svg", &["All 2 tenants", "a", "b", "lru", "16 MiB", "32 MiB"]);
    run.assert_shows("memory-16MiB.svg", &["budget 16 MiB", "minimum 4 MiB", "maximum 8 MiB"]);
    run.assert_shows("memory-32MiB.svg", &["budget 32 MiB", "minimum 8 MiB", "maximum 16 MiB"]);
}

#[test]
fn one_budget_gets_bars_with_their_figures() {
    let run = Run::new(["a"], 12);
    run.replay("-b 16MiB,16MiB", &mut io::sink()).unwrap();
    run.assert_shows("miss-ratio.svg", &["Miss ratio at a budget of 16 MiB", "0.2500"]);
}

#[test]
fn one_request_is_enough() {
    let run = Run::new(["a"], 1);
    run.replay("-b 16MiB,32MiB --compare=lru", &mut io::sink()).unwrap();
    run.assert_shows("miss-ratio.svg", &["1 request for entries of 4 KiB", "1.0"]);
    run.assert_shows("memory-16MiB.svg", &["budget 16 MiB", "0", "1"]);
}

#[test]
fn each_of_many_tenants_gets_a_panel() {
    let names: Vec<_> = (0..25).map(|n| format!("tenant{n}")).collect();
    let run = Run::new(&names, 6);
    run.replay("-b 16MiB,32MiB", &mut io::sink()).unwrap();
    let names: Vec<_> = names.iter().map(String::as_str).collect();
    run.assert_shows("miss-ratio.svg", &names);
    run.assert_shows("memory-16MiB.svg", &names);
}

#[test]
#[cfg(unix)]
fn names_cannot_break_the_xml() {
    let run = Run::new(["<b>&co", "bell\u{7}"], 6);
    run.replay("-b 16MiB", &mut io::sink()).unwrap();
    for chart in ["miss-ratio.svg", "memory-16MiB.svg"] {
        run.assert_shows(chart, &["&lt;b&gt;&amp;co", "bell\u{fffd}"]);
    }
}

#[test]
fn json_stays_json() {
    let (run, mut out) = (Run::new(["a"], 12), Vec::new());
    run.replay("-b 16MiB --json", &mut out).unwrap();
    assert_eq!(serde_json::from_slice::<serde_json::Value>(&out).unwrap()["hits"], 9);
    assert_eq!(run.files(), ["memory-16MiB.svg", "miss-ratio.svg"]);
}

#[test]
fn charts_are_drawn_though_nobody_reads_the_tables() {
    let (run, (reader, mut writer)) = (Run::new(["a"], 12), io::pipe().unwrap());
    drop(reader);
    run.replay("-b 16MiB,32MiB --stats", &mut writer).unwrap();
    run.assert_shows("miss-ratio.svg", &["16 MiB", "32 MiB"]);
}

#[test]
fn what_cannot_be_written_fails_before_a_trace_is_read() {
    let run = Run::new(["empty"], 0);
    let error = || format!("{:#}", run.replay("-b 16MiB", &mut io::sink()).unwrap_err());

    fs::write(run.folder.path().join("new"), "a file where the folder should be").unwrap();
    assert!(error().starts_with("--charts: cannot make the folder"), "{}", error());

    fs::remove_file(run.folder.path().join("new")).unwrap();
    fs::create_dir_all(run.folder.path().join("new/charts/memory-16MiB.svg")).unwrap();
    assert!(error().starts_with("--charts: cannot write"), "{}", error());
    assert_eq!(run.files(), ["memory-16MiB.svg"]);
}

#[test]
fn failed_run_leaves_older_charts_alone() {
    let run = Run::new(["a"], 12);
    run.replay("-b 16MiB", &mut io::sink()).unwrap();
    run.replay("-b 1KiB", &mut io::sink()).unwrap_err();
    assert_eq!(run.files(), ["memory-16MiB.svg", "miss-ratio.svg"]);
    run.assert_shows("miss-ratio.svg", &["0.2500"]);
}

#[test]
fn ticks_are_round_and_have_the_places_that_they_need() {
    let labels = |range, steps| -> Vec<_> {
        Axis::linear("", range, steps).ticks.into_iter().map(|(_, label)| label).collect()
    };
    assert_eq!(labels(0.0..290.0, 5), ["0", "100", "200"]);
    assert_eq!(labels(0.87..1.06, 5), ["0.90", "0.95", "1.00", "1.05"]);
    assert_eq!(labels(0.0..0.33, 4), ["0.0", "0.1", "0.2", "0.3"]);
}
