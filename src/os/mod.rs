//! What the library asks of the operating system and the processor.

mod barrier;
mod bytes;
mod column;
mod cores;
#[cfg(feature = "disk")]
pub mod file;
mod fork;
mod lock;
mod mapping;
mod memory;
mod pages;
mod prefetch;
mod ranges;
mod reserve;
mod time;
mod word;
mod zeroed;

pub use barrier::{LightFence, heavy_fence, prepare_fences};
pub use bytes::positions_of;
pub use column::Column;
pub use cores::cores;
pub use fork::{Process, hold_off_forks};
pub use lock::lock;
pub use memory::{MemoryLevel, MemoryReader};
pub use pages::{Pages, huge_page_size, page_size};
pub use prefetch::{prefetch, prefetch_to_write};
pub use reserve::{EXTENT_ALIGN, Extent, Reserve};
pub use time::{COARSE_TIME_LAG, coarse_time};
pub use word::{integer_word, pointer_word, write_integer_word, write_pointer_word};
pub use zeroed::{Atomics, ZeroedArray};

use self::mapping::Mapping;
