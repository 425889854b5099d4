//! Partitions, generations and blocks: where entries are, and what has become of them.
//!
//! A partition is a set of blocks with a limit and a clock. Each tenant has a common one, which its
//! caches share, and one more for each cache that has a floor or a cap. This layer neither decides what
//! to keep nor frees anything. Only [`Blocks`] is under the tenant's lock.

#![forbid(unsafe_code)]

mod block_meta;
mod blocks;
mod cache_meta;
mod clock;
mod counters;
mod generation;
mod ghosts;
mod group;
mod ids;
mod lower;
mod open;
mod partition;
mod removed;
mod sampler;
mod segments;
mod shared_model;

pub use block_meta::BlockMeta;
pub use blocks::{BlockList, Blocks, Record, State};
pub use cache_meta::CacheMeta;
pub use clock::{LogicalClock, PartitionClock};
pub use counters::Row;
pub use generation::{Generation, Generations, Live};
pub use ghosts::Ghosts;
#[cfg(feature = "disk")]
pub use ghosts::History;
pub use group::{Group, GroupDepartures, Hold};
pub use ids::UniqueId;
pub use lower::*;
pub use open::{Closed, NewEntry, Open};
pub use partition::{LaneGuard, Partition};
pub use removed::Removal;
pub use sampler::Sampler;
pub use shared_model::SharedModel;

pub type Block = crate::arena::Block<BlockMeta>;
pub type BlockOwner = crate::arena::BlockOwner<BlockMeta>;
