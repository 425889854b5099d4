//! What a partition or a tenant is charged, and how much of that can go.

use super::sizing::{BLOCK_SIZES, size_of_class};

/// What bytes outside blocks are charged for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The records of tenants, caches and generations.
    Bookkeeping,
    /// The bookkeeping of groups, which goes with their entries.
    Groups,
    /// The engine's own memory.
    Engine,
    /// The weight of objects, and what open blocks have paid for of that in advance.
    Objects,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// These three, and bookkeeping.
    pub bytes: usize,
    pub in_blocks: usize,
    pub weight: usize,
    pub charged: usize,
    /// The part of the bookkeeping that is for groups.
    pub groups: usize,
    /// Those in its blocks, dead or alive, and those that its open blocks have paid for.
    pub entries: usize,
    /// How many blocks it has, and how many shared ones of each size.
    pub blocks: usize,
    pub block_sizes: [u32; BLOCK_SIZES],
    /// The part of `bytes` that is being washed, and what those washes are expected to rescue.
    pub washing: usize,
    pub rescuing: usize,
    /// The part that comes back once a fence has been passed, user code has run or a pin has ended.
    pub leaving: usize,
    /// The part that handles or overdue pins keep from being freed.
    pub held: usize,
    /// Room besides `bytes` that requests have freed for themselves, and not yet used.
    pub reserved: usize,
    pub has_been_washed: bool,
}

impl Usage {
    pub fn add(&mut self, purpose: Purpose, bytes: usize) {
        self.bytes += bytes;
        self.part(purpose).into_iter().for_each(|part| *part += bytes);
    }

    pub fn subtract(&mut self, purpose: Purpose, bytes: usize) {
        self.bytes -= bytes;
        self.part(purpose).into_iter().for_each(|part| *part -= bytes);
    }

    fn part(&mut self, purpose: Purpose) -> Option<&mut usize> {
        match purpose {
            Purpose::Bookkeeping => None,
            Purpose::Groups => Some(&mut self.groups),
            Purpose::Engine => Some(&mut self.charged),
            Purpose::Objects => Some(&mut self.weight),
        }
    }

    /// What is not on its way out.
    pub fn staying(&self) -> usize {
        // An object that is removed during a wash is counted twice.
        self.bytes.saturating_sub(self.washing + self.leaving)
    }

    /// Its blocks, and the objects that they stand for.
    pub fn contents(&self) -> usize {
        self.in_blocks + self.weight
    }

    pub fn bookkeeping(&self) -> usize {
        self.bytes - self.contents() - self.charged
    }

    pub fn usual_size(&self) -> f32 {
        self.contents() as f32 / self.entries.max(1) as f32
    }

    /// The size of its largest shared block, or zero.
    pub fn largest_block(&self) -> usize {
        self.block_sizes.iter().rposition(|&count| count > 0).map_or(0, size_of_class)
    }
}
