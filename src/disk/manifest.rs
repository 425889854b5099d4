//! The manifest: where the journal is, and which of the things in it are not to be believed.
//!
//! The file has it twice. One copy is durable before the other is written, and both before the call
//! returns, so neither a crash nor damage to one can bring an older state back.

use std::io;

use super::codec::{Fields, checksum, put, put_list};
use super::device::{Device, Part};
use super::space::Runs;

const MAGIC: [u8; 8] = *b"blockwsh";
pub const VERSION: u32 = 1;
const COPY_BYTES: usize = 32 << 10;
pub const FILE_BYTES: usize = 2 * COPY_BYTES;
/// These keep a copy within its room.
pub const MOST_RUNS: usize = 2000;
pub const MOST_REVOKED: usize = 2000;

/// One moment on three clocks, in nanoseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moment {
    /// The one that deadlines on disk go by, which runs on from one pool to the next.
    pub disk: u64,
    pub wall: u64,
    /// The pool's, if that is the user's own.
    pub users: Option<u64>,
}

/// The journal's place, and what its frames' checksums start from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Area {
    pub runs: Runs,
    pub salt: u64,
    /// The bytes at its start that hold a snapshot.
    pub snapshot: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    pub serial: u64,
    /// Of the keys' hashes.
    pub seed: u64,
    /// Whether the snapshot is that of a close, and no pool has run since.
    pub is_closed: bool,
    pub written_at: Moment,
    pub journal: Area,
    /// The ids of stores in the journal that have been cleared or removed since.
    pub revoked: Vec<u64>,
}

pub enum Found {
    Manifest(Manifest),
    Nothing,
    Damaged,
    Newer(u32),
}

impl Manifest {
    fn encode(&self) -> Vec<u8> {
        let (Self { written_at: at, journal, .. }, mut body) = (self, Vec::new());
        put!(body, self.serial, self.seed, u8::from(self.is_closed), at.disk, at.wall);
        put!(
            body,
            u8::from(at.users.is_some()),
            at.users.unwrap_or(0),
            journal.salt,
            journal.snapshot
        );
        journal.runs.encode(&mut body);
        put_list(&mut body, &self.revoked, |out, id| put!(out, id));
        let mut out = MAGIC.to_vec();
        put!(out, VERSION, !VERSION, checksum(0, &body), body.len() as u32);
        out.append(&mut body);
        out
    }

    pub fn decode(copy: &[u8]) -> Found {
        let mut fields = Fields(copy);
        let mut version = || {
            let (magic, version, check) = (fields.array()?, fields.u32()?, fields.u32()?);
            (magic == MAGIC && version == !check).then_some(version)
        };
        match version() {
            Some(VERSION) => Self::decode_body(fields).map_or(Found::Damaged, Found::Manifest),
            Some(newer) if newer > VERSION => Found::Newer(newer),
            _ if copy.iter().all(|&byte| byte == 0) => Found::Nothing,
            _ => Found::Damaged,
        }
    }

    fn decode_body(mut fields: Fields<'_>) -> Option<Self> {
        let (sum, len) = (fields.u64()?, fields.u32()?);
        let it = &mut Fields(fields.bytes(len as usize).filter(|body| checksum(0, body) == sum)?);
        let (serial, seed, is_closed) = (it.u64()?, it.u64()?, it.u8()? == 1);
        let written_at = Moment {
            disk: it.u64()?,
            wall: it.u64()?,
            users: (it.u8()? == 1).then_some(it.u64()?),
        };
        let journal = Area { salt: it.u64()?, snapshot: it.u64()?, runs: Runs::decode(it)? };
        let revoked = it.list(Fields::u64)?;
        let fits = journal.runs.count() <= MOST_RUNS && revoked.len() <= MOST_REVOKED;
        fits.then_some(Self { serial, seed, is_closed, written_at, journal, revoked })
    }

    /// The newer of the copies that are intact.
    pub fn read(device: &dyn Device) -> io::Result<Found> {
        let mut bytes = vec![0; device.size(Part::Manifest)?.min(FILE_BYTES as u64) as usize];
        device.read(Part::Manifest, 0, &mut bytes)?;
        let rank = |found: &Found| match found {
            Found::Nothing => (0, 0),
            Found::Damaged => (1, 0),
            Found::Manifest(manifest) => (2, manifest.serial),
            Found::Newer(_) => (3, 0),
        };
        Ok(bytes.chunks(COPY_BYTES).map(Self::decode).max_by_key(rank).unwrap_or(Found::Nothing))
    }

    pub fn write(&mut self, device: &dyn Device) -> io::Result<()> {
        self.serial = self.serial.wrapping_add(1);
        let bytes = self.encode();
        [0, COPY_BYTES as u64].into_iter().try_for_each(|offset| {
            device.write(Part::Manifest, offset, &bytes)?;
            device.sync(Part::Manifest)
        })
    }

    /// With no room for another id, it gives the whole journal up, and returns false.
    pub fn revoke(&mut self, id: u64) -> bool {
        self.revoked.push(id);
        if self.revoked.len() > MOST_REVOKED {
            (self.journal, self.revoked) = Default::default();
        }
        !self.revoked.is_empty()
    }
}
