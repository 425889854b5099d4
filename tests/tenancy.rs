//! Tenants: their quotas, how memory moves between them, and changes to all that.

mod workload;

mod tenancy {
    mod caches;
    mod charges;
    mod lifecycle;
    mod listeners;
    mod sharing;
}
