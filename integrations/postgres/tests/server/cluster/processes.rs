//! Starts nodes, gives them orders and collects what they report.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;
use std::{env, thread};

use super::history::{Event, Sighting, Source, true_time};
use super::node::{KEYS, VARIABLE};
use crate::fixture::{PATIENCE, Schema};

/// A node's number, and what it said.
type Report = (usize, Event);

pub struct Cluster<'s> {
    schema: &'s Schema,
    is_fenced: bool,
    /// `None` once it has been killed.
    nodes: Vec<Option<Child>>,
    events: (Sender<Report>, Receiver<Report>),
    /// What writers have said, and nobody has asked for yet.
    answers: Vec<Report>,
    pub history: Vec<Sighting>,
}

impl<'s> Cluster<'s> {
    /// One node for each of the clocks' rates.
    pub fn start(schema: &'s Schema, is_fenced: bool, rates: &[f64]) -> Self {
        schema.run(&format!(
            "TRUNCATE rates; INSERT INTO rates SELECT int4send(n - 1), '0' FROM generate_series(1, {KEYS}) n"
        ));
        let (nodes, answers, history) = Default::default();
        let mut cluster =
            Self { schema, is_fenced, nodes, events: mpsc::channel(), answers, history };
        rates.iter().for_each(|&rate| cluster.add_node(rate));
        cluster
    }

    /// A node is this program, running a test that turns it into one.
    pub fn add_node(&mut self, rate: f64) {
        let fence = if self.is_fenced { "fenced" } else { "unfenced" };
        let mut node = Command::new(env::current_exe().unwrap())
            .args(["--exact", "--nocapture", super::NODE_TEST])
            .env(VARIABLE, format!("{rate} {fence} {}", self.schema.url))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(node.stdout.take().unwrap()).lines().map_while(Result::ok);
        let (number, events) = (self.nodes.len(), self.events.0.clone());
        thread::spawn(move || {
            lines
                .filter_map(|line| Event::parse(&line))
                .try_for_each(|it| events.send((number, it)).ok())
        });
        self.nodes.push(Some(node));
    }

    pub fn kill(&mut self, node: usize) {
        if let Some(mut node) = self.nodes[node].take() {
            node.kill().and_then(|()| node.wait()).unwrap();
        }
    }

    pub fn tell(&mut self, node: usize, order: &str) {
        writeln!(self.nodes[node].as_mut().unwrap().stdin.as_mut().unwrap(), "{order}").unwrap();
    }

    /// The next thing that this node says of its write.
    pub fn answer(&mut self, node: usize) -> Event {
        let deadline = Instant::now() + PATIENCE;
        loop {
            if let Some(at) = self.answers.iter().position(|answer| answer.0 == node) {
                return self.answers.remove(at).1;
            }
            self.listen(deadline);
        }
    }

    /// Has the node write, with a stall at `place`, until it gets that far. A busy machine may
    /// cost it a lease.
    pub fn write(&mut self, node: usize, place: &str) {
        for _ in 0..10 {
            self.tell(node, place);
            if let Event::Committed | Event::Stalled = self.answer(node) {
                return;
            }
        }
        panic!("node {node} cannot write");
    }

    /// Lets a stalled writer go on.
    pub fn resume(&mut self, node: usize) -> Event {
        self.tell(node, "go on");
        self.answer(node)
    }

    /// Waits until every node has begun a read after this call, and answered it from memory.
    pub fn wait_until_cached(&mut self) {
        let (start, deadline) = (true_time(), Instant::now() + PATIENCE);
        let mut waiting: Vec<_> = self.nodes.iter().map(Option::is_some).collect();
        while waiting.contains(&true) {
            if let Some((node, read)) = self.listen(deadline) {
                waiting[node] &= read.source != Source::Memory || read.began <= start;
            }
        }
    }

    fn listen(&mut self, deadline: Instant) -> Option<(usize, Sighting)> {
        let left = deadline.checked_duration_since(Instant::now()).expect("it never came about");
        match self.events.1.recv_timeout(left).expect("the nodes are silent") {
            (node, Event::Saw(sighting)) => {
                self.history.push(sighting);
                return Some((node, sighting));
            }
            answer => self.answers.push(answer),
        }
        None
    }
}

impl Drop for Cluster<'_> {
    fn drop(&mut self) {
        (0..self.nodes.len()).for_each(|node| self.kill(node));
    }
}
