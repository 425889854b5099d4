//! Models of the arena and the index. `scripts/weaken.py` shows that each of them can fail.

mod displaced;
mod pin;
mod record;
mod resize;
mod rig;
mod wash;
mod write;
