//! Tests against a real server, which `.ci/postgres` starts. They fail without one.

mod cluster;
mod fence;
mod fixture;
mod loading;
mod outages;
mod store;
mod time;
