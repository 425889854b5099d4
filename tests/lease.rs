//! Leased tables: reads, the protocol step by step, and a simulated cluster.

mod lease {
    mod cluster;
    mod loading;
    mod reading;
    mod renewing;
    mod runtimes;
    mod simulation;
    mod writing;
}
