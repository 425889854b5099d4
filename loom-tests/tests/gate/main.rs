//! The gate that keeps a region's query results apart from its writes.
//!
//! The same source is also compiled against two weakened sets of atomics, which the models have to
//! catch.

#![allow(clippy::duplicate_mod, reason = "once for each set of atomics")]

#[path = "."]
mod real {
    use loom::sync::atomic;

    #[path = "../../../src/typed/query/gate.rs"]
    mod gate;
    mod models;

    #[test]
    fn a_result_that_may_be_stored_is_of_its_generation() {
        models::compute_beside_applies(1);
    }

    #[test]
    fn overlapping_applies_keep_the_gate_closed_until_both_end() {
        models::compute_beside_applies(2);
    }

    #[test]
    fn no_write_escapes_a_split() {
        models::retire_beside_an_apply();
    }

    #[test]
    fn a_refused_merge_leaves_the_gate_open() {
        models::reinstate_beside_an_apply();
    }
}

#[path = "."]
#[allow(dead_code, reason = "one model is enough")]
mod without_fences {
    mod atomic {
        pub use loom::sync::atomic::{AtomicU64, Ordering};

        pub fn fence(_: Ordering) {}
    }

    #[path = "../../../src/typed/query/gate.rs"]
    mod gate;
    mod models;

    #[test]
    #[should_panic = "stored under the wrong generation"]
    fn a_torn_result_is_stored() {
        models::compute_beside_applies(1);
    }
}

#[path = "."]
#[allow(dead_code, reason = "two models are enough")]
mod with_relaxed_counters {
    mod atomic {
        pub use loom::sync::atomic::AtomicU64;
        use std::sync::atomic::Ordering as Real;

        pub struct Ordering;

        #[allow(non_upper_case_globals, reason = "they stand in for variants")]
        impl Ordering {
            pub const Relaxed: Real = Real::Relaxed;
            pub const Acquire: Real = Real::Relaxed;
            pub const Release: Real = Real::Relaxed;
        }

        pub fn fence(_: Real) {
            loom::sync::atomic::fence(Real::AcqRel);
        }
    }

    #[path = "../../../src/typed/query/gate.rs"]
    mod gate;
    mod models;

    #[test]
    #[should_panic = "stored under the wrong generation"]
    fn a_stale_result_is_stored() {
        models::compute_beside_applies(1);
    }

    #[test]
    #[should_panic = "escaped the split"]
    fn a_write_escapes_a_split() {
        models::retire_beside_an_apply();
    }
}
