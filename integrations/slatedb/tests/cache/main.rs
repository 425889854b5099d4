//! The cache under real databases, and through the `DbCache` trait.

mod checked;
mod fixture;

mod crash;
mod databases;
mod disk;
mod loads;
