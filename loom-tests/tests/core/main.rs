//! Models of the arena, the index and the pool. `scripts/weaken.py` shows that each of them can fail.

mod account;
mod collision;
mod disk;
mod displaced;
mod expiry;
mod group;
mod listener;
mod object;
mod pin;
mod pool;
mod record;
mod resize;
mod rig;
mod slab;
mod update;
mod wash;
mod write;
