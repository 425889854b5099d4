//! For comparison: renewal by readers, at half-lease, on the same network.
//!
//! It is a kind version of that scheme. It never retries a lost race, and it adopts a lease that it
//! finds extended.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::executor::{self, now, spawn};
use super::network::Network;
use super::world::Scenario;
use crate::lease::cluster::LEASE;

#[derive(Default)]
struct Node {
    until: Cell<Duration>,
    in_flight: Cell<usize>,
}

type Row = Arc<Mutex<Duration>>;

/// Write attempts per half-lease, if a node has at most `most_in_flight` renewals at a time.
pub fn write_rate(scenario: Scenario, most_in_flight: usize) -> f64 {
    let (network, row) = (Rc::new(Network::default()), Row::default());
    executor::run(scenario.seed, scenario.length, || {
        for _ in 0..scenario.nodes {
            let (network, row, node) = (network.clone(), row.clone(), Rc::new(Node::default()));
            spawn(None, async move {
                loop {
                    for _ in 0..scenario.next_reads().await {
                        let due = node.until.get() < now() + LEASE / 2;
                        if due && node.in_flight.get() < most_in_flight {
                            node.in_flight.update(|count| count + 1);
                            spawn(None, renew(network.clone(), row.clone(), node.clone()));
                        }
                    }
                }
            });
        }
    });
    scenario.per_half_lease(network.write_attempts.load(Relaxed))
}

async fn renew(network: Rc<Network>, row: Row, node: Rc<Node>) {
    let reading = row.clone();
    let mut seen = network.call(move || *reading.lock().unwrap()).await.unwrap();
    if seen < now() + LEASE / 2 {
        network.count_write_attempt();
        let (old, new) = (seen, now() + LEASE);
        let swap = move || {
            let mut until = row.lock().unwrap();
            *until = if *until == old { new } else { *until };
            *until
        };
        seen = network.call(swap).await.unwrap();
    }
    node.until.update(|until| until.max(seen));
    node.in_flight.update(|count| count - 1);
}
