//! Random operations on tiny pools, checked step by step against a plain map.
//!
//! For a longer search: `PROPTEST_CASES=5000 PROPTEST_RNG_SEED=7 cargo test --test model`.

#[path = "model/mod.rs"]
mod model;
mod workload;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use model::{Operation, Washing};

fn operations() -> impl Strategy<Value = Vec<Operation>> {
    prop::collection::vec(any::<[u8; Operation::BYTES]>().prop_map(Operation::decode), 1..400)
}

fn config() -> ProptestConfig {
    // The environment overrides these.
    ProptestConfig {
        cases: 64,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_time: 20_000,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_threadless_pool_holds_exactly_what_its_listeners_have_not_seen_leave(
        operations in operations(),
    ) {
        model::check(Washing::ByWriters, &operations);
    }

    #[test]
    fn a_pool_with_its_thread_may_miss_but_is_never_wrong(operations in operations()) {
        model::check(Washing::InBackground, &operations);
    }
}
