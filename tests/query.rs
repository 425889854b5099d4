//! Query results: what is reused, what invalidates it, and what is admitted.

mod query {
    mod admission;
    mod engine;
    mod invalidation;
    mod reuse;
    mod sharing;
    mod stress;
}
