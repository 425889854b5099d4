//! What an entry costs beyond its key and value, in a cache that has been evicting for a while.

use crate::contenders::{Blockwash, Capacity, Contender, KEY_BYTES, key};
use crate::load::is_measuring;
use crate::{budget, resident};

const VALUE: [u8; 100] = [0xb5; 100];

pub fn heading() -> (String, String) {
    let (budget, value) = (budget() >> 20, VALUE.len());
    (
        format!(
            "Bytes an entry beyond {KEY_BYTES} + {value}, in caches of about {budget} MiB of entries"
        ),
        format!(
            "{:>14}{:>14}{:>14}{:>14}",
            "entries held", "resident MiB", "by resident", "by budget"
        ),
    )
}

pub fn measure<C: Contender>() -> String {
    let capacity = Capacity::of_bytes(budget(), VALUE.len());
    let inserts = if is_measuring() { 3 * capacity.entries as u64 } else { 10_000 };

    let before = resident::current();
    let cache = C::new(capacity);
    cache.fill(0..inserts, &VALUE);
    let used = resident::current() - before;
    // Asking for every key counts what can be had, whatever the cache's own counter says.
    let held = (0..inserts).filter(|&id| cache.get(&key(id))).count();

    let beyond = |bytes: usize| bytes as f64 / held as f64 - (KEY_BYTES + VALUE.len()) as f64;
    // No peer has a budget that covers everything it allocates.
    let by_budget = if C::NAME == <Blockwash>::NAME {
        format!("{:.1}", beyond(capacity.bytes))
    } else {
        "-".to_owned()
    };
    let mebibytes = used as f64 / f64::from(1 << 20);
    format!("{held:>14}{mebibytes:>14.1}{:>14.1}{by_budget:>14}", beyond(used))
}
