//! Storing, reading and dropping entries, and what careless user code can do to a pool.

mod workload;

mod data_path {
    mod entries;
    mod expiry;
    mod handles;
    mod invalidation;
    mod listeners;
    mod misuse;
    mod reservations;
    mod types;
    mod updates;
    mod weak;
}
