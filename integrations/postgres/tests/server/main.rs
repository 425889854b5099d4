//! Tests against a real server, which `.ci/postgres` starts. They fail without one.

mod cluster;
mod connecting;
mod definitions;
mod failover;
mod fence;
mod fixture;
mod installing;
mod loading;
mod outages;
mod private_server;
mod relay;
mod store;
mod time;
mod unguarded;
mod upgrade;
