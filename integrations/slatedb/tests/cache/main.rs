//! The cache under real databases, and through the `DbCache` trait.

mod checked;
mod fixture;

mod databases;
mod loads;
