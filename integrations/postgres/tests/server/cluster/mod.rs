//! Several processes on one table, under faults. Every read is checked against all the others.

mod history;
mod node;
mod processes;

use std::thread::sleep;
use std::time::Instant;

use self::history::{Event, Source, stale};
use self::node::UNGUARDED;
use self::processes::Cluster;
use crate::fixture::{LEASE, Schema, eventually};

const NODE_TEST: &str =
    "cluster::no_read_is_stale_under_stalls_clock_steps_unguarded_writers_and_crashes";
const RATES: [f64; 4] = [1.0, 0.992, 1.1, 1.0];

/// Counts attempts to swap on the server, lost ones too.
struct Attempts<'s> {
    schema: &'s Schema,
    start: Instant,
    before: i64,
}

impl<'s> Attempts<'s> {
    fn from_now(schema: &'s Schema) -> Self {
        Self { schema, start: Instant::now(), before: Self::total(schema) }
    }

    fn total(schema: &Schema) -> i64 {
        schema.number("SELECT last_value FROM swaps")
    }

    fn for_each_half_lease(self) -> f64 {
        let attempts = Self::total(self.schema) - self.before;
        attempts as f64 / self.start.elapsed().div_duration_f64(LEASE / 2)
    }
}

/// Stalls a writer until its lease has expired and every node has loaded the table again.
fn outlive_the_write_lease(cluster: &mut Cluster) -> Event {
    cluster.write(0, "before the fence");
    cluster.wait_until_cached();
    let outcome = cluster.resume(0);
    cluster.wait_until_cached();
    outcome
}

#[test]
fn no_read_is_stale_under_stalls_clock_steps_unguarded_writers_and_crashes() {
    node::run_if_asked();
    let schema = Schema::alone();
    schema.set_server_clock("-1 hour");
    schema.run("CREATE SEQUENCE swaps");
    schema.before_each_swap("PERFORM nextval('swaps')");
    let mut cluster = Cluster::start(&schema, true, &RATES);
    cluster.wait_until_cached();

    let attempts = Attempts::from_now(&schema);
    sleep(5 * LEASE);
    let quiet = attempts.for_each_half_lease();

    // The node with the fast clock writes under the slow one's eyes, and then all at once.
    let attempts = Attempts::from_now(&schema);
    cluster.write(2, "nowhere");
    cluster.wait_until_cached();
    (0..RATES.len()).for_each(|node| cluster.tell(node, "nowhere"));
    (0..RATES.len()).for_each(|node| assert_ne!(cluster.answer(node), Event::Failed));

    let too_late = outlive_the_write_lease(&mut cluster);

    cluster.write(1, "after the fence");
    sleep(2 * LEASE);
    let fenced = cluster.resume(1);
    cluster.wait_until_cached();

    // Writers without a guard: one alone, and then two beside one that has a guard.
    cluster.write(1, UNGUARDED);
    cluster.wait_until_cached();
    for (node, order) in [(0, UNGUARDED), (2, "nowhere"), (3, UNGUARDED)] {
        cluster.tell(node, order);
    }
    assert_eq!([0, 3].map(|node| cluster.answer(node)), [Event::Committed; 2]);
    assert_ne!(cluster.answer(2), Event::Failed);
    cluster.wait_until_cached();

    // The server's clock leaps past the read lease before each kind of write, and then goes back.
    for (clock, order) in [("-30 min", "nowhere"), ("0 s", UNGUARDED), ("-2 s", "nowhere")] {
        schema.set_server_clock(clock);
        cluster.write(0, order);
        cluster.wait_until_cached();
    }

    // It dies holding the write lease, and the lock on the row.
    cluster.write(3, "after the fence");
    cluster.kill(3);
    cluster.add_node(1.0);
    cluster.wait_until_cached();
    let busy = attempts.for_each_half_lease();

    // Once under a read lease, which the next writer must still wait for, and once under a writer.
    schema.restart_server();
    // A crash makes a sequence leap, so each count stays between two restarts.
    let attempts = Attempts::from_now(&schema);
    cluster.write(2, "nowhere");
    cluster.write(0, "after the fence");
    sleep(2 * LEASE);
    let restarted = attempts.for_each_half_lease();
    schema.restart_server();
    let cut_off = cluster.resume(0);
    cluster.write(4, "nowhere");
    cluster.wait_until_cached();

    let count = |source| cluster.history.iter().filter(|it| it.source == source).count();
    let [memory, server, commits] = [Source::Memory, Source::Server, Source::Commit].map(count);
    let stale = stale(&cluster.history);
    println!(
        "{memory} reads from memory, {server} from the server, {commits} commits, {} stale",
        stale.len()
    );
    println!(
        "swaps for each half-lease: {quiet:.2} quiet, {busy:.2} with faults, {restarted:.2} after a restart"
    );
    assert_eq!(stale.first(), None);
    assert_eq!([too_late, fenced, cut_off], [Event::Refused, Event::Committed, Event::Failed]);
    assert!(quiet < 2.0 && busy < 2.0 && restarted < 2.0);
}

#[test]
fn without_the_fence_and_the_triggers_the_same_check_finds_stale_reads() {
    let schema = Schema::new();
    let mut cluster = Cluster::start(&schema, false, &RATES[..2]);
    // On a busy machine the read lease may lapse just then, which hides the fault.
    let stale = eventually(|| {
        assert_eq!(outlive_the_write_lease(&mut cluster), Event::Committed);
        Some(stale(&cluster.history)).filter(|stale| !stale.is_empty())
    });
    println!("{} stale reads without the fence and the triggers", stale.len());
    assert!(stale.iter().all(|read| read.source == Source::Memory));
}
