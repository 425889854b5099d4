//! Sequences of operations on a tiny pool, against the model of `tests/model.rs`.

#![no_main]

#[path = "../../../tests/model/mod.rs"]
mod model;
#[path = "../../../tests/workload/mod.rs"]
mod workload;

use model::{Operation, Washing};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&first, rest)) = input.split_first() else { return };
    // Mostly without the thread: the model is stricter then, and a failure repeats.
    let washing = if first == u8::MAX { Washing::InBackground } else { Washing::ByWriters };
    let operations: Vec<_> = rest.as_chunks().0.iter().copied().map(Operation::decode).collect();
    model::check(washing, &operations);
});
