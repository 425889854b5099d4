//! Tenants: their quotas, how memory moves between them, and changes to all that.

mod workload;

mod tenancy {
    mod caches;
    mod charges;
    mod holding;
    mod learning;
    mod lifecycle;
    mod listeners;
    mod minimums;
    mod off;
    mod sharing;
    mod simulation;
    mod tasks;
}
