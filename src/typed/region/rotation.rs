//! Whose turn it is among the peers that share a region's reads.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Where a read that has failed wants its next try to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detour {
    Leader,
    Peer(u8),
}

pub enum Turn {
    Detour(Detour),
    /// The count of the ordinary turns.
    Next(usize),
}

#[derive(Clone, Copy)]
struct State {
    turn: u16,
    detour: Detour,
    /// The reads that have yet to take it.
    owed: u8,
}

impl State {
    /// No peer has this place.
    const LEADER: u8 = u8::MAX;

    fn pack(self) -> u32 {
        let [low, high] = self.turn.to_le_bytes();
        let place = if let Detour::Peer(place) = self.detour { place } else { Self::LEADER };
        u32::from_le_bytes([low, high, place, self.owed])
    }

    fn unpack(bits: u32) -> Self {
        let [.., place, owed] = bits.to_le_bytes();
        let detour = if place == Self::LEADER { Detour::Leader } else { Detour::Peer(place) };
        Self { turn: bits as u16, detour, owed }
    }
}

/// A request says nothing of itself when it asks for a target, so it leaves its detour here.
pub struct Rotation(AtomicU32);

impl Rotation {
    pub fn starting_at(turn: u16) -> Self {
        Self(AtomicU32::new(State { turn, detour: Detour::Leader, owed: 0 }.pack()))
    }

    pub fn take(&self) -> Turn {
        let before = self.change(|state| match state.owed.checked_sub(1) {
            Some(owed) => State { owed, ..state },
            None => State { turn: state.turn.wrapping_add(1), ..state },
        });
        if before.owed > 0 { Turn::Detour(before.detour) } else { Turn::Next(before.turn.into()) }
    }

    /// Sends so many more `reads` by `detour`, and none by any other.
    pub fn divert(&self, detour: Detour, reads: u8) {
        self.change(|state| {
            let earlier = if state.detour == detour { state.owed } else { 0 };
            State { detour, owed: earlier.saturating_add(reads), ..state }
        });
    }

    fn change(&self, change: impl Fn(State) -> State) -> State {
        State::unpack(self.0.update(Relaxed, Relaxed, |bits| change(State::unpack(bits)).pack()))
    }
}
