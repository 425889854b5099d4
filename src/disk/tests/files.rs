//! Two files in memory, with a record of all that is done to them.

use std::io;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};

use rand::prelude::*;

use crate::disk::device::{Device, PAGE, Part};

const SECTOR: usize = 512;

#[derive(Clone)]
pub enum Change {
    Write(usize, Vec<u8>),
    Resize(usize),
    Sync,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    /// One in so many calls on the data file fails, and a write that does may have been made in part.
    Errors(u32),
    /// One in so many writes to the data file is said to succeed, and is not made.
    LostWrites(u32),
    /// Nothing can be written to either file, as on a file system that has turned read-only.
    ReadOnly,
    HungReads,
    HungWrites,
}

pub struct State {
    pub contents: [Vec<u8>; 2],
    pub history: Vec<(Part, Change)>,
    pub bytes_read: usize,
    fault: Fault,
    random: SmallRng,
}

pub struct Files(Mutex<State>, Condvar);

fn apply(file: &mut Vec<u8>, change: &Change) {
    match change {
        Change::Write(at, bytes) => {
            file.resize(file.len().max(at + bytes.len()), 0);
            file[*at..][..bytes.len()].copy_from_slice(bytes);
        }
        Change::Resize(len) => file.resize(*len, 0),
        Change::Sync => {}
    }
}

impl Files {
    pub fn new(contents: [Vec<u8>; 2]) -> Arc<Self> {
        let state = State {
            contents,
            history: Vec::new(),
            bytes_read: 0,
            fault: Fault::None,
            random: SmallRng::seed_from_u64(1),
        };
        Arc::new(Self(Mutex::new(state), Condvar::new()))
    }

    pub fn empty() -> Arc<Self> {
        Self::new(Default::default())
    }

    /// What a loss of power after this `history` can leave. Of what was not synced, any sectors get there, in
    /// any order.
    pub fn after_power_loss(history: &[(Part, Change)], random: &mut SmallRng) -> Arc<Self> {
        let share = *[0.0, 0.5, 0.99, 1.0].choose(random).unwrap();
        Self::new([Part::Manifest, Part::Data].map(|part| {
            let changes = Vec::from_iter(history.iter().filter(|it| it.0 == part).map(|it| &it.1));
            let (synced, rest) = changes
                .split_at(changes.iter().rposition(|it| matches!(it, Change::Sync)).unwrap_or(0));
            let (mut file, mut rest) = (Vec::new(), rest.to_vec());
            synced.iter().for_each(|change| apply(&mut file, change));
            rest.shuffle(random);
            for change in rest {
                let Change::Write(at, bytes) = change else {
                    random.random_bool(share).then(|| apply(&mut file, change));
                    continue;
                };
                for (number, sector) in
                    bytes.chunks(SECTOR).enumerate().filter(|_| random.random_bool(share))
                {
                    apply(&mut file, &Change::Write(at + number * SECTOR, sector.into()));
                }
            }
            file
        }))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    pub fn set_fault(&self, fault: Fault) {
        self.state().fault = fault;
        self.1.notify_all();
    }

    fn unless(&self, hang: Fault) -> MutexGuard<'_, State> {
        self.1.wait_while(self.state(), |it| it.fault == hang).unwrap()
    }
}

impl State {
    fn change(&mut self, part: Part, change: Change) -> io::Result<()> {
        if self.fault == Fault::ReadOnly {
            return Err(io::ErrorKind::ReadOnlyFilesystem.into());
        }
        apply(&mut self.contents[part as usize], &change);
        self.history.push((part, change));
        Ok(())
    }

    fn check(&mut self, part: Part) -> io::Result<()> {
        match self.fault {
            Fault::Errors(one_in) if part == Part::Data && self.random.random_ratio(1, one_in) => {
                Err(io::ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }
}

impl Device for Files {
    fn read(&self, part: Part, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let mut state = self.unless(Fault::HungReads);
        state.check(part)?;
        state.bytes_read += bytes.len();
        let there =
            state.contents[part as usize].get(offset as usize..offset as usize + bytes.len());
        there.map(|it| bytes.copy_from_slice(it)).ok_or(io::ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, part: Part, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (at, mut state) = (offset as usize, self.unless(Fault::HungWrites));
        let is_aligned = [at, bytes.len(), bytes.as_ptr().addr()].iter().all(|it| it % PAGE == 0);
        assert!(
            part == Part::Manifest || is_aligned && at + bytes.len() <= state.contents[1].len()
        );
        let (outcome, fault) = (state.check(part), state.fault);
        match fault {
            Fault::LostWrites(one_in)
                if part == Part::Data && state.random.random_ratio(1, one_in) =>
            {
                Ok(())
            }
            _ => state
                .change(
                    part,
                    Change::Write(at, bytes[..bytes.len() >> u32::from(outcome.is_err())].into()),
                )
                .and(outcome),
        }
    }

    fn sync(&self, part: Part) -> io::Result<()> {
        let mut state = self.state();
        state.check(part)?;
        state.change(part, Change::Sync)
    }

    fn size(&self, part: Part) -> io::Result<u64> {
        Ok(self.state().contents[part as usize].len() as u64)
    }

    fn resize(&self, part: Part, len: u64) -> io::Result<()> {
        self.state().change(part, Change::Resize(len as usize))
    }

    fn try_lock(&self) -> io::Result<bool> {
        Ok(true)
    }

    fn unlock(&self) {}
}
