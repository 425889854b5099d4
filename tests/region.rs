//! The region cache: against a scripted driver, and on the example's simulated cluster.

#[path = "../examples/region_routing"]
mod example {
    pub mod client;
    pub mod cluster;
    pub mod drill;
    pub mod time;
    pub mod world;
}

mod region {
    mod answers;
    mod liveness;
    mod loads;
    mod locate;
    mod memory;
    mod outages;
    mod protocol;
    mod ranges;
    mod reads;
    mod rig;
    mod simulation;
    mod targets;
}
