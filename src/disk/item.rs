//! What the journal says. A snapshot is the items that would build the present state from nothing.

use super::block::{Block, LARGEST_BLOCK, Members};
use super::codec::{Fields, put, put_text};
use super::space::Runs;
use super::table::Slot;

/// When a cache's copies are still good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keeping {
    Never,
    AfterClose,
    Always,
}

/// What a cache is found again by, and what has to be the same then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub tenant: Box<str>,
    pub cache: Box<str>,
    pub keeping: Keeping,
    pub version: Box<str>,
    /// Its types and its limits on life.
    pub signature: Box<str>,
}

impl Identity {
    /// The most bytes of its texts together, which leaves a frame room for the item.
    const MOST_BYTES: usize = 16 << 10;

    pub fn fits(&self) -> bool {
        self.bytes() <= Self::MOST_BYTES
    }

    pub fn bytes(&self) -> usize {
        self.texts().iter().map(|text| text.len()).sum()
    }

    fn texts(&self) -> [&str; 4] {
        [&self.tenant, &self.cache, &self.version, &self.signature]
    }
}

/// All but the first are about the store that their frame, or the last `Select`, names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Item {
    /// With its tenant's tick, which the marks in its slots go by.
    Select {
        store: u64,
        tick: u16,
    },
    Store(Box<Identity>),
    Block {
        id: u16,
        salt: u64,
        capacity: u32,
        last_deadline: u64,
        runs: Box<Runs>,
    },
    FreeBlock(u16),
    Group {
        block: u16,
        name: u64,
        members: Members,
    },
    DropGroup(u64),
    Slot(Slot),
    Forget(u32),
}

impl Item {
    /// A block that `is_open` may still get records that never expire.
    pub fn block(id: u16, block: &Block, is_open: bool) -> Self {
        let last_deadline = if is_open { u64::MAX } else { block.last_deadline };
        let (capacity, runs) = (block.capacity as u32, Box::new(block.runs.clone()));
        Self::Block { id, salt: block.salt, capacity, last_deadline, runs }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Select { store, tick } => put!(out, 1u8, store, tick),
            Self::Store(identity) => {
                put!(out, 2u8, u8::from(identity.keeping == Keeping::Always));
                identity.texts().into_iter().for_each(|text| put_text(out, text));
            }
            Self::Block { id, salt, capacity, last_deadline, runs } => {
                put!(out, 3u8, id, salt, capacity, last_deadline);
                runs.encode(out);
            }
            Self::FreeBlock(id) => put!(out, 4u8, id),
            Self::Group { block, name, members } => {
                put!(out, 5u8, block, name, members.from, members.bytes)
            }
            Self::DropGroup(name) => put!(out, 6u8, name),
            Self::Slot(Slot([first, second, third])) => put!(out, 7u8, first, second, third),
            Self::Forget(fingerprint) => put!(out, 8u8, fingerprint),
        }
    }

    #[inline]
    pub fn decode(it: &mut Fields<'_>) -> Option<Self> {
        Some(match it.u8()? {
            1 => Self::Select { store: it.u64()?, tick: it.u16()? },
            2 => {
                let identity = Identity {
                    keeping: if it.u8()? == 1 { Keeping::Always } else { Keeping::AfterClose },
                    tenant: it.text()?,
                    cache: it.text()?,
                    version: it.text()?,
                    signature: it.text()?,
                };
                identity.fits().then(|| Self::Store(Box::new(identity)))?
            }
            3 => {
                let (id, salt, capacity, last_deadline) =
                    (it.u16()?, it.u64()?, it.u32()?, it.u64()?);
                let runs = Box::new(Runs::decode(it)?);
                let is_sound = (1..=capacity as usize).contains(&runs.bytes())
                    && capacity as usize <= LARGEST_BLOCK;
                is_sound.then_some(Self::Block { id, salt, capacity, last_deadline, runs })?
            }
            4 => Self::FreeBlock(it.u16()?),
            5 => Self::Group {
                block: it.u16()?,
                name: it.u64()?,
                members: Members { from: it.u32()?, bytes: it.u32()? },
            },
            6 => Self::DropGroup(it.u64()?),
            7 => Self::Slot(Slot([it.u32()?, it.u32()?, it.u32()?])),
            8 => Self::Forget(it.u32()?),
            _ => return None,
        })
    }
}
