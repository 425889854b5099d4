//! What the library asks of the operating system and the processor.

mod barrier;
mod bytes;
mod mapping;
mod prefetch;
mod time;
mod zeroed;

pub use barrier::{LightFence, heavy_fence, prepare_fences};
pub use bytes::positions_of;
pub use mapping::{HUGE_PAGE, Mapping, Pages, page_size};
pub use prefetch::{prefetch, prefetch_to_write};
pub use time::{COARSE_TIME_LAG, coarse_time};
pub use zeroed::{Atomics, ZeroedArray};
