//! Models of the arena, the index and the pool. `scripts/weaken.py` shows that each of them can fail.

mod displaced;
mod group;
mod pin;
mod pool;
mod record;
mod resize;
mod rig;
mod wash;
mod write;
