//! What the nodes report, and whether any of it is stale.

use std::time::SystemTime;

/// Microseconds on the machine's clock, which only the check uses.
pub fn true_time() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_micros() as u64
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Memory,
    Server,
    Commit,
}

/// The table had this version at some moment of a call.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sighting {
    pub version: u32,
    pub began: u64,
    pub ended: u64,
    pub source: Source,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Saw(Sighting),
    Stalled,
    Committed,
    Refused,
    Failed,
}

impl Event {
    pub fn send(self) {
        match self {
            Self::Saw(Sighting { version, began, ended, source }) => {
                println!("event {source:?} {version} {began} {ended}");
            }
            word => println!("event {word:?}"),
        }
    }

    /// `None` for the test harness's own output.
    pub fn parse(line: &str) -> Option<Self> {
        match line.split_once("event ")?.1.split(' ').collect::<Vec<_>>()[..] {
            [source, version, began, ended] => Some(Self::Saw(Sighting {
                version: version.parse().ok()?,
                began: began.parse().ok()?,
                ended: ended.parse().ok()?,
                source: named(source, [Source::Memory, Source::Server, Source::Commit])?,
            })),
            [word] => named(word, [Self::Stalled, Self::Committed, Self::Refused, Self::Failed]),
            _ => None,
        }
    }
}

fn named<T: std::fmt::Debug>(name: &str, all: impl IntoIterator<Item = T>) -> Option<T> {
    all.into_iter().find(|it| format!("{it:?}") == name)
}

/// The reads that began after some node had committed or read a later version.
pub fn stale(history: &[Sighting]) -> Vec<Sighting> {
    let newest = history.iter().map(|it| it.version).max().unwrap_or(0);
    let outdated_at =
        |version| history.iter().filter(|it| it.version > version).map(|it| it.ended).min();
    let outdated: Vec<_> = (0..=newest).map(outdated_at).collect();
    let is_stale =
        |read: &Sighting| outdated[read.version as usize].is_some_and(|at| at < read.began);
    history.iter().copied().filter(is_stale).collect()
}
